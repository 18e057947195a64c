"""The series that adapts to a scan."""

import pickle

import numpy as np
import odl
import pytest
from helpers import projections, write_exchange
from odl.applications import tomo
from scipy import ndimage

import odl_nid as nid
from odl_nid.methods import adapting
from odl_nid.methods.view_sets import view_sets
from odl_nid.metrics import psnr

SPACE = odl.uniform_discr([-1, -1], [1, 1], [128, 128], dtype="float32")
GEOMETRY = tomo.Parallel2dGeometry(
    odl.uniform_partition(0, np.pi, 240), odl.uniform_partition(-1, 1, 128)
)
A = nid.ray_transform(SPACE, GEOMETRY)
DISC = np.hypot(*SPACE.meshgrid) < 1
CRACK = np.s_[40:90, 63:65]


@pytest.fixture(autouse=True)
def briefly(monkeypatch):
    monkeypatch.setitem(adapting.UPDATES, 2, 30)


def foam():
    """Return noisy data, whose neighbouring columns share their noise, and the truth."""
    rng = np.random.default_rng(0)
    field = ndimage.gaussian_filter(rng.standard_normal(SPACE.shape), 2.5)
    truth = (field < 0.3 * field.std()) * (np.hypot(*SPACE.meshgrid) < 0.9) * np.float32(1)
    truth[36:94, 58:70], truth[CRACK] = 1, 0
    noise = ndimage.gaussian_filter1d(rng.standard_normal(A.range.shape), 0.8)
    return A(truth).data + 0.12 * noise, truth


@pytest.mark.slow
def test_it_gains_keeps_a_crack_and_runs_again(tmp_path):
    g, truth = foam()
    result, shipped = (
        nid.reconstruct(A, g, method=m, support=DISC) for m in ("adapted", "learned")
    )
    assert psnr(result.x, truth) > psnr(shipped.x, truth) + 0.2
    assert result.x.data[CRACK].mean() <= shipped.x.data[CRACK].mean() + 0.01
    assert any(note.startswith("adapted: the series was fitted") for note in result.notes)
    result.pipeline.save(tmp_path / "pipeline.json")
    again = nid.reconstruct(A, g, support=DISC, pipeline=tmp_path / "pipeline.json")
    assert np.array_equal(again.x.data, result.x.data)

    result.schedule.save(tmp_path / "series.npz")
    schedule = pickle.loads(
        pickle.dumps(nid.LearnedSchedule(SPACE, 0.3, path=tmp_path / "series.npz"))
    )
    nid.check_gradient(schedule.at(5))
    assert len(nid.plots.plot_series(schedule).lines) >= schedule.steps
    with pytest.raises(FileExistsError):
        schedule.save(tmp_path / "pipeline.json")


def test_held_out_and_masked_samples_teach_nothing(monkeypatch):
    g, weights, seen = foam()[0].astype("float32"), np.ones(A.range.shape), []
    weights[::7, 50] = 0
    problem, plan, _ = nid.reconstruct(A, g, method="learned", weights=weights)._source
    for change in (0, 5):
        data = np.where(weights > 0, g, change)
        data[4::8] += change
        seen.append(view_sets(type(problem).read(A, data, weights, None), plan).images)
    assert np.array_equal(seen[0][1:], seen[1][1:]) and not np.allclose(seen[0][0], seen[1][0])


def test_a_series_that_got_worse_is_not_taken(monkeypatch):
    monkeypatch.setitem(adapting.UPDATES, 2, 6)
    monkeypatch.setattr(adapting, "_RATE", -0.05)
    monkeypatch.setattr(adapting, "_RATE_OF_WAVES", -0.02)
    g = foam()[0]
    result, shipped = (
        nid.reconstruct(A, g, method=m, support=DISC) for m in ("adapted", "learned")
    )
    assert np.array_equal(result.x.data, shipped.x.data)
    assert any("the shipped series is kept" in note for note in result.notes)


def test_too_few_views_go_to_the_search():
    operator, _, _ = nid.phantoms.paper_problem(size=24)
    few = nid.ray_transform(operator.domain, tomo.parallel_beam_geometry(operator.domain, 9))
    with pytest.warns(UserWarning, match="cannot be adapted"):
        result = nid.reconstruct(few, few(operator.domain.one()), method="adapted")
    assert result.choices["method"] != "adapted" and result.schedule is None


@pytest.mark.slow
def test_the_command_stores_the_series_for_the_next_run(tmp_path, monkeypatch, run):
    monkeypatch.setitem(adapting.UPDATES, 3, 3)
    path = write_exchange(tmp_path / "scan.h5", *projections(views=48, rows=12, columns=32))
    said = run("reconstruct", path, "-o", tmp_path / "a.h5", "--method", "adapted", "--evidence")
    assert "adapted: " in said and len(said) < 5000
    scan = nid.load_scan(path)
    record = nid.reconstruct_volume(scan, tmp_path / "b.npy", pipeline=tmp_path / "a.h5.json")
    assert record["choices"]["series"]["file"] and np.isfinite(np.load(tmp_path / "b.npy")).all()


def test_what_is_predicted_is_as_sharp_as_the_object():
    truth = ndimage.gaussian_filter(foam()[1], 0.5)
    g = A(truth).data + 0.002 * np.random.default_rng(1).standard_normal(A.range.shape, "float32")
    problem, plan, _ = nid.reconstruct(A, g, method="learned", support=DISC)._source
    sets = view_sets(problem, plan)
    plain = sets.images.mean(axis=0)[0]
    soft, mended = (np.std((each - truth)[DISC]) for each in (plain, plain + sets.lacking[0]))
    assert mended < 0.5 * soft
