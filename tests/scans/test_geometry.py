"""Geometry by fit, and repairs, on exact line integrals."""

import os
import runpy
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import odl
import pytest
import tifffile
from helpers import ct_problem, projections, relative

import odl_nid as nid
from odl_nid.phantoms import Ellipse

FAULTS = runpy.run_path(str(Path(__file__).parents[1] / "small_scans.py"))
PLAIN = FAULTS["Case"](5, "parallel", 180, 90, 64, 33.3, False, 0.0, 2e4, ())


def quietly(load, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return load(*arguments, **options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2000, 2010))
def test_random_scans_come_near_their_faultless_twins(seed):
    loss, said, _ = FAULTS["compare"](FAULTS["draw"](seed), "tv")
    assert loss < 1.5 and not said


@pytest.mark.slow
@pytest.mark.parametrize("arc, axis", [(220, 30.2), (360, 8.4), (360, 55.0)])
@pytest.mark.parametrize("reverse", [False, True])
def test_a_fans_axis_and_direction_are_found(arc, axis, reverse):
    scan = quietly(FAULTS["load"], replace(PLAIN, beam="fan", arc=arc, axis=axis, reverse=reverse))
    assert scan.center == pytest.approx(axis, abs=0.15)
    assert (scan.angles[1] < 0) == reverse


@pytest.mark.slow
def test_a_tilt_is_found_and_undone():
    case = replace(PLAIN, beam="stack", arc=360, columns=40, axis=20.3)
    scan, straight = quietly(FAULTS["load"], replace(case, tilt=3.0)), FAULTS["load"](case)
    assert scan.settings()["tilt"] == pytest.approx(3, abs=0.4) and straight.settings()["tilt"] == 0
    assert relative(scan.sinogram[:, 2:-2], straight.sinogram[:, 2:-2]) < 0.025


def test_what_is_stated_wins_with_a_warning():
    with pytest.warns(UserWarning, match="axis at column 33.[23].*center="):
        assert FAULTS["load"](PLAIN, center=30).center == 30
    with pytest.warns(UserWarning, match="turns the other way"):
        scan = FAULTS["load"](replace(PLAIN, beam="fan", arc=360, reverse=True), direction="normal")
    assert scan.angles[1] > 0
    with pytest.warns(UserWarning, match="a full turn.*angles="):
        nid.load_scan(projections(90, columns=48, arc=360)[0], angles="0:180")


@pytest.mark.parametrize("arc", [180, 360])
def test_missing_angles_are_found(arc):
    values, degrees = projections(80, columns=48, arc=arc)
    assert np.rad2deg(nid.load_scan(values).angles) == pytest.approx(degrees)


def test_a_fit_that_cannot_decide_says_so():
    cylinder = projections(60, shapes=[Ellipse(0.5, (0, 0), (0.6, 0.6))])[0]
    with pytest.raises(nid.ScanError, match="neither 180° nor 360°"):
        nid.load_scan(cylinder, axes="views,rows,columns")
    values, degrees = projections(20, arc=40)
    with pytest.raises(nid.ScanError, match=r"--center .* preview SCAN --centers \d+:\d+"):
        nid.load_scan(values, angles=degrees)


def test_an_axis_along_the_rows_is_found():
    values, degrees = projections(60, rows=24, columns=32)
    assert relative(nid.load_scan(values.swapaxes(1, 2), angles=degrees).sinogram, values) < 0.01


@pytest.mark.slow
def test_files_that_sort_otherwise_than_they_were_taken(tmp_path, rng):
    values, degrees = projections(48, rows=4)
    for k, number in enumerate(rng.permutation(48)):
        tifffile.imwrite(path := tmp_path / f"p{number}.tif", values[k], photometric="minisblack")
        os.utime(path, (1e9 + k, 1e9 + k))
    assert relative(nid.load_scan(tmp_path, angles=degrees).sinogram, values) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS["FAULTS"])
def test_bad_samples_are_mended(fault):
    wide = replace(PLAIN, columns=128, axis=66.3)
    clean, scan = FAULTS["load"](wide), FAULTS["load"](case := replace(wide, faults=(fault,)))
    raw = FAULTS["load"](case, repair=False, center=case.axis)
    assert relative(scan.data, clean.data) < 0.6 * relative(raw.data, clean.data)


@pytest.mark.slow
def test_stuck_pixels_are_found_under_a_changing_flux():
    counts = FAULTS["counts_of"](case := replace(PLAIN, beam="stack", columns=40, axis=20.3))
    counts *= np.random.default_rng(0).normal(1, 0.04, (len(counts), 1, 1))
    counts[:, 5, 19] = 0.3 * case.dose
    scan = FAULTS["load"](case, counts)
    assert "flux" in [note.topic for note in nid.reconstruct(scan, method="fbp").notes]
    assert np.argwhere(~scan.samples[1].any(axis=0)).tolist() == [[5, 19]]


