"""What a scan's values are."""

import numpy as np
import pytest
from helpers import projections, relative

import odl_nid as nid


def test_a_flat_may_hold_a_value_for_each_ray(rng):
    values, degrees = projections(40, columns=48)
    blank = 5000 * rng.uniform(0.6, 1.4, values.shape)
    scan = nid.load_scan(blank * np.exp(-values), flats=blank, angles=degrees)
    assert relative(scan.samples[0], values) < 1e-3


def test_as_many_flats_as_views_are_still_averaged(rng):
    values, degrees = projections(40, columns=48)
    flats = rng.poisson(300, values.shape)
    scan = nid.load_scan(300 * np.exp(-values), flats=flats, angles=degrees)
    assert np.std(scan.samples[0] - values) < 0.015


def test_saturated_air_is_a_warning():
    values, degrees = projections(40, columns=48)
    counts = np.minimum(6000 * np.exp(-values), 4095).astype("uint16")
    with pytest.warns(UserWarning, match="saturated at 4095"):
        nid.load_scan(counts, angles=degrees, center=23.5)


@pytest.mark.slow
def test_differential_phase_is_a_warning():
    values, degrees = projections(40, columns=48)
    with pytest.warns(UserWarning, match="differential phase"):
        nid.load_scan(np.gradient(values, axis=2), angles=degrees, values="attenuation")


def test_soft_unlit_margins_get_no_weight_and_are_not_taken_for_air(rng):
    values, degrees = projections(60, columns=80)
    values, places = np.pad(values, [(0, 0), (0, 0), (20, 20)]), np.arange(120)
    beam = np.clip((np.minimum(places, 119 - places) - 8) / 4, 0, 1)
    scan = nid.load_scan(rng.poisson(100 + 2e4 * beam * np.exp(-values)), angles=degrees)
    assert scan.settings()["values"] == "counts" and scan.center == pytest.approx(59.5, abs=0.2)
    assert not scan.weights[:, :10].any() and scan.weights[:, 16:-16].all()


def test_a_huge_offset_of_each_view_is_not_called_a_flux():
    flux = nid.effects.Flux().with_parameters(np.reshape([10.0, -10.0], (1, 2, 1, 1)))
    assert "no flux" in flux.describe()


@pytest.mark.parametrize("margin", [5, 12])
def test_a_narrow_margin_of_air_tells_its_level(margin, rng):
    chords = np.sqrt(np.maximum((128 - margin) ** 2 - (np.arange(256) - 127.5) ** 2, 0)) / 100
    data = 0.3 + chords + rng.normal(0, 0.01, (90, 256))
    scan = nid.load_scan(data, angles="0:180", center=127.5, values="attenuation")
    assert np.mean(scan.samples[0][:, 0] - chords) == pytest.approx(0, abs=0.003)
