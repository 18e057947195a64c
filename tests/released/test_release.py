"""What was written against, or stored with, a release still works. make.py wrote the files."""

import json
import pickle
import runpy
import shutil
from operator import attrgetter
from pathlib import Path

import h5py
import numpy as np
import odl
import pytest
from helpers import BALLS, ct_problem, least_squares, relative, square
from scipy import ndimage

import odl_nid as nid
from odl_nid.phantoms import rasterize

HERE = Path(__file__).parent
MAKE = runpy.run_path(str(HERE / "make.py"))
FREED_OF_UNITS = ("TotalVariation", "epsilon"), ("metrics.psnr", "peak"), ("metrics.ssim", "peak")
ALWAYS_LISTED = {"edge_weight", "edge_jump", "reach", "rounds"}  # also for TV, which has none
UNDOCUMENTED = [f"Scan.{e}" for e in ("as_released", "coarsened", "flattened", "framed", "setup")]
NOW = MAKE["surface"]()


@pytest.fixture
def copies(tmp_path):
    return shutil.copytree(HERE, tmp_path / "stored")


@pytest.fixture(params=["68ae173", "a07ab9c", "2e60d0e", "fddec51", "746e1eb"])
def stored(request, copies):
    return copies / request.param


@pytest.fixture
def surface(stored):
    return json.loads((stored / "surface.json").read_text())


@pytest.fixture
def pickled(stored, monkeypatch):
    monkeypatch.chdir(stored)
    return pickle.loads((stored / "used.pickle").read_bytes())


def released_volume(stored):
    with h5py.File(stored / "whole.h5") as file:
        return file["image"][()]


def error_of(volume):
    """The scans are of `BALLS`, with attenuation per column."""
    space = odl.uniform_discr([-1] * 3, [1] * 3, volume.shape[::-1])
    return relative(volume, nid.to_image(rasterize(BALLS, space, 4)) * 2 / volume.shape[2])


def finished_slabs(output):
    """From version 5 on, the slices stand in one draft of the output."""
    folder = output.with_name(f"{output.name}.partial")
    paths = sorted(folder.glob("slab-*.npz"))
    if not (folder / "image.draft").exists():
        return np.concatenate([np.load(path)["image"] for path in paths])
    slabs = json.loads((folder / "job.json").read_text())["slabs"]
    return np.load(folder / "image.draft")[: slabs[len(paths) - 1][2]]


def test_every_released_name_takes_its_arguments(surface):
    for name, before in surface["names"].items():
        if name in UNDOCUMENTED:
            continue
        before, now = before or [], NOW["names"][name] or []
        # An argument that was required may have gained a default.
        required = [each[0] for each in before if each[2] is None]
        now = [[*each[:2], None] if each[0] in required else each for each in now]
        # These defaults hung on a unit, and docs/changes.md gives the upgrade step.
        before = [[*e[:2], "None"] if (name, e[0]) in FREED_OF_UNITS else e for e in before]
        assert all(each in now for each in before), name
        positional = [each for each in before if each[1].startswith("POSITIONAL")]
        assert now[: len(positional)] == positional, name
        assert all(each[2] is not None for each in now if each not in before), name


def test_released_classes_are_found_in_their_old_modules(surface):
    for name, module in surface["modules"].items():
        found = pickle.loads(f"c{module}\n{name.split('.')[-1]}\n.".encode())
        assert found is attrgetter(name)(nid)


def test_every_released_flag_takes_its_values(surface):
    """No manual has shown the two short spellings."""
    for command, flags in surface["flags"].items():
        for flag, values in flags.items():
            assert set(values) - {"deg", "rad"} <= set(NOW["flags"][command][flag]), (command, flag)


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
    kept = finished_slabs(stored / "half.npy")
    run("reconstruct", stored.parent / "scan.h5", "-o", stored / "half.npy")
    volume = np.load(stored / "half.npy")
    assert len(kept) < len(volume) and np.array_equal(volume[: len(kept)], kept)
    assert relative(volume, released_volume(stored)) < 0.02


def test_outputs_keep_the_released_layout(stored, run):
    run("reconstruct", stored.parent / "scan.h5", "-o", stored / "new.h5", "--method", "tv")
    record = json.loads((stored / "new.h5.json").read_text())
    before = json.loads((stored / "whole.h5.json").read_text())
    assert set(before) <= set(record)
    assert all(set(before[key]) <= set(record[key]) for key in ("input", "settings"))
    assert set(before["choices"]) - ALWAYS_LISTED <= set(record["choices"])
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


@pytest.mark.parametrize("release", ["a07ab9c", "2e60d0e"])
def test_a_run_from_mended_samples_finishes_no_worse(release, copies, run):
    output = copies / release / "repaired.npy"
    kept = finished_slabs(output)
    run("reconstruct", output.with_name("faulty.h5"), "-o", output, "--method", "tv")
    volume = np.load(output)
    assert len(kept) < len(volume) and np.array_equal(volume[: len(kept)], kept)
    released = np.load(output.with_name("mended.npy"))
    if release == "a07ab9c":  # It stored no rings, so today's code measures them.
        assert error_of(volume) < 1.05 * error_of(released)
    else:
        assert relative(volume, released) < 0.01


