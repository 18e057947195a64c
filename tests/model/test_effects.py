"""A scanner's effects, on exact line integrals."""

import pickle
import runpy
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import odl
import pytest
from helpers import projections, relative, write_exchange
from hypothesis import given, strategies as st
from odl.applications import tomo

import odl_nid as nid
from odl_nid.phantoms import Ellipse, line_integrals

BENCHMARKS = Path(__file__).parents[2] / "examples/benchmarks"
FAULTS = runpy.run_path(str(Path(__file__).parents[1] / "small_scans.py"))
PLAIN = FAULTS["Case"](5, "parallel", 180, 90, 80, 40.3, False, 0.0, 2e4, ())
MEMORY = {"fbp": "3M", "tv": "6M"}


def errors_of(case, **options):
    scan = FAULTS["load"](case)
    result = nid.reconstruct(scan, method="tv", **options)
    return -FAULTS["score"](case, scan, result.x, scaled=True), result


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [5, 6])
@pytest.mark.parametrize("fault", ["rings", "jitter", "fringes", "scatter"])
def test_a_fault_is_named_and_taken_out(fault, seed):
    case = replace(PLAIN, seed=seed, faults=(fault,))
    (mended, result), (left, _) = errors_of(case), errors_of(case, effects="none")
    assert FAULTS["TOPICS"][fault] in [each.name for each in result.effects]
    # Much of seed 6's rings is broad and near the axis, and stays.
    assert mended < left - (0.4 if (fault, seed) == ("rings", 6) else 0.5)
    for effect in result.effects:
        assert pickle.loads(pickle.dumps(effect)).describe() == effect.describe()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [5, 6])
def test_a_changing_flux_is_named_and_taken_out_unless_effects_are_off(seed):
    """TV within a support hardly suffers from it, so the data are scored."""
    case = replace(PLAIN, seed=seed, faults=("flux",))
    scan, errors = FAULTS["load"](case), []
    true = -np.log(FAULTS["transmission_of"](replace(case, faults=())))[:, 0]
    for effects, names in (("auto", ["flux"]), ("none", [])):
        result = nid.reconstruct(scan, method="fbp", effects=effects)
        assert [each.name for each in result.effects] == names
        errors.append(np.std((result._source[0].data.reshape(true.shape) - true).mean(axis=1)))
    assert errors[1] > 0.02 and errors[0] < 0.1 * errors[1]


def test_bright_fringes_are_not_taken_for_the_air():
    scan = FAULTS["load"](replace(PLAIN, columns=52, axis=24.0, faults=("fringes",)), center=24.0)
    assert scan.sinogram.min() < -0.05
    assert abs(np.median(scan.sinogram[:, -2:])) < 0.01


@pytest.mark.parametrize("noise", [0.0, 0.004])
def test_a_clean_scan_gets_no_effect_and_no_warning(noise):
    values, degrees = projections(60, columns=48, noise=noise)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not nid.reconstruct(nid.load_scan(values, angles=degrees), method="tv").effects


def test_effects_can_be_forced_and_forbidden():
    assert [each.name for each in errors_of(PLAIN, effects="flux")[1].effects] == ["flux"]
    with pytest.raises(ValueError, match="forces and forbids flux"):
        errors_of(PLAIN, effects="flux,no-flux")


def test_paganins_filter_follows_from_the_physics():
    values, degrees = projections(40, columns=64, noise=0)
    length = (1.23984e-9 / 20 * 0.05 * 200 / (4 * np.pi)) ** 0.5 / 4e-6  # pixels
    gain = 1 + (length * 2 * np.pi * np.fft.rfftfreq(64)) ** 2
    fringed = np.fft.irfft(np.fft.rfft(np.exp(-0.1 * values)) * gain)
    options = {"angles": degrees, "pixel_size": 4, "length_unit": "um", "center": 31.5}
    scans = [
        nid.load_scan(each, values="attenuation", repair=False, **options)
        for each in (-np.log(fringed), 0.1 * values)
    ]
    found = nid.reconstruct(scans[0], method="fbp", effects=[nid.effects.Fringes(200, 20, 0.05)])
    plain = nid.reconstruct(scans[1], method="fbp", effects="none")
    assert relative(scans[0].image(found.x), scans[1].image(plain.x)) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("size, left", [(0.002, 0.9), (0.03, 0.4)])
