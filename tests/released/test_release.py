"""What was written against, or stored with, commit 68ae173 still works. make.py wrote the files."""

import json
import pickle
import runpy
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import ct_problem, least_squares, relative

import odl_nid as nid

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "surface.json").read_text())
NOW = runpy.run_path(str(HERE / "make.py"))["surface"]()
RECORD = json.loads((HERE / "whole.h5.json").read_text())


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(HERE, tmp_path / "stored")


def released_volume():
    with h5py.File(HERE / "whole.h5") as file:
        return file["image"][()]


def test_every_released_name_takes_its_arguments():
    for name, before in RELEASED["names"].items():
        before, now = before or [], NOW["names"][name] or []
        assert all(each in now for each in before), name
        positional = [each for each in before if each[1].startswith("POSITIONAL")]
        assert now[: len(positional)] == positional, name
        assert all(each[2] is not None for each in now if each not in before), name


def test_released_classes_keep_their_modules():
    assert RELEASED["modules"].items() <= NOW["modules"].items()


def test_every_released_flag_takes_its_values():
    for command, flags in RELEASED["flags"].items():
        for flag, values in flags.items():
            assert set(values) <= set(NOW["flags"][command][flag]), (command, flag)


def test_a_released_checkpoint_resumes(stored):
    operator, data, _ = ct_problem(12, 10, dtype="float64")
    objective = least_squares(operator, data) + nid.TotalVariation(operator.domain, 1e-3)
    steps = []
    result = nid.LBFGSSolver(objective, (0, None)).solve(
        max_iter=12, checkpoint=stored / "checkpoint.npz", callback=steps.append
    )
    assert len(steps) == 6
    assert relative(result.x, np.load(stored / "after_12_steps.npy")) < 1e-8


def test_a_half_finished_volume_finishes_and_keeps_its_slabs(stored, run):
    slabs = sorted(stored.glob("half.npy.partial/slab-*.npz"))
    kept = np.concatenate([np.load(path)["image"] for path in slabs])
    run("reconstruct", stored / "scan.h5", "-o", stored / "half.npy")
    volume = np.load(stored / "half.npy")
    assert len(kept) < len(volume) and np.array_equal(volume[: len(kept)], kept)
    assert relative(volume, released_volume()) < 0.02


def test_outputs_keep_the_released_layout(stored, run):
    run("reconstruct", stored / "scan.h5", "-o", stored / "new.h5", "--method", "tv")
    record = json.loads((stored / "new.h5.json").read_text())
    assert set(RECORD) <= set(record)
    assert all(set(RECORD[key]) <= set(record[key]) for key in ("input", "settings", "choices"))
    with h5py.File(stored / "whole.h5") as old, h5py.File(stored / "new.h5") as new:
        assert dict(old.attrs) == dict(new.attrs)
        assert old["image"].shape == new["image"].shape
        for name, value in old["image"].attrs.items():
            assert np.array_equal(new["image"].attrs[name], value)


def test_a_pickled_scan_finds_its_readers():
    """Such a pickle names the modules below, which have moved."""
    assert nid.Scan
    for module, name in (("raw", "Frames"), ("formats.hdf5", "_open"), ("formats.tiff", "_Pages")):
        assert pickle.loads(f"codl_nid.scans.{module}\n{name}\n.".encode()).__name__ == name
