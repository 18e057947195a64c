"""Pipelines are read, stored, edited and run again."""

import json

import numpy as np
import pytest
from helpers import projections, relative, write_exchange
from hypothesis import given, strategies as st
from scipy import ndimage

import odl_nid as nid
from odl_nid.auto import corrections
from odl_nid.volumes import store

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def write_shaken(path, seed, rows=1):
    rng = np.random.default_rng(seed)
    values, degrees = projections(60, rows=rows, columns=48, center=23.2)
    values = np.pad(values, [(0, 0), (0, 0), (4, 4)])
    for view, shift in zip(values, rng.normal(0, 0.7, 60)):
        view[:] = ndimage.shift(view, (0, shift), mode="nearest")
    values[..., 2] += 0.08
    return write_exchange(path, values, degrees)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    scan = nid.load_scan(write_shaken(tmp_path_factory.mktemp("scan") / "scan.h5", 0))
    return scan, nid.reconstruct(scan, method="tv")


@pytest.fixture
def stored(done, tmp_path):
    done[1].pipeline.save(path := tmp_path / "pipeline.json")
    return path


def test_a_stored_pipeline_repeats_the_result_and_fits_nothing(done, stored, monkeypatch):
    scan, result = done
    assert [step["name"] for step in result.pipeline.steps][-2:] == ["rings", "shifts"]
    assert "shifts: views shift by 0." in str(nid.Pipeline.load(stored))
    monkeypatch.setattr(corrections, "find_effects", None)
    monkeypatch.setattr(corrections, "fit_pixels", None)
    assert relative(nid.reconstruct(scan, pipeline=stored).x, result.x) < 0.005


@pytest.mark.parametrize("method", ["guided", "neural", "fbp"])
def test_changing_the_method_needs_no_other_edit(method, done, stored):
    pipeline = nid.Pipeline.load(stored)
    pipeline.plan["method"] = method
    result = nid.reconstruct(done[0], pipeline=pipeline)
    assert result.choices["method"] == method and relative(result.x, done[1].x) < 0.25
    pipeline.plan = result.choices | {"method": "tv"}
    assert relative(nid.reconstruct(done[0], pipeline=pipeline).x, done[1].x) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 12])
def test_python_and_the_command_give_the_same_image(rows, run, tmp_path):
    path = write_shaken(tmp_path / "scan.h5", 2, rows)
    run("reconstruct", path, "-o", tmp_path / "a.npy")
    scan = nid.load_scan(path)
    assert relative(scan.image(nid.reconstruct(scan).x), np.load(tmp_path / "a.npy")) < 1e-4


def test_a_deleted_step_is_not_applied(done, stored):
    pipeline = nid.Pipeline.load(stored)
    pipeline.steps = [step for step in pipeline.steps if step["name"] not in ("rings", "shifts")]
    pipeline.geometry["center"] = done[0].center
    plain = nid.reconstruct(done[0], choices=done[1].choices, effects="none")
    assert relative(nid.reconstruct(done[0], pipeline=pipeline).x, plain.x) < 1e-4
    assert relative(done[1].x, plain.x) > 0.02


def test_the_next_scan_gets_shifts_of_its_own(stored, tmp_path):
    scan = nid.load_scan(write_shaken(tmp_path / "next.h5", 1))
    steps = nid.reconstruct(scan, pipeline=stored).pipeline.steps
    shifts = next(step["parameters"] for step in steps if step["name"] == "shifts")[:60]
    true = np.random.default_rng(1).normal(0, 0.7, 60)
    assert abs(np.corrcoef(shifts, true)[0, 1]) > 0.9


def test_a_pipeline_with_flats_refuses_a_scan_without(stored):
    scan = nid.load_scan(np.exp(-projections(60)[0]) * 1e4, angles="0:180", values="counts")
    pipeline = nid.Pipeline.load(stored)
    pipeline.geometry = {}
    with pytest.raises(nid.ScanError, match="--darks|--flats"):
        nid.reconstruct(scan, pipeline=pipeline)


@pytest.mark.parametrize(
    "old, new, words",
    [
        ('"shifts"', '"shift"', "did you mean 'shifts'"),
        ('"center"', '"centre"', "did you mean 'center'"),
        ('"version": 1', '"version": 7', "version is 7"),
        ('"steps": [', '"steps": [,', "line .*comma"),
        ("[2, 60, 1, 1]", "[2, 59, 1, 1]", "do not fill its shape"),
        ("[2, 60, 1, 1]", "[2, 1, 60, 1]", "this scan needs"),
        ('"values": "counts"', '"values": 3', "Expected `str.*geometry.values"),
        ('"name": "outliers"', '"name": "flats"', "'flats' twice"),
    ],
)
def test_a_spoilt_file_is_refused_with_its_cause(old, new, words, done, stored):
    assert old in stored.read_text()
    stored.write_text(stored.read_text().replace(old, new))
    with pytest.raises(ValueError, match=words):
        nid.reconstruct(done[0], pipeline=stored)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_opens_however_an_editor_saved_it(encoding, stored):
    before = nid.Pipeline.load(stored)
    stored.write_bytes(stored.read_text().replace("\n", "\r\n").encode(encoding))
    assert nid.Pipeline.load(stored) == before


