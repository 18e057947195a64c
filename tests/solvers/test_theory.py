"""The paper's theorems, on small problems."""

import numpy as np
import pytest
from helpers import PENALTIES, ct_problem, least_squares, name, random_element
from odl.functionals import L2NormSquared

import odl_nid as nid

OPERATOR, DATA, TRUTH = ct_problem(12, 16, dtype="float64")
SPACE = OPERATOR.domain


def objective(data, weight=2e-3, penalty=PENALTIES[0]):
    return (
        least_squares(OPERATOR, data)
        + nid.NID(SPACE, penalty, weight, 0.1)
        + weight * L2NormSquared(SPACE)
    )


@pytest.mark.slow
@pytest.mark.parametrize("penalty", PENALTIES, ids=name)
@pytest.mark.parametrize("first_step", [None, 1e-6, 1e6])
def test_every_step_of_algorithm_1_meets_both_wolfe_conditions(penalty, first_step):
    total, xs = objective(DATA, penalty=penalty), [SPACE.zero()]
    result = nid.BBWolfeSolver(total, decrease=0.1, curvature=0.5, first_step=first_step).solve(
        max_iter=25, callback=xs.append
    )
    vs = [total.gradient(x) for x in xs]
    assert result.iterations == 25
    for n, step in enumerate(result.history):
        assert (xs[n + 1] - xs[n] + step.step * vs[n]).norm() < 1e-10
        assert total(xs[n + 1]) <= total(xs[n]) - 0.1 * step.step * vs[n].norm() ** 2 + 1e-14
        assert vs[n + 1].inner(vs[n]) <= 0.5 * vs[n].norm() ** 2
        if n:
            change = vs[n] - vs[n - 1]
            assert (
                0
                < step.tau
                == pytest.approx((xs[n] - xs[n - 1]).inner(change) / change.inner(change))
            )


def test_values_decrease_and_the_gradient_vanishes():
    result = nid.BBWolfeSolver(objective(DATA)).solve(max_iter=5000, tol=1e-8)
    assert np.all(np.diff([step.value for step in result.history]) < 0)
    assert (
        objective(DATA).gradient(result.x).norm()
        < 1e-7 * objective(DATA).gradient(SPACE.zero()).norm()
    )


@pytest.mark.slow
def test_solutions_change_little_when_the_data_do(rng):
    push, x = (
        random_element(OPERATOR.range, rng),
        nid.BBWolfeSolver(objective(DATA)).solve(max_iter=3000).x,
    )
    moves = [
        (nid.BBWolfeSolver(objective(DATA + size * push)).solve(max_iter=3000).x - x).norm()
        for size in (1e-2, 1e-3, 1e-4)
    ]
    assert moves[2] < moves[1] / 5 < moves[0] / 25


def test_the_error_vanishes_with_noise_and_weights(rng):
    push = random_element(OPERATOR.range, rng)
    errors = [
        (
            nid.LBFGSSolver(objective(OPERATOR(TRUTH) + size * push, size / 10))
            .solve(max_iter=2000)
            .x
            - TRUTH
        ).norm()
        for size in (1e-1, 1e-2, 1e-3, 1e-4)
    ]
    assert np.all(np.diff(errors) < 0) and errors[-1] < errors[0] / 10


def test_algorithm_2_descends_wherever_the_schedule_condition_holds():
    fit, xs = least_squares(OPERATOR, DATA), [SPACE.zero()]
    adaptive = nid.AdaptiveNID(
        nid.TotalVariation(SPACE, 2e-3),
        nid.NID(SPACE, PENALTIES[0], 2e-3),
        nid.Sigmoid(1, 0.2, 20, 4),
        nid.Sigmoid(1, 6, 50, 2),
    )
    history = (
        nid.ArmijoSolver(fit + adaptive, decrease=0.3)
        .solve(max_iter=90, callback=xs.append)
        .history
    )
    assert {step.schedule_ok for step in history} == {True, False}
    for n, step in enumerate(history):
        now, then = fit + adaptive.at(n), fit + adaptive.at(n + 1)
        assert step.schedule_ok == (
            then(xs[n + 1]) - now(xs[n + 1]) <= 0.3 * step.step * now.gradient(xs[n]).norm() ** 2
        )
        assert not step.schedule_ok or then(xs[n + 1]) < now(xs[n])
