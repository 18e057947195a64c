import numpy as np
import pytest
from helpers import PENALTIES, name, square
from hypothesis import given, strategies as st
from scipy.integrate import quad

import odl_nid as nid

EXACT_SHIFTED = nid.ShiftedPeronaMalik(0.5, 0.6, onset=0)


@pytest.mark.parametrize("penalty", [*PENALTIES, EXACT_SHIFTED], ids=name)
@given(s=st.floats(0, 6))
def test_value_is_twice_the_integral_of_the_flux(penalty, s):
    breaks = [b for b in (0.4, 0.45, 0.6, 0.8, 1.2, 1.5, 2, 4) if b < s]
    integral = quad(lambda t: penalty.flux(np.array([t]))[0], 0, s, points=breaks or None)[0]
    assert penalty.value(np.array([s * s]))[0] == pytest.approx(2 * integral, rel=1e-7, abs=1e-10)


@pytest.mark.parametrize("penalty", PENALTIES, ids=name)
def test_flux_lipschitz_bounds_the_slope(penalty):
    s = np.linspace(0, 8, 20_001)
    assert np.abs(np.gradient(penalty.flux(s), s)).max() <= penalty.flux_lipschitz * 1.001


def test_formulas_of_the_paper():
    s2 = np.array([4.0])
    assert nid.PeronaMalik(2).diffusivity(s2) == pytest.approx(0.5)
    assert nid.ExponentialPeronaMalik(2).diffusivity(s2) == pytest.approx(np.exp(-1))
    assert nid.AcarVogel(5).value(s2) == pytest.approx(2 * (3 - 5**0.5))
    assert EXACT_SHIFTED.diffusivity(np.array([0.59, 0.6, 1.1]) ** 2) == pytest.approx([0, 1, 0.5])


@given(
    gaps=st.lists(st.floats(0.2, 3), min_size=2, max_size=8), unit=st.sampled_from([1e-4, 1, 1e4])
)
def test_designed_flux_is_positive_and_falls_only_on_its_intervals(gaps, unit):
    ends = unit * np.cumsum(gaps[: len(gaps) // 2 * 2])
    penalty = nid.DesignedFlux(ends.reshape(-1, 2).tolist())
    knots = np.r_[0, ends, 5 * ends[-1]]
    for k, (start, stop) in enumerate(zip(knots, knots[1:])):
        flux = penalty.flux(np.linspace(start, stop, 30))
        assert np.all(np.diff(flux) * (-1) ** k > 0)
        assert np.all(flux[1:] > 0)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: nid.DesignedFlux([(1, 3), (2, 4)]), "overlap"),
        (lambda: nid.DesignedFlux([(1, 2)], drop=1.2), "negative"),
        (lambda: nid.DesignedFlux([(2, 1)]), "end after"),
        (lambda: nid.PeronaMalik(0), "threshold must be positive"),
        (lambda: nid.AcarVogel(float("nan")), "epsilon must be finite"),
        (lambda: nid.NID.from_levels(square(8), [1, 1], 1), "two different"),
    ],
)
def test_bad_parameters_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.parametrize("threshold", [1e-5, 1.0, 1e5])
def test_value_is_integrated_from_a_diffusivity(threshold):
    known = nid.PeronaMalik(threshold)
    s2 = np.append(0, (threshold * np.geomspace(1e-4, 1e4, 50)) ** 2)
    assert nid.Penalty.from_diffusivity(known.diffusivity).value(s2) == pytest.approx(
        known.value(s2), rel=1e-10
    )


@pytest.mark.parametrize("construction", ["perona-malik", "shifted", "designed"])
@pytest.mark.parametrize("sigma", [0, 0.1])
def test_levels_give_backward_diffusion_at_their_edges(construction, sigma):
    space = square(64, "float64")
    functional = nid.NID.from_levels(
        space, [0, 0.2, 1], 3.0, construction=construction, sigma=sigma
    )
    step = space.element(np.broadcast_to(space.meshgrid[0] > 0, space.shape) * 1.0)
    edges = nid.SmoothedGradient(space, sigma)(step)[0].data.max() * np.array([0.2, 0.8, 1])

    def flux(s):
        return sum(w * p.flux(s) for p, w in zip(functional.penalties, functional.weights))

    assert np.all(flux(1.01 * edges) < flux(0.99 * edges))
    assert flux(np.linspace(0, edges[-1], 5000)).max() == pytest.approx(3, rel=1e-3)