def test_rings_in_a_volume_are_taken_out(size, left, tmp_path, rng):
    values, degrees = projections(100, rows=6, columns=96, noise=0.02)
    offsets = size * rng.choice([0, 0, 0, 0, 3, -3], values.shape[1:])
    images = []
    for added, effects in ((0, "none"), (offsets, "none"), (offsets, "rings")):
        scan = nid.load_scan(
            write_exchange(tmp_path / "s.h5", values + added, degrees), center=47.5
        )
        images.append(scan.image(nid.reconstruct(scan, method="fbp", effects=effects).x))
    assert relative(images[2], images[0]) < left * relative(images[1], images[0])


@pytest.mark.slow
def test_a_rough_images_errors_are_not_taken_for_rings(measured):
    """The pepper has no rings, and reaches beyond the detector of its cone."""
    beam = {"source_distance": 410.66, "detector_distance": 143.08, "pixel_size": 0.8}
    known = {"angles": "0..360", "center": 69.5, "direction": "normal", "tilt": 0}
    scan = nid.load_scan(measured / "pepper", dataset="*low_dose*", bin=3, **beam, **known)
    [rings] = nid.reconstruct(scan, method="fbp", effects="rings").effects
    assert rings.parameters[2].std() < 0.01


def corrected_and_true(case, **options):
    """Return the fit, and the mean views of the data as they are, as corrected, and as true."""
    scans = [FAULTS["load"](each, center=case.axis) for each in (case, replace(case, faults=()))]
    result = nid.reconstruct(scans[0], method="fbp", **options)
    corrected = result._source[0].data.reshape(case.views, -1)
    raw, true = (scan.samples[0][:, 0] for scan in scans)
    return result, *(each.mean(axis=0) for each in (raw, corrected, true))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [5, 6])
@pytest.mark.parametrize("fault", ["broad", "gains", "sliding"])
def test_most_of_a_dense_fault_of_the_pixels_is_taken_out(fault, seed, request):
    if seed == 6 and fault != "gains":
        reason = "three quarters stay: beside the axis, these broad rings look like the inclusions"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    case = replace(PLAIN, seed=seed, faults=(fault,))
    _, raw, corrected, _ = corrected_and_true(case)
    exact = [FAULTS["transmission_of"](each) for each in (case, replace(case, faults=()))]
    added = np.log(exact[1] / exact[0]).mean(axis=(0, 1))
    assert np.std(np.diff(raw - corrected - added)) < 0.5 * np.std(np.diff(added))


def test_large_dense_rings_come_with_a_warning():
    with pytest.warns(UserWarning, match="round about the axis"):
        result = errors_of(replace(PLAIN, faults=("broad",)))[1]
    assert ("rings", "warning") in [(note.topic, note.level) for note in result.notes]


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["tube", "cylinder", "cable"])
def test_a_centred_object_with_rings_keeps_its_layers(shape):
    case = replace(PLAIN, centred=shape, faults=("rings",))
    _, raw, corrected, true = corrected_and_true(case)
    assert np.std(corrected - true) < np.std(raw - true)


def test_a_discs_cupping_is_not_taken_for_rings(rng):
    angles = np.arange(0, 180, 9.0)
    geometry = tomo.Parallel2dGeometry(
        odl.nonuniform_partition(np.deg2rad(angles)), odl.uniform_partition(-60, 60, 120)
    )
    holes = [Ellipse(-0.04, place, [9, 6], 1) for place in ([-20, 5], [15, 18], [8, -22])]
    through = np.exp(-line_integrals([Ellipse(0.04, [1, -1], [42, 42]), *holes], geometry))
    data = -np.log((through**1.5 + through**0.5) / 2) + rng.normal(0, 0.004, through.shape)
    data += rng.normal(0, 0.002, 120)
    data[:, 75] += 0.1
    scan = nid.load_scan(data, angles=angles, center=59.5, values="attenuation")
    removed = (scan.samples[0][:, 0] - scan.sinogram).mean(axis=0)
    assert np.delete(removed, 75).std() < 0.005
    assert removed[75] == pytest.approx(0.1, abs=0.03)


def test_a_measured_discs_cupping_is_not_taken_for_rings(measured):
    path = measured / "htc2022/htc2022_tb_full.mat"
    scan = nid.load_scan(path, views=slice(0, 360, 30), size=512)
    assert np.std(scan.samples[0][:, 0] - scan.sinogram) < 0.005


