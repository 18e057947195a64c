"""The judge, on exact line integrals whose rays are known to go astray."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from helpers import relative
from hypothesis import given, settings, strategies as st
from scipy.stats import multivariate_normal

import odl_nid as nid
from odl_nid.estimate.consistency import Consistency
from odl_nid.estimate.marginal import Linear, Prior
from odl_nid.estimate.sample import Sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

COLUMNS, VIEWS = 96, 120
PLACES = np.arange(COLUMNS) - (COLUMNS - 1) / 2
ANGLES = np.linspace(0, 2 * np.pi, VIEWS, endpoint=False)[:, None]
TIMES = np.linspace(-1, 1, VIEWS)[:, None]
# Discs: the value, the centre and the radius.
DISCS = [(0.02, -9, 3, 26), (0.03, 24, -14, 11), (0.04, -14, 12, 5), (0.05, 12, 30, 6)]


def chords(angles, places, discs=DISCS, size=1.0):
    total = 0
    for within in (-0.375, -0.125, 0.125, 0.375):
        for value, x, y, radius in discs:
            off = (places + within) / size - x * np.cos(angles) - y * np.sin(angles)
            total = total + value * np.sqrt(np.maximum(radius**2 - off**2, 0)) / (2 * size)
    return total


def fan(source, slant=0.0):
    """The detector lies through the axis, and its far end is turned away from the source."""
    beside = np.arctan2(PLACES * np.cos(slant), source + PLACES * np.sin(slant))
    return chords(ANGLES - beside, source * np.sin(beside))


def fitted(lines, effects="auto", degrees="0:360", **options):
    noisy = lines + np.random.default_rng(0).normal(0, 0.004, lines.shape)
    scan = nid.load_scan(noisy, angles=degrees, values="attenuation", **options)
    result = nid.reconstruct(scan, method="fbp", effects=effects)
    return {each.name: each for each in result.effects}, result, scan.image(result.x)


@given(st.integers(0, 1000), st.integers(1, 7))
def test_integrating_unknowns_out_gives_the_gaussian_likelihood(seed, count):
    rng = np.random.default_rng(seed)
    patterns, data, root = (rng.normal(size=each) for each in ((12, 5), 12, (5, count)))
    prior = Prior.of_sum(np.arange(5), [root[:, :1], root[:, 1:]])
    rest = Linear(patterns.T @ patterns, patterns.T @ data, data @ data).given(
        [prior], prior.places
    )
    covariance = np.eye(12) + patterns @ root @ root.T @ patterns.T
    expected = multivariate_normal(cov=covariance).logpdf(data) + 6 * np.log(2 * np.pi)
    assert -rest.left / 2 - rest.freedom == pytest.approx(expected)


@settings(max_examples=6)
@given(st.floats(-20, 20), st.floats(-20, 20), st.floats(6, 15), st.sampled_from([0.5, 1]))
def test_any_disc_is_consistent_and_a_wrong_axis_is_not(x, y, radius, turns):
    lefts = []
    for axis in (0, 2):
        data = chords(turns * ANGLES, PLACES - axis, [(0.05, x, y, radius)])[..., None]
        columns = PLACES[None, :, None]
        frame = nid.effects.Frame(turns * ANGLES[..., None], TIMES[..., None], columns, radius=48)
        model = Consistency(Sample(data, np.ones_like(data), frame), 40)
        model.factorise(30)
        lefts.append(model.left(model.coefficients) / np.sum(model.coefficients**2))
    assert lefts[0] < 1e-4 and lefts[1] > 10 * lefts[0]


@pytest.mark.slow
def test_a_wrong_arc_is_measured_and_mended():
    found, _, image = fitted(chords(1.02 * ANGLES, PLACES))
    assert list(found) == ["angles"]
    assert relative(found["angles"].parameters.ravel(), 0.02 * ANGLES.ravel()) < 0.03
    best, left = fitted(chords(ANGLES, PLACES))[2], fitted(chords(1.02 * ANGLES, PLACES), "none")[2]
    assert relative(image, best) < 0.4 * relative(left, best)


def test_uneven_turning_is_measured_within_its_error_bar():
    errors = np.deg2rad(1.0) * np.cos(3.5 * np.pi * (TIMES + 1))
    found = fitted(chords(ANGLES + errors, PLACES))[0]
    assert list(found) == ["angles"]
    wrong = np.std(found["angles"].parameters.ravel() - errors.ravel()) / np.std(errors)
    assert wrong < min(2 * found["angles"].error, 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("interlaced", [False, True])
def test_swelling_is_measured_in_the_order_of_the_file(interlaced):
    angles = ANGLES[np.arange(VIEWS).reshape(-1, 3).T.ravel()] if interlaced else ANGLES
    lines = chords(angles, PLACES, size=1 + 0.015 * TIMES)
    found = fitted(lines, degrees=np.rad2deg(angles.ravel()))[0]
    assert list(found) == ["motion"]
    assert found["motion"].parameters.ravel()[0] == pytest.approx(0.015, rel=0.1)


def test_a_lens_is_measured_and_its_doubt_is_said():
    found, result, _ = fitted(chords(ANGLES, PLACES - 1.5 * (PLACES / 48) ** 2))
    assert list(found) == ["lens"]
    assert found["lens"].parameters.ravel()[0] == pytest.approx(1.5, abs=0.15)
    assert ("lens", "warning") in [(note.topic, note.level) for note in result.notes]


@pytest.mark.slow
@pytest.mark.parametrize("source, slant, name", [(180, 0, "distance"), (150, 0.1, "slant")])
def test_a_fans_source_and_detector_are_corrected(source, slant, name):
    beam = {"source_distance": 150, "detector_distance": 0, "pixel_size": 1}
    found, _, image = fitted(fan(source, slant), **beam)
    assert list(found) == [name]
    assert abs(found[name].parameters.item()) == pytest.approx(slant or np.log(1.2), rel=0.15)
    best = fitted(fan(source), **beam | {"source_distance": source})[2]
    left = fitted(fan(source, slant), "none", **beam)[2]
    assert relative(image, best) < 0.7 * relative(left, best)


def test_a_fan_turns_the_right_way_though_its_rough_axis_is_off(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples/benchmarks")
    scanner = importlib.import_module("scanner")
    case = scanner.draw(7246, ("uneven turning",))
    assert scanner.load(case, scanner.counts_of(case)).angles[1] > 0


def test_metal_moves_no_ray():
    metal = chords(ANGLES, PLACES, [(0.5, -20, 0, 3), (0.5, 2, 0, 3)])
    lines = chords(ANGLES, PLACES) - np.log((np.exp(-2 * metal) + np.exp(-0.3 * metal)) / 2)
    assert not fitted(lines)[0].keys() - {"response"}


@pytest.mark.slow
def test_a_post_that_crosses_some_views_is_reported_as_unexplained():
    found, result, _ = fitted(chords(ANGLES, PLACES, [*DISCS, (0.04, 140, 40, 10)]), center=47.5)
    assert not found and "unexplained" in [note.topic for note in result.notes]


def test_a_plain_cylinders_cupping_shows_its_response():
    straight = chords(ANGLES, PLACES, [(0.025, 0, 0, 40)])
    found, _, image = fitted(straight - 0.1 * straight**2, center=47.5)
    left = fitted(straight - 0.1 * straight**2, "none", center=47.5)[2]
    cups = [
        abs(each[44:52, 44:52].mean() / each[44:52, 12:16].mean() - 1) for each in (image, left)
    ]
    assert list(found) == ["response"] and cups[0] < 0.4 * cups[1]
    assert not fitted(straight, center=47.5)[0]


@pytest.mark.slow
def test_views_that_were_each_stretched_are_scaled_back():
    lines = chords(ANGLES, PLACES)
    stored = np.rint(255 * lines / lines.max(axis=1, keepdims=True)).astype("uint8")
    scan = nid.load_scan(stored, angles="0:360")
    image, best = scan.image(nid.reconstruct(scan, method="fbp").x), fitted(lines)[2]
    assert relative(image * best.sum() / image.sum(), best) < 0.05


@pytest.mark.slow
def test_what_is_fitted_in_an_interior_is_called_unconfirmed(rng):
    lines = chords(ANGLES, PLACES, [(0.01, 5, 0, 90), *DISCS]) + rng.normal(0, 0.02, COLUMNS)
    found, result, _ = fitted(lines, center=47.5)
    assert "rings" in found and "unconfirmed" in [note.topic for note in result.notes]


@pytest.mark.slow
def test_the_hip_gets_no_effect(measured):
    scan = nid.load_scan(measured / "hip_sino.mat", angles="0:360", bin=2)
    assert scan.center == pytest.approx(367.75, abs=0.3)
    assert not nid.reconstruct(scan, method="fbp").effects


@pytest.mark.slow
def test_raw_neutron_counts_need_only_their_angles(measured):
    scan = nid.load_scan(measured / "vB_XZ.tif", angles="0:750", bin=2)
    assert scan.settings()["values"] == "counts" and scan.center == pytest.approx(578, abs=2)
    result, plain = (nid.reconstruct(scan, method="fbp", effects=e) for e in ("auto", "none"))
    assert [each.name for each in result.effects] == ["rings"]
    wall = plain.x.data > np.percentile(plain.x.data, 99)
    assert result.x.data[wall].mean() == pytest.approx(plain.x.data[wall].mean(), rel=0.02)


def test_a_blank_scan_for_each_ray_leaves_no_effect(measured):
    folder = measured / "pet"
    scan = nid.load_scan(folder / "phan_trans.mat", flats=folder / "phan_blank.mat", angles="0:180")
    assert not nid.reconstruct(scan, method="fbp").effects