def test_a_run_from_misread_samples_finishes_as_it_began(copies, run):
    output = copies / "2e60d0e/misread.npy"
    kept = finished_slabs(output)
    run("reconstruct", output.with_name("misread.h5"), "-o", output, "--method", "tv")
    volume = np.load(output)
    assert len(kept) < len(volume) and np.array_equal(volume[: len(kept)], kept)


def test_a_run_with_fitted_effects_finishes_as_it_began(copies, run):
    output = copies / "fddec51/shaken.npy"
    kept = finished_slabs(output)
    run("reconstruct", output.with_name("shaken.h5"), "-o", output, "--method", "tv")
    volume = np.load(output)
    assert len(kept) < len(volume) and np.array_equal(volume[: len(kept)], kept)
    assert relative(volume, np.load(output.with_name("steadied.npy"))) < 0.03


def test_a_run_with_an_adapted_series_finishes_as_it_began(copies, run):
    folder = copies / "746e1eb"
    kept, flags = finished_slabs(folder / "adapted.npy"), ["--pipeline", folder / "pipeline.json"]
    run("reconstruct", folder / "noisy.h5", "-o", folder / "adapted.npy", *flags)
    volume = np.load(folder / "adapted.npy")
    assert len(kept) < len(volume) and np.array_equal(volume[: len(kept)], kept)
    assert relative(volume, np.load(folder / "followed.npy")) < 1e-3


def test_a_released_pipeline_and_its_series_give_what_they_gave(monkeypatch):
    monkeypatch.chdir(HERE / "746e1eb")
    pipeline, schedule, step, board, sinogram = pickle.loads(Path("adapted.pickle").read_bytes())
    scan = nid.load_scan("noisy.h5")
    for each in (pipeline, "pipeline.json"):
        image = scan.image(nid.reconstruct(scan, pipeline=each).x)
        assert relative(image, np.load("followed.npy")) < 0.05  # That was solved in slabs.
    assert relative(MAKE["use"](schedule.at(1)), step) < 1e-6
    loaded = nid.LearnedSchedule(schedule.domain, 0.1, path="series.npz")
    assert loaded.steps == schedule.steps
    assert relative(board.sinogram, sinogram) < 1e-6


def test_pickled_effects_correct_a_pickled_scan_as_they_did(monkeypatch):
    monkeypatch.chdir(HERE / "fddec51")
    scan, effects, image = pickle.loads(Path("effects.pickle").read_bytes())
    result = nid.reconstruct(scan, method="fbp", effects=list(effects))
    assert relative(scan.image(result.x), image) < 0.01


def test_a_released_record_serves_as_choices(stored, run):
    record = stored / "whole.h5.json"
    run("reconstruct", stored.parent / "scan.h5", "-o", stored / "a.npy", "--choices", record)
    old, new = (json.loads(p.read_text())["choices"] for p in (record, stored / "a.npy.json"))
    assert {name: old[name] for name in old.keys() - ALWAYS_LISTED}.items() <= new.items()


def test_a_released_filter_bank_loads(rng):
    space, image = square(8, "float64"), rng.random((8, 8))
    content = json.loads((HERE / "a07ab9c/bank.json").read_text())
    expected = sum(
        weight * np.log1p(ndimage.correlate(image, taps) ** 2).sum() * space.cell_volume
        for weight, taps in zip(content["weights"], content["filters"])
    )
    bank = nid.FilterBank.trained(space, 1.0, path=HERE / "a07ab9c/bank.json")
    assert bank(image) == pytest.approx(expected)


@pytest.mark.parametrize("release", ["2e60d0e", "fddec51"])
def test_a_released_series_loads_from_its_file_and_from_a_pickle(release):
    schedule, expected = pickle.loads((HERE / release / "schedule.pickle").read_bytes())
    loaded = nid.LearnedSchedule(schedule.domain, 0.1, path=HERE / release / "series.npz")
    for each in (schedule, loaded):
        assert each.steps == 2 and relative(MAKE["use"](each.at(1)), expected) < 1e-6


def test_pickled_operators_give_what_they_gave(pickled):
    for name, (operator, expected) in pickled[0].items():
        assert relative(MAKE["use"](operator), expected) < 1e-4, name
        assert relative(MAKE["use"](pickle.loads(pickle.dumps(operator))), expected) < 1e-4, name


def test_pickled_solvers_results_and_scans_carry_on(pickled):
    others = pickled[1]
    solver, result = others["solver"]
    assert relative(solver.solve(max_iter=5).x, result.x) < 1e-4
    result = others["result"]
    assert result.to_output(result.minimiser) == result.x
    assert result.objective(result.minimiser) == pytest.approx(result.history[-1].value, rel=1e-3)
    assert others["hardening"] == nid.BeamHardening(0.01, 0.9, 0.2)
    scan, sinogram = others["scan"]
    assert relative(scan.sinogram, sinogram) < 1e-6