def test_a_cylinders_edge_is_not_taken_for_rings(rng):
    angles = np.arange(0, 180, 2.0)
    places = np.arange(200) - 99.5 - 2 * np.sin(np.deg2rad(angles))[:, None]
    offsets = rng.normal(0, 0.005, 200)
    data = 0.02 * np.sqrt(np.maximum(70**2 - places**2, 0)) + offsets
    data += rng.normal(0, 0.003, data.shape)
    scan = nid.load_scan(data, angles=angles, center=99.5, values="attenuation")
    removed = (scan.samples[0][:, 0] - scan.sinogram).mean(axis=0)
    assert np.std(removed - offsets) < 0.8 * np.std(offsets)


def test_the_response_curve_is_that_of_the_spectrum():
    case = replace(PLAIN, faults=("hardening",))
    measured, lines = corrected_and_true(case)[0].effects[0].parameters
    bent, straight = (
        np.sort(-np.log(FAULTS["transmission_of"](replace(case, faults=each)).ravel()))
        for each in (("hardening",), ())
    )
    expected = np.interp(measured, bent, straight)
    assert relative(lines * expected.sum() / lines.sum(), expected) < 0.015


@given(st.floats(-4, 4), st.floats(2.5, 5))
def test_undoing_a_shift_gives_the_unshifted_profile(shift, width):
    columns = np.arange(64.0)[None, :, None] - 31.5
    shifted, expected = (np.exp(-(((columns - each) / width) ** 2)) for each in (shift, 0))
    shifts = nid.effects.Shifts().with_parameters(np.reshape([shift, 0], (2, 1, 1, 1)))
    frame = nid.effects.Frame(*np.zeros((2, 1, 1, 1)), columns)
    assert relative(shifts.undo(shifted, np.ones_like(shifted), frame)[0], expected) < 0.005


def test_the_blur_that_fringes_leave_is_not_taken_for_a_flat_response():
    assert [each.name for each in errors_of(FAULTS["draw"](12057))[1].effects] == ["fringes"]


@pytest.mark.slow
def test_shifts_by_parts_of_a_pixel_cost_no_sharpness():
    loss, said, topics = FAULTS["compare"](FAULTS["draw"](12028), "guided")
    assert loss < 1 and "shifts" in topics and not said


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["fbp", "tv"])
@pytest.mark.parametrize("beam", ["stack", "cone"])
def test_slabs_move_their_rays_as_a_whole_solve_does(beam, method, tmp_path):
    case = replace(PLAIN, beam=beam, arc=360, views=40, columns=32, axis=15.5)
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, case.views)
    counts = np.tile(
        FAULTS["counts_of"](case, np.exp(-FAULTS["lines_of"](case, shifts))), (1, 2, 1)
    )
    options = {"source_distance": 400, "detector_distance": 0} if beam == "cone" else {}
    options["direction"] = "normal"  # The data are those of a parallel beam.
    scan = nid.load_scan(
        -np.log(counts / case.dose),
        angles="0:360",
        center=15.5,
        tilt=0,
        pixel_size=1,
        axes="views,rows,columns",
        values="attenuation",
        **options,
    )
    known = nid.effects.Shifts().with_parameters(np.array([shifts, 0 * shifts])[..., None, None])
    whole = nid.reconstruct(scan, method=method, effects=[known])
    left = nid.reconstruct(scan, choices=whole.choices, effects="none")
    record = nid.reconstruct_volume(
        scan, tmp_path / "out.npy", choices=whole.choices, effects=[known], memory=MEMORY[method]
    )
    slabs, whole, left = np.load(record["output"]), scan.image(whole.x), scan.image(left.x)
    assert record["slabs"] > 1
    assert relative(slabs[4:-4], whole[4:-4]) < 0.1 * relative(left[4:-4], whole[4:-4])


@pytest.mark.slow
def test_texture_is_not_taken_for_drifting_rings(tmp_path, monkeypatch):
    """A fit of rings could take up whatever of the texture lingers in a column."""
    monkeypatch.syspath_prepend(BENCHMARKS)
    save_object = runpy.run_path(str(BENCHMARKS / "learned.py"))["save_object"]
    changes = []
    for seed in (1, 2, 3):
        save_object(path := tmp_path / "s.h5", "tissue", 3000, seed, size=80, rows=4, views=80)
        scan = nid.load_scan(path, center=39.5, tilt=0)
        images = [nid.reconstruct(scan, method="fbp", effects=e).x.data for e in ("auto", "none")]
        changes.append(relative(*images))
    assert np.mean(changes) < 0.05