@pytest.mark.slow
@pytest.mark.parametrize("beam", ["parallel", "fan"])
@pytest.mark.parametrize("shape, axis", [("cylinder", 53.8), ("tube", 46.2), ("cable", 12.4)])
def test_a_round_object_shows_an_offset_axis(shape, axis, beam):
    case = replace(PLAIN, beam=beam, arc=360, axis=axis, centred=shape)
    assert quietly(FAULTS["load"], case).center == pytest.approx(axis, abs=0.5)


def test_a_direction_that_stays_open_is_asked_for():
    values, degrees = projections(60, columns=48)
    beam = {"source_distance": 1e5, "detector_distance": 0, "pixel_size": 1}  # It is parallel.
    with pytest.raises(nid.ScanError, match="--direction"):
        nid.load_scan(values, angles=degrees, **beam)


@pytest.mark.slow
def test_a_small_noisy_cone_shows_its_direction():
    case = FAULTS["draw"](12074)
    assert (quietly(FAULTS["load"], case).angles[1] < 0) == case.reverse


@pytest.mark.slow
@pytest.mark.parametrize("columns", [64, 300])
@pytest.mark.parametrize("shape", ["cylinder", "tube", "wire"])
def test_centred_and_thin_objects_are_no_faults(shape, columns):
    shapes = [Ellipse(0.6, (0, 0), (0.7, 0.7))]
    if shape == "tube":
        shapes = [Ellipse(3, (0, 0), (0.7, 0.7)), Ellipse(-3, (0, 0), [0.7 - 3 / columns] * 2)]
    if shape == "wire":
        shapes.append(Ellipse(columns / 4, (0.5, 0), [1 / columns] * 2))
    values, degrees = projections(40, columns=columns, shapes=shapes, noise=0.002)
    options = {"values": "attenuation", "center": (columns - 1) / 2}
    scan = quietly(nid.load_scan, values, angles=degrees, **options)
    assert np.abs(scan.data.data - values[:, 0]).max() < 0.03 * values.max()


@pytest.mark.parametrize("arc", [180, 360])
@pytest.mark.parametrize("axis", [137.3, 149.5, 161.8])
def test_the_axis_of_an_empty_capillary_is_found(arc, axis):
    shapes = [Ellipse(3, (0.02, 0), (0.7, 0.7)), Ellipse(-3, (0.02, 0), (0.69, 0.69))]
    values, degrees = projections(91, 1, 300, axis, arc, shapes, noise=0.002)
    scan = quietly(nid.load_scan, values, angles=degrees, values="attenuation")
    assert scan.center == pytest.approx(axis, abs=0.3)


def test_unlit_margins_and_signed_counts():
    values, degrees = projections(60, columns=64)
    counts = np.pad(3e4 * np.exp(-values), ((0, 0), (0, 0), (8, 8)), constant_values=40)
    for stored in (counts.astype("uint16"), (counts - 32768).astype("int16")):
        scan = quietly(nid.load_scan, stored, angles=degrees)
        assert relative(scan.sinogram[:, 8:-8], values[:, 0]) < 0.01
        assert not scan.weights[:, :8].any()


@pytest.mark.slow
def test_the_verdict_names_causes_and_reaches_the_record(tmp_path, rng):
    values, degrees = projections(60)
    for view, shift in zip(values, rng.integers(-3, 4, 60)):  # A sample that wobbles.
        view[:] = np.roll(view, shift)
    with pytest.warns(UserWarning, match="unexplained.*center="):
        scan = nid.load_scan(values, angles=degrees, center=19.5)
        record = nid.reconstruct_volume(scan, tmp_path / "out.npy", method="tv", effects="none")
    assert "unexplained" in record["warnings"][-1]
    record = quietly(nid.reconstruct_volume, scan, tmp_path / "fitted.npy", method="tv")
    assert any(note.startswith("shifts: ") for note in record["notes"])


def test_the_robust_fit_ignores_outliers(rng):
    A, g, truth = ct_problem(dtype="float64")
    g.data.flat[rng.choice(g.size, 10)] += 3
    robust, tv = nid.RobustFit(A.range, g, nid.Huber(0.04)), nid.TotalVariation(A.domain, 1e-3)
    plain = 0.5 * odl.functionals.L2NormSquared(A.range).translated(g)
    errors = [
        relative(nid.LBFGSSolver(f * A + tv, (0, None)).solve().x, truth) for f in (robust, plain)
    ]
    assert errors[0] < 0.15 < errors[1] / 2
    nid.check_gradient(robust)
    assert nid.RobustFit(A.range, g, nid.Huber(1e9))(A(truth)) == pytest.approx(plain(A(truth)))


@pytest.mark.slow
def test_the_pepper_turns_one_way_whatever_its_angles_say(measured):
    beam = {"source_distance": 410.66, "detector_distance": 143.08, "pixel_size": 0.8}
    first, second = (
        nid.load_scan(measured / "pepper", dataset="*low_dose*", angles=angles, **beam)
        for angles in ("0..360", "0..-360")
    )
    assert np.array_equal(first.angles, second.angles) and first.center == second.center
