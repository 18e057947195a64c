"""Proximals, Hessians and complex spaces, and ODL's own solvers on our functionals."""

import numpy as np
import odl
import pytest
from helpers import ct_problem, least_squares, random_element, relative
from hypothesis import given, settings, strategies as st
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import odl_nid as nid
from odl_nid._base.layout import grid_of, to_numpy

KINDS = {
    "tv": lambda space, _: nid.TotalVariation(space, 0.7, 0.05),
    "smoothed": lambda space, _: nid.NID(
        space, [nid.AcarVogel(0.1), nid.PeronaMalik(0.8)], [1, 0.01], [0, 0.7], stencil="symmetric"
    ),
    "guided": lambda space, rng: nid.GuidedTV(space, random_element(space, rng), threshold=0.5),
    "bank": lambda space, rng: nid.FilterBank(
        space, rng.normal(size=(3, *[3, 2, 2][: grid_of(space).ndim])), nid.AcarVogel(0.3), 0.2
    ),
}


@st.composite
def cases(draw):
    shape = draw(st.lists(st.integers(2, 7), min_size=1, max_size=3))
    extent = [count * draw(st.sampled_from([0.5, 1, 2])) for count in shape]
    dtype = draw(st.sampled_from(["float64", "float64", "complex128"]))
    grid = odl.uniform_discr([0] * len(shape), extent, shape, dtype=dtype)
    space, rng = (
        draw(st.sampled_from([grid, grid**2])),
        np.random.default_rng(draw(st.integers(0, 99))),
    )
    return space, rng


@pytest.mark.parametrize("kind", KINDS)
@given(cases())
def test_hessians_match_finite_differences(kind, case):
    space, rng = case
    functional = KINDS[kind](space, rng)
    x, way = random_element(space, rng), random_element(space, rng)
    expected = (functional.gradient(x + 1e-6 * way) - functional.gradient(x - 1e-6 * way)) / 2e-6
    assert (functional.gradient.derivative(x)(way) - expected).norm() <= 1e-5 * expected.norm()
    slope = (functional(x + 1e-6 * way) - functional(x - 1e-6 * way)) / 2e-6
    assert functional.gradient(x).inner(way).real == pytest.approx(slope.real, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@given(cases(), st.floats(0.1, 3))
def test_proximals_are_optimal(kind, case, step):
    space, rng = case
    functional, x = KINDS[kind](space, rng), random_element(space, rng)
    near = functional.proximal(step)(x)
    assert (near - x + step * functional.gradient(near)).norm() <= 1e-7 * x.norm()
    dual = functional.convex_conj.proximal(step)(x)
    assert (functional.gradient((x - dual) / step) - dual).norm() <= 1e-6 * x.norm()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(40,), (12, 17), (6, 5, 7)])
def test_sharp_total_variation_matches_scikit_image(shape, rng):
    space, image = odl.uniform_discr([0] * len(shape), shape, shape), rng.random(shape)
    expected = denoise_tv_chambolle(image, 0.1, eps=0, max_num_iter=5000)
    assert relative(nid.TotalVariation(space, 0.5, 1e-14).proximal(0.2)(image), expected) < 1e-3


def test_a_step_that_loses_convexity_is_refused():
    edges = nid.NID(odl.uniform_discr(0, 8, 8), nid.PeronaMalik(1.0))
    edges.proximal(1.9)
    with pytest.raises(ValueError, match="not convex.*steps below 2"):
        edges.proximal(2.1)


def test_the_levels_have_a_hessian_and_a_proximal(rng):
    levels = nid.MaterialLevels(space := odl.uniform_discr(0, 1, 30), [0, 1, 3])
    x, way = random_element(space, rng), random_element(space, rng)
    expected = (levels.gradient(x + 1e-7 * way) - levels.gradient(x - 1e-7 * way)) / 2e-7
    assert relative(levels.gradient.derivative(x)(way), expected) < 1e-4
    near = levels.proximal(0.3)(x)
    assert relative(near + 0.3 * levels.gradient(near), x) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["pdhg", "dual", "admm", "douglas", "gradient", "newton"])
def test_odls_solvers_reach_our_minimum(solver):
    A, g, _ = ct_problem(10, 12, dtype="float64")
    tv, x, run = nid.TotalVariation(A.domain, 0.02, 0.05), A.domain.zero(), odl.solvers
    fit, zero = (
        0.5 * odl.functionals.L2NormSquared(A.range).translated(g),
        odl.functionals.ZeroFunctional(A.domain),
    )
    step = 0.95 / float(odl.power_method_opnorm(A, A.domain.one(), maxiter=30))
    if solver == "pdhg":
        run.pdhg(x, tv, fit, A, 150, tau=step, sigma=step)
    elif solver == "dual":
        both = odl.BroadcastOperator(A, odl.IdentityOperator(A.domain))
        run.pdhg(
            x, zero, odl.functionals.SeparableSum(fit, tv), both, 200, tau=4 * step, sigma=step / 5
        )
    elif solver == "admm":
        run.admm_linearized(x, tv, fit, A, 2 * step**2, 2.0, 150)
    elif solver == "douglas":
        run.douglas_rachford_pd(x, tv, [fit], [A], 200, tau=2 * step, sigma=[step])
    elif solver == "gradient":
        run.proximal_gradient(x, tv, fit * A, step**2, 400)
    else:
        objective = fit * A + tv
        run.newtons_method(objective, x, run.BacktrackingLineSearch(objective), 12, tol=1e-12)
    assert relative(x, nid.LBFGSSolver(fit * A + tv).solve(tol=1e-10).x) < 5e-3


