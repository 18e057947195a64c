"""`tune` and `learn`, and what a researcher's own problem meets in `reconstruct`."""

import numpy as np
import odl
import pytest
from odl.applications import tomo

import odl_nid as nid
from odl_nid.metrics import psnr
from odl_nid.tuning.learn import Example, loss_and_slopes
from odl_nid.tuning.parameters import Parameters

X = odl.uniform_discr([-1, -1], [1, 1], [24, 24])
TRUTH = odl.phantom.shepp_logan(X, modified=True) + 0.1
SAME = odl.IdentityOperator(X)


def noisy(exact, level, seed=0):
    return exact + level * odl.phantom.white_noise(exact.space, seed=seed)


def scan(size, views, dtype="float32"):
    space = odl.uniform_discr([-1, -1], [1, 1], [size, size], dtype=dtype)
    operator = nid.ray_transform(space, tomo.parallel_beam_geometry(space, num_angles=views))
    return operator, odl.phantom.shepp_logan(space, modified=True)


def variation(weight, rounding=0.1):
    return nid.TotalVariation(X, weight, rounding**2)


def test_the_truths_choice_is_wieners():
    """For ½‖x − g‖² + w/2·‖x‖², the best w has a formula."""
    g, squares = noisy(TRUTH, 0.2), odl.functionals.L2NormSquared(X)
    tuned = nid.tune(
        SAME, g, lambda w: w / 2 * squares, {"w": 5.0}, truth=TRUTH, bounds=(None, None)
    )
    assert tuned.parameters["w"] == pytest.approx(g.inner(g) / g.inner(TRUTH) - 1, rel=0.1)
    assert min(trial.score for trial in tuned.trials) == pytest.approx(
        10 ** (-psnr(tuned.x, TRUTH) / 10), rel=1e-3
    )


@pytest.mark.parametrize("noise", ["gaussian", 0.05])
def test_the_data_alone_choose_nearly_as_well(noise):
    g, start = noisy(TRUTH, 0.05), {"weight": 1e-4, "rounding": 1.0}
    tuned, best = (nid.tune(SAME, g, variation, start, noise=noise, truth=t) for t in (None, TRUTH))
    assert psnr(tuned.x, TRUTH) > psnr(best.x, TRUTH) - 0.5
    assert 2 * len(tuned.trials) < tuned.solves <= 40


def test_impulses_need_their_model():
    g = noisy(TRUTH, 0.02).data
    g[np.random.default_rng(0).random(g.shape) < 0.05] += 1
    blur = nid.Blur(X, np.ones((2, 2)), boundary="reflect")
    g += blur(TRUTH).data - TRUTH.data
    plain, robust = (
        nid.tune(blur, g, variation, {"weight": 1e-3}, noise=n) for n in ("gaussian", "impulsive")
    )
    assert psnr(robust.x, TRUTH) > psnr(plain.x, TRUTH) + 2


def test_negative_images_stay_negative_and_parts_have_their_own_bounds():
    tuned = nid.tune(SAME, noisy(TRUTH - 0.5, 0.05), variation, {"weight": 1e-3}, max_solves=9)
    assert tuned.x.data.min() < -0.3
    space = odl.ProductSpace(X, odl.rn(3))
    fit = odl.functionals.L2NormSquared(space).translated(-space.one())
    for bounds in ([(0, None), (None, None)], ([0, None], None)):
        x = nid.LBFGSSolver(fit, bounds).solve().x
        assert x[0].norm() == 0 and x[1].data == pytest.approx(-1)


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(RuntimeWarning, match="weight still moved"):
        nid.tune(SAME, noisy(TRUTH, 0.1), variation, {"weight": 1e-5}, truth=TRUTH, max_solves=6)


def test_bad_builders_are_refused():
    with pytest.raises(TypeError, match="function from the parameters"):
        nid.tune(SAME, TRUTH, variation(1.0), {"weight": 1})
    with pytest.raises(ValueError, match="start of weight"):
        nid.tune(SAME, TRUTH, variation, {"weight": np.nan})
    with pytest.raises(ValueError, match="the images are in"):
        nid.learn(lambda w: nid.TotalVariation(X**2, w), [(SAME, TRUTH, TRUTH)], {"w": 1})


def spline(fluxes, shift=0.0):
    term = nid.NID(X, nid.SplinePenalty([0.3, 1, 4], fluxes))
    return term + 0.1 * odl.functionals.L2NormSquared(X).translated(shift * X.one())


