"""Tuned results can be had again, in any unit, and sums and weighted terms behave."""

import numpy as np
import odl
import pytest
from helpers import relative
from odl.applications import tomo

import odl_nid as nid
from odl_nid.metrics import psnr, ssim

A, G, TRUTH = nid.phantoms.paper_problem(size=24)
X = A.domain


def fit(operator, data):
    return 0.5 * odl.functionals.L2NormSquared(operator.range).translated(data) * operator


def perona_malik(weight, threshold):
    return nid.NID(X, nid.PeronaMalik(threshold), weight)


def adaptive(weight, threshold):
    omega = nid.Sigmoid(1, 0.2, midpoint=60, width=10)
    return nid.AdaptiveNID(nid.TotalVariation(X, 1e-4), perona_malik(weight, threshold), omega)


@pytest.mark.slow
@pytest.mark.parametrize("build", [perona_malik, adaptive])
def test_a_fresh_solve_gives_the_tuned_image(build):
    tuned = nid.tune(A, G, build, {"weight": 3e-4, "threshold": 1.0}, max_solves=14)
    solver = nid.LBFGSSolver(fit(A, G) + build(**tuned.parameters), tuned.bounds)
    assert psnr(solver.solve(tuned.x0).x, TRUTH) == pytest.approx(psnr(tuned.x, TRUTH), abs=0.2)


def test_a_range_holds_and_a_failing_trial_costs_only_itself():
    tried = []

    def build(weight):
        tried.append(weight)
        if 2e-5 < weight < 4e-5:
            raise ValueError("not here")
        return nid.TotalVariation(X, weight)

    tuned = nid.tune(A, G, build, {"weight": 0}, ranges={"weight": (0, 2e-4)}, truth=TRUTH)
    assert min(tried) >= 0 and max(tried) <= 2e-4 and tuned.parameters["weight"] > 0


@pytest.mark.slow
def test_the_tuned_image_does_not_hang_on_units():
    scores = []
    for length, value in (0.03, 1), (30, 1), (30, 1000):
        space = odl.uniform_discr([-length] * 2, [length] * 2, X.shape, dtype="float32")
        operator = nid.ray_transform(space, tomo.parallel_beam_geometry(space, 20))
        truth = space.element(value * TRUTH.data)
        exact = operator(truth)
        data = exact + 0.02 * exact.data.max().item() * odl.phantom.white_noise(exact.space, seed=1)
        start = {"weight": 1e-4 * value * length**2}
        tuned = nid.tune(
            operator, data, lambda weight, s=space: nid.TotalVariation(s, weight), start
        )
        scores.append(psnr(tuned.x, truth))
    assert np.ptp(scores) < 0.2


def test_the_metrics_take_their_range_from_the_truth():
    noisy = TRUTH + odl.phantom.white_noise(X, 0, 0.1, 0)
    for metric in psnr, ssim:
        assert metric(0.02 * noisy, 0.02 * TRUTH) == pytest.approx(metric(noisy, TRUTH), rel=1e-4)


def test_a_weight_for_each_cell(rng):
    space = odl.uniform_discr([0, 0], [7, 5], [7, 5])
    x, weight = rng.random(space.shape), rng.random(space.shape)
    squares = sum(np.diff(x, axis=k, append=x.take([-1], k)) ** 2 for k in (0, 1))
    term = nid.TotalVariation(space, weight, 0.01)
    assert term(x) == pytest.approx(np.sum(weight * (np.sqrt(0.01 + squares) - 0.1)))
    way = 1e-6 * space.element(rng.normal(size=space.shape))
    slope = (term(x + way.data) - term(x - way.data)) / 2
    assert term.gradient(x).inner(way) == pytest.approx(slope, rel=1e-5)


def test_the_proximal_of_a_sum_with_bounds_is_its_minimiser(rng):
    space = odl.uniform_discr([0, 0], [9, 9], [9, 9])
    y = space.element(rng.normal(0.3, 0.5, space.shape))
    terms = nid.TotalVariation(space, 0.2, 0.01) + 0.5 * nid.NID(space, nid.Huber(0.3))
    found = (terms + odl.functionals.IndicatorBox(space, 0, 0.6)).proximal(0.7)(y)
    objective = fit(odl.IdentityOperator(space), y) + 0.7 * terms
    assert relative(found, nid.LBFGSSolver(objective, (0, 0.6)).solve(tol=1e-10).x) < 1e-5


def test_a_solve_stops_when_it_is_told():
    seen = []
    solver = nid.LBFGSSolver(fit(A, G) + nid.TotalVariation(X, 1e-4))
    result = solver.solve(stop=lambda x, _: seen.append(x) or len(seen) == 3)
    assert (result.status, result.iterations, result.x) == ("stopped", 3, seen[-1])


def test_poissons_functional_has_the_gradient_of_kullback_and_leibler(rng):
    space = odl.uniform_discr(0, 1, 30)
    counts, mean = space.element(rng.poisson(9, 30)), space.element(rng.uniform(5, 12, 30))
    gradient = nid.noise.Poisson().functional(space, counts).gradient(mean)
    assert gradient.data == pytest.approx(1 - counts.data / mean.data, abs=1e-5)
