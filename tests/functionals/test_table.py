"""Tables against the formulas that they were sampled from."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

import odl_nid as nid
from odl_nid.functionals._kernels.penalty_sum import Curve
from odl_nid.functionals._kernels.penalty_table import Sampled, look_up, tabulate


def around(shift, count=20011):
    return (shift * np.linspace(0.5, 2, count)).astype("float32") ** 2


@given(shift=st.floats(1e-3, 1e3), onset=st.sampled_from([0, 0.01, 0.25, 1]))
def test_a_sum_with_kinks_and_jumps_agrees_with_its_formulas(shift, onset):
    terms = [
        (nid.ShiftedPeronaMalik(0.1 * shift, shift, onset), 1.0),
        (nid.Huber(1.3 * shift), 0.2),
        (nid.PeronaMalik(shift), 0.5),
    ]
    curve, s2 = Curve([(Sampled(p), w) for p, w in terms], True), around(shift)
    value = sum(w * p.value(s2.astype(float)).sum() for p, w in terms)
    slopes = sum(w * p.diffusivity(s2.astype(float)) for p, w in terms)
    assert curve.total(s2) == pytest.approx(value, rel=2e-6)
    assert np.allclose(curve.differentiate(s2), slopes, rtol=0, atol=5e-6)


@pytest.mark.parametrize("onset", [0.25, 0], ids=["kink", "jump"])
def test_only_a_sliver_of_a_rough_bin_needs_the_formula(onset):
    table = tabulate([(Sampled(nid.ShiftedPeronaMalik(1.0, 7.3, onset)), 1.0)])
    # A whole bin holds about 400 of these cells.
    assert max(look_up(half, around(7.3), False)[1].size for half in table) <= 20


def test_a_penalty_serves_in_sums_that_split_different_bins():
    shared, s2 = Sampled(nid.Huber(0.7)), around(1.0)
    for other in nid.Huber(1.1), nid.Huber(1.7):
        slopes = Curve([(shared, 1.0), (Sampled(other), 1.0)], True).differentiate(s2.copy())
        assert np.allclose(slopes, shared.penalty.diffusivity(s2) + other.diffusivity(s2))


def test_magnitudes_beyond_the_table_are_left_to_the_formula():
    table = tabulate([(Sampled(nid.Huber(0.7)), 1.0)])
    s2 = np.tile(np.float32([1, np.inf, np.nan, -np.nan]), 5)
    assert np.array_equal(look_up(table[0], s2, False)[1], np.flatnonzero(s2 != 1))