@given(st.lists(st.floats(-1e30, 1e30), min_size=1, max_size=9))
def test_parameters_are_stored_exactly(tmp_path_factory, values):
    steps = [{"name": "flux", "shape": [1, len(values), 1, 1], "parameters": values}]
    nid.Pipeline(steps=steps).save(path := tmp_path_factory.mktemp("stored") / "p.json")
    assert nid.Pipeline.load(path).steps == steps


def test_saving_replaces_no_other_file(done, tmp_path):
    (path := tmp_path / "notes.json").write_text("{}")
    with pytest.raises(FileExistsError):
        done[1].pipeline.save(path)
    assert path.read_text() == "{}"


@pytest.mark.slow
def test_the_command_plans_and_then_runs_in_slabs_as_it_does_whole(run, tmp_path):
    scan, plan = write_shaken(tmp_path / "scan.h5", 0, rows=24), tmp_path / "plan.json"
    assert "shifts: views shift" in run("plan", scan, "-o", plan, "--method", "fbp")
    assert "wrote" in run("preview", scan, "-o", tmp_path / "a.png", "--pipeline", plan)
    run("reconstruct", scan, "-o", tmp_path / "a.npy", "--pipeline", plan, "--memory", "8M")
    record = json.loads((tmp_path / "a.npy.json").read_text())
    assert record["slabs"] > 1
    assert nid.Pipeline.load(tmp_path / "a.npy.json") == nid.Pipeline.load(plan)
    loaded = nid.load_scan(scan)
    whole = loaded.image(nid.reconstruct(loaded, pipeline=plan).x)
    assert relative(np.load(tmp_path / "a.npy")[:, 9:-9, 9:-9], whole[:, 9:-9, 9:-9]) < 1e-3


@pytest.mark.slow
def test_resuming_notices_another_filter_of_paganins(run, tmp_path, monkeypatch):
    scan = write_exchange(tmp_path / "scan.h5", *projections(views=20, rows=48, columns=32))
    words = ["reconstruct", scan, "--method", "fbp", "--memory", "2M", "--pixel-size", 0.005]
    save = store.Store.save

    def failing(self, slab, solved):
        if slab.start:
            raise OSError("the disk is full")
        save(self, slab, solved)

    with monkeypatch.context() as patch:
        patch.setattr(store.Store, "save", failing)
        run(*words, "-o", tmp_path / "a.npy", "--paganin", "50,20,0.05", fails="full")
    words += ["--paganin", "200,20,0.05"]
    run(*words, "-o", tmp_path / "a.npy", fails="other settings")
    run(*words, "-o", tmp_path / "a.npy", "--overwrite")
    run(*words, "-o", tmp_path / "b.npy")
    assert np.array_equal(np.load(tmp_path / "a.npy"), np.load(tmp_path / "b.npy"))


def test_a_wide_volume_keeps_the_rings_that_it_is_given(tmp_path, rng):
    values, degrees = projections(views=40, rows=3, columns=200)
    parameters = np.zeros((3, 1, 200, 3))
    parameters[0] = rng.normal(0, 0.05, (200, 3))
    rings = [nid.effects.Rings().with_parameters(parameters)]
    images = []
    for name, added, effects in (("a", parameters[0, 0].T, rings), ("b", 0, "none")):
        options = {"angles": degrees, "center": 99.5, "tilt": 0, "repair": False}
        scan = nid.load_scan(values + added, values="attenuation", **options)
        nid.reconstruct_volume(scan, tmp_path / f"{name}.npy", method="fbp", effects=effects)
        images.append(np.load(tmp_path / f"{name}.npy"))
    assert relative(*images) < 0.01


def test_views_and_columns_are_named_as_the_file_counts_them():
    values, degrees = projections(120, columns=64, center=33.3)
    values[80:86] = values[80:86, :, ::-1] * 2
    options = {"views": slice(0, None, 2), "skip": [4, 6], "columns": slice(2, 64)}
    scan = nid.load_scan(values, angles=degrees, center=31.3, **options)
    axis = next(note.text for note in scan.notes if note.topic == "rotation axis")
    assert "31.3" in axis and "33.3" in axis
    with pytest.warns(UserWarning, match="in the views.* 80, 82, 84"):
        result = nid.reconstruct(scan, method="tv", effects="none")
    assert result.pipeline.geometry["center"] == pytest.approx(33.3)


def test_the_report_shows_what_each_step_changed(done, tmp_path):
    page = tmp_path / "report.html"
    nid.reconstruct_volume(done[0], tmp_path / "a.npy", pipeline=done[1].pipeline, report=page)
    changes = page.read_text().split("What each step changed")[1].split("<h2>")[0]
    assert all(name in changes for name in ("rings", "shifts")) and changes.count("<img") >= 2