def test_indicators_are_bounds():
    A, g, _ = ct_problem(12, 10, dtype="float64")
    smooth, kinds = least_squares(A, g) + nid.TotalVariation(A.domain, 1e-3), odl.functionals
    expected = nid.LBFGSSolver(smooth, (0, 0.6)).solve().x
    box = kinds.IndicatorBox(A.domain, -1, 0.6)
    assert (
        nid.LBFGSSolver(smooth + box + kinds.IndicatorNonnegativity(A.domain)).solve().x == expected
    )
    assert (
        nid.LBFGSSolver(smooth + box, kinds.IndicatorNonnegativity(A.domain)).solve().x == expected
    )
    with pytest.raises(ValueError, match="only bound the image itself"):
        nid.LBFGSSolver(smooth + kinds.IndicatorNonnegativity(A.range) * A)


def test_complex_values_share_one_magnitude_and_solve(rng):
    space = odl.uniform_discr([0, 0], [9, 8], [9, 8], dtype="complex128")
    real, turn = rng.random(space.shape), complex(np.exp(0.7j))
    tv, plain = nid.TotalVariation(space, 0.1), nid.TotalVariation(space.real_space, 0.1)
    assert tv(turn * real) == pytest.approx(plain(real))
    fit = least_squares(turn * odl.IdentityOperator(space), space.element(real))
    expected = to_numpy(plain.proximal(1.0)(real)) / turn
    assert np.allclose(nid.LBFGSSolver(fit + tv).solve().x.data, expected, atol=1e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(5,), (70, 61), (20, 19, 9)])
def test_the_filter_bank_is_its_formula(shape, dtype, rng):
    space = odl.uniform_discr([0] * len(shape), [1] * len(shape), shape, dtype=dtype)
    filters, weights = rng.normal(size=(10, *(5, 4)[: len(shape)])), rng.random(10).tolist()
    penalties, x = [nid.PeronaMalik(2.0), nid.Huber(1.0)] * 5, random_element(space, rng)
    expected = 0
    for taps, penalty, weight in zip(filters, penalties, weights):
        response = ndimage.correlate(x.data, taps[..., None] if len(shape) == 3 else taps)
        expected += weight * penalty.value(response**2).sum() * space.cell_volume
    bank = nid.FilterBank(space, filters, penalties, weights)
    assert bank(x) == pytest.approx(expected, rel=1e-5)
    nid.check_gradient(bank)


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
def test_the_kernel_for_perona_malik_sums_responses_of_any_size(size, rng):
    space, values = odl.uniform_discr(0, 500, 500, dtype="float32"), size * rng.normal(size=500)
    bank = nid.FilterBank(space, [[1.0]], penalty := nid.PeronaMalik(1.0))
    assert bank(space.element(values)) / penalty.value(values**2).sum() == pytest.approx(1, 1e-5)


@settings(max_examples=25)
@given(
    shape=st.lists(st.integers(2, 40), min_size=1, max_size=3),
    channels=st.integers(1, 2),
    power=st.integers(-4, 4),
    seed=st.integers(0, 99),
)
def test_the_kernel_for_perona_malik_agrees_with_float64(shape, channels, power, seed):
    rng = np.random.default_rng(seed)
    filters = rng.normal(size=(5, *rng.integers(1, 6, rng.integers(1, len(shape) + 1))))
    penalties = [nid.PeronaMalik(each) for each in rng.uniform(0.3, 3, 5)]
    values, weights = 10.0**power * rng.normal(size=(channels, *shape)), rng.random(5).tolist()
    found = []
    for dtype in ("float32", "float64"):
        space = odl.uniform_discr([0] * len(shape), shape, shape, dtype=dtype) ** channels
        bank = nid.FilterBank(space, filters, penalties, weights)
        x = space.element(list(values.astype(dtype)))
        found.append((bank(x), np.array([part.data for part in bank.gradient(x)])))
    assert found[0][0] == pytest.approx(found[1][0], rel=1e-4)
    # Large responses cancel in float32, just where the flux is steepest.
    assert relative(found[0][1], found[1][1]) < 1e-4 * max(10.0**power, 1)
