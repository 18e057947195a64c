import numpy as np
import odl
import pytest
from helpers import PENALTIES, ct_problem, least_squares, name, random_element, relative, square
from hypothesis import given, strategies as st

import odl_nid as nid

GRIDS = {
    "1-D": odl.uniform_discr(0, 9, 11),
    "2-D": odl.uniform_discr([0, 0], [4, 24], [8, 12]),
    "3-D": odl.uniform_discr([0, 0, 0], [4, 10, 9], [4, 5, 6]),
    "slab": odl.uniform_discr([0, 0, 0], [4, 10, 9], [4, 7, 2]),
    "colour": odl.uniform_discr([0, 0], [9, 9], [5, 6]) ** 3,
    "nodes": odl.uniform_discr([0, 0], [9, 9], [5, 6], nodes_on_bdry=True),
}


def assert_gradient_matches(functional, rng):
    x, way = (random_element(functional.domain, rng) for _ in range(2))
    slope = (functional(x + 1e-6 * way) - functional(x - 1e-6 * way)) / 2e-6
    assert functional.gradient(x).inner(way) == pytest.approx(slope, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("stencil", ["forward", "symmetric"])
@pytest.mark.parametrize("sigma", [0, 0.8])
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("penalty", PENALTIES, ids=name)
def test_gradient_matches_finite_differences(penalty, grid, sigma, stencil, rng):
    assert_gradient_matches(nid.NID(GRIDS[grid], penalty, 0.7, sigma, stencil=stencil), rng)


@pytest.mark.parametrize("grid", GRIDS)
def test_gradients_of_guided_tv_and_levels(grid, rng):
    space = GRIDS[grid]
    assert_gradient_matches(
        nid.GuidedTV(space, random_element(space, rng), 0.7, threshold=0.1), rng
    )
    assert_gradient_matches(nid.MaterialLevels(space, [-1, 0, 0.3], 0.7), rng)


@pytest.mark.parametrize("grid", ["1-D", "2-D", "3-D", "slab", "nodes"])
def test_value_is_the_formula(grid, rng):
    space, weights, sigmas = GRIDS[grid], [1, 2, 3], [0, 0.9, 0]
    x, expected = random_element(space, rng), 0
    for penalty, weight, sigma in zip(PENALTIES, weights, sigmas):
        s2 = sum(part.data**2 for part in nid.SmoothedGradient(space, sigma)(x))
        expected += weight / 2 * space.element(penalty.value(s2)).inner(space.one())
    assert nid.NID(space, PENALTIES[:3], weights, sigmas)(x) == pytest.approx(expected)


def test_channels_share_one_magnitude():
    line = odl.uniform_discr(0, 2, 2)
    assert nid.TotalVariation(line**2, epsilon=1e-20)([[0, 3], [0, 4]]) == pytest.approx(5)


def test_symmetric_stencil_ignores_mirroring(rng):
    tv, x = nid.TotalVariation(GRIDS["2-D"], stencil="symmetric"), rng.random((8, 12))
    assert tv(x[::-1].copy()) == pytest.approx(tv(x))


@pytest.mark.parametrize("penalty", [*PENALTIES, nid.ShiftedPeronaMalik(0.5, 0.6, 0)], ids=name)
@pytest.mark.parametrize("weight", [1e-12, 1e12])
def test_float32_tables_agree_with_the_formulas(penalty, weight, rng):
    x = (rng.standard_normal((301, 263)) * np.geomspace(1e-7, 1, 263)).astype("float32")
    x[:20] = 0
    single, double = (
        nid.NID(odl.uniform_discr([0, 0], [30, 30], x.shape, dtype=t), penalty, weight)
        for t in ("float32", "float64")
    )
    assert single(x) == pytest.approx(double(x.astype(float)), rel=1e-6)
    assert relative(single.gradient(x), double.gradient(x.astype(float))) < 1e-5


def test_nan_is_not_hidden_by_the_table():
    x = np.zeros((100, 100), "float32")
    x[5, 5] = np.nan
    assert np.isnan(nid.TotalVariation(square(100))(x))


@given(seed=st.integers(0, 1000), scale=st.floats(1e-3, 3))
def test_grad_lipschitz_is_a_bound(seed, scale):
    rng, space = np.random.default_rng(seed), GRIDS["2-D"]
    x, y = scale * random_element(space, rng), scale * random_element(space, rng)
    edges = nid.NID(space, PENALTIES)
    adaptive = nid.AdaptiveNID(nid.TotalVariation(space), edges, 0.1, 5.0).at(0)
    for f in (
        edges,
        adaptive,
        nid.GuidedTV(space, y, threshold=1),
        nid.MaterialLevels(space, [0, 1]),
    ):
        assert (f.gradient(x) - f.gradient(y)).norm() <= f.grad_lipschitz * (x - y).norm()


def test_guided_tv_is_tv_without_edges_and_cheap_across_them():
    space = square(40, "float64")
    x, y = np.broadcast_arrays(*space.meshgrid)
    flat = nid.GuidedTV(space, space.zero(), epsilon=1e-12, threshold=1)
    assert flat(3 * x + 4 * y) == pytest.approx(5 * (2 * 39 / 40) ** 2)
    guided = nid.GuidedTV(space, 100 * (x + y), epsilon=1e-12, threshold=1)
    assert guided(x + y) < 0.1 * flat(x + y)
    assert guided(x - y) == pytest.approx(flat(x - y), rel=0.02)


def test_levels_are_the_minima_of_a_concave_bump():
    levels = nid.MaterialLevels(odl.uniform_discr(0, 1, 1), [0, 1, 3], rounding=1e-6)
    assert [levels([v]) for v in (0, 1, 3, 0.5, 2, 4)] == pytest.approx(
        [0, 0, 0, 0.25, 0.5, 1], abs=1e-5
    )


def test_odls_own_solvers_accept_our_functionals():
    operator, data, _ = ct_problem(12, 10, dtype="float64")
    objective = least_squares(operator, data) + 2 * nid.TotalVariation(operator.domain, 1e-3, 1.0)
    x = operator.domain.zero()
    search = odl.solvers.BacktrackingLineSearch(objective)
    # Few iterations, because ODL's search raises once the decrease is lost in rounding.
    odl.solvers.bfgs_method(objective, x, line_search=search, maxiter=24)
    assert relative(x, nid.LBFGSSolver(objective).solve().x) < 1e-3


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="weight must not be negative"):
        nid.NID(square(4), PENALTIES[0], -1)
    with pytest.raises(ValueError, match="2 penalties but 3"):
        nid.NID(square(4), PENALTIES[:2], [1, 2, 3])
    with pytest.raises(TypeError, match="Penalty instance"):
        nid.NID(square(4), nid.PeronaMalik)
