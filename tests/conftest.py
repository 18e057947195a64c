import gc
import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import odl_nid as nid
from odl_nid.cli.main import main

# Compiling and importing make millions of objects, which frequent collections would go through.
gc.set_threshold(50_000, 20, 20)
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def one_core_for_each_worker():
    """Workers that share the cores lose time to each other's threads."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        nid.set_num_threads(1)
        threadpool_limits(1)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def measured():
    if not (folder := os.environ.get("ODL_NID_DATA")):
        pytest.skip("set ODL_NID_DATA to the folder of measured scans")
    return Path(folder)


@pytest.fixture
def run(capsys):
    """Run the command line. With ``fails``, expect one line of error that holds those words."""

    def run(*words, fails=None):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        if fails is None:
            assert status == 0, err
            return out + err
        assert status != 0
        assert err.count("error:") == 1
        assert fails in err.splitlines()[-1]
        return err

    return run