@pytest.mark.parametrize("bounds", [(None, None), (0.12, None)])
def test_the_slopes_of_learning_match_finite_differences(bounds):
    blur = nid.Blur(X, np.ones((2, 2)), boundary="reflect")
    examples = [Example.read((blur, noisy(blur(TRUTH), 0.05), TRUTH), bounds)]
    parameters = Parameters(spline, {"fluxes": [1e-3, 2e-3, 3e-3], "shift": -0.2}, X)

    def at(point):
        return loss_and_slopes(point, parameters, examples, 2000)

    differences = [(at(move)[0] - at(-move)[0]) / 2e-3 for move in 1e-3 * np.eye(4)]
    assert at(np.zeros(4))[1] == pytest.approx(differences, rel=0.02, abs=1e-4)


def test_learning_finds_the_weight_that_a_search_does():
    g = noisy(TRUTH, 0.05)
    learned = nid.learn(variation, [(SAME, g, TRUTH)], {"weight": 1e-4})
    tuned = nid.tune(SAME, g, variation, {"weight": 1e-3}, truth=TRUTH)
    assert learned["weight"] == pytest.approx(tuned.parameters["weight"], rel=0.1)


def test_exact_data_give_an_exact_image():
    A, truth = scan(32, 30)
    result = nid.reconstruct(A, noisy(A(truth), 1e-4), method="tv")
    assert psnr(result.x, truth) > 65 and result.noise == nid.noise.Gaussian()
    known = nid.reconstruct(A, noisy(A(truth), 1e-4), method="tv", noise=1e-4)
    assert psnr(known.x, truth) > 65 and known.choices["noise"] == 1e-4


def test_total_variation_of_ones_own_is_as_good_as_by_name():
    A, g, truth = nid.phantoms.paper_problem(size=40, analytic=True)
    methods = "tv", nid.AcarVogel(1.0), 3 * nid.TotalVariation(A.domain, 0.1)
    by_name, *own = (psnr(nid.reconstruct(A, g, method=each).x, truth) for each in methods)
    assert min(own) > by_name - 0.1


def test_the_default_bound_spares_a_field_on_a_nested_space():
    gradient, (x, y) = nid.SmoothedGradient(X), X.meshgrid
    space = odl.ProductSpace(X, gradient.range)
    u, v = odl.ComponentProjection(space, 0), odl.ComponentProjection(space, 1)
    term = nid.TotalVariation(space, operator=gradient * u - v)
    term += nid.TotalVariation(space, 0.3, operator=nid.SymmetrisedGradient(gradient.range) * v)
    g = noisy(X.element(1.2 - 0.5 * x - 0.5 * y), 0.03)
    tuned = nid.tune(u, g, lambda weight: weight * term, {"weight": 0.01}, max_solves=7)
    choices = {"method": "own", "tv_weight": 3e-3, "contrast": 1, "nonnegative": True}
    choices |= {"own_weight": 0.01, "zeta": 1, "tv_left": 0}
    for result in (tuned, nid.reconstruct(u, g, method=term, choices=choices)):
        assert np.median(result.x[1][0].data) == pytest.approx(-0.5, abs=0.15)


def test_a_faint_channel_counts_as_much_as_a_bright_one():
    sizes = np.array([1, 0.01])[:, None, None]
    truth = np.pad(np.ones((10, 12)), [(7, 7), (6, 6)]) + 0.2
    g = truth + np.random.default_rng(0).normal(0, 0.05, (2, *X.shape))
    even, uneven = (
        nid.reconstruct(odl.IdentityOperator(X**2), k * g, method="tv") for k in (1, sizes)
    )
    assert uneven.noise == nid.noise.Gaussian()
    assert psnr(100 * uneven.x[1], truth) > psnr(even.x[1], truth) - 0.5


def test_complex_data_and_metrics():
    space = X.complex_space
    truth = space.element((1 + 1j) * TRUTH.data)
    g, kept = noisy(truth, 0.05), np.random.default_rng(0).random(X.shape) < 0.8
    assert nid.estimate_noise(g - truth) == pytest.approx(0.05, rel=0.15)
    weight = nid.choose_weight(
        odl.IdentityOperator(space), g, nid.TotalVariation(space), weights=kept
    )
    assert 1e-4 < weight < 1e-1
    assert psnr(truth + 0.1j, truth, peak=1) == pytest.approx(20)


def test_four_axes():
    space = odl.uniform_discr([0] * 4, [5] * 4, [5] * 4, dtype="float32")
    truth = space.element(np.pad(np.ones((3,) * 4, "float32"), 1))
    g = noisy(truth, 0.2)
    assert (
        psnr(nid.reconstruct(odl.IdentityOperator(space), g, method="tv").x, truth)
        > psnr(g, truth) + 3
    )
