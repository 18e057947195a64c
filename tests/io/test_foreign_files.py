"""No output replaces a file that we did not write."""

import json

import numpy as np
import pytest
from helpers import projections

import odl_nid as nid
from odl_nid.io.output import IMAGE_ENDINGS
from odl_nid.volumes.job import Job

FOLDERS = ("/", ".ome.zarr")


@pytest.fixture
def write(tmp_path):
    values, degrees = projections(12, rows=3, columns=16)
    scan = nid.load_scan(values, angles=degrees, center=7.5, axes="views,rows,columns")

    def write(name, **options):
        output = f"{tmp_path}/{name}"
        return nid.reconstruct_volume(scan, output, method="fbp", effects="none", **options)

    return write


def plant(path):
    path.parent.mkdir(exist_ok=True)
    path.write_text("mine")
    return path


def plant_during_the_run(path, monkeypatch):
    solve = Job.solve
    monkeypatch.setattr(Job, "solve", lambda *given: (solve(*given), plant(path)))


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("ending", IMAGE_ENDINGS)
def test_a_file_saved_during_a_run_is_kept_beside_the_result(
    ending, overwrite, write, tmp_path, monkeypatch
):
    foreign = tmp_path / f"out{ending}" / ("notes.txt" if ending in FOLDERS else "")
    plant_during_the_run(foreign, monkeypatch)
    with pytest.raises(FileExistsError, match="the result is .*out-2"):
        write(f"out{ending}", overwrite=overwrite)
    assert foreign.read_text() == "mine"
    assert (tmp_path / f"out-2{ending}").exists()


@pytest.mark.parametrize("name", ["out.npy.json", "report.png", "report.html"])
def test_records_and_reports_keep_such_a_file_too(name, write, tmp_path, monkeypatch):
    plant_during_the_run(foreign := tmp_path / name, monkeypatch)
    with pytest.raises(FileExistsError, match="meanwhile"):
        write("out.npy", report=None if name.endswith("json") else foreign)
    assert foreign.read_text() == "mine"


@pytest.mark.parametrize("ending", IMAGE_ENDINGS)
def test_a_file_that_was_there_before_is_refused(ending, write, tmp_path):
    foreign = plant(tmp_path / f"out{ending}" / ("notes.txt" if ending in FOLDERS else ""))
    with pytest.raises(FileExistsError):
        write(f"out{ending}")
    assert foreign.read_text() == "mine"


def test_a_record_replaces_only_a_record(write, tmp_path):
    (foreign := tmp_path / "out.json").write_text(json.dumps({"sample": 7}))
    with pytest.raises(FileExistsError, match="out.json"):
        write("out/", overwrite=True)
    assert json.loads(foreign.read_text()) == {"sample": 7}


@pytest.mark.parametrize("inner", ["2024/notes.txt", "7/0", "0/notes.txt"])
def test_a_zarr_with_other_files_is_not_replaced(inner, write, tmp_path):
    write("out.ome.zarr")
    foreign = plant(tmp_path / "out.ome.zarr" / inner)
    with pytest.raises(FileExistsError, match="other files"):
        write("out.ome.zarr", overwrite=True)
    assert foreign.read_text() == "mine"


@pytest.mark.parametrize("ending", FOLDERS)
def test_a_file_browsers_litter_blocks_nothing(ending, write, tmp_path):
    first = write(f"out{ending}")
    for name in (".DS_Store", "Thumbs.db"):
        plant(tmp_path / f"out{ending}" / name)
    assert np.array_equal(write(f"out{ending}", overwrite=True)["shape"], first["shape"])
