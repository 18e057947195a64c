import warnings

import numpy as np
import odl
import pytest
from helpers import Counted, ct_problem, least_squares, random_element, relative
from odl.applications import tomo
from odl.functionals import L2NormSquared, simple_functional
from scipy.optimize import lsq_linear

import odl_nid as nid

SOLVERS = [nid.BBWolfeSolver, nid.ArmijoSolver, nid.LBFGSSolver]
every_solver = pytest.mark.parametrize("solver", SOLVERS)


def problem(dtype="float64"):
    operator, data, _ = ct_problem(16, 12, dtype=dtype)
    return operator, data, nid.TotalVariation(operator.domain, 2e-3, 0.5)


def opaque(functional):
    return simple_functional(
        functional.domain, fcall=lambda x: functional(x), grad=lambda x: functional.gradient(x)
    )


@every_solver
@pytest.mark.parametrize("bounds", [None, (0, None), (-0.1, np.linspace(0, 0.3, 8))])
def test_least_squares_agrees_with_scipy(solver, bounds, rng):
    matrix, target = rng.standard_normal((20, 8)), rng.standard_normal(20)
    operator = odl.MatrixOperator(matrix)
    result = solver(least_squares(operator, target), bounds).solve(tol=1e-10)
    low, high = bounds or (-np.inf, None)
    assert result.converged
    assert (
        relative(
            result.x,
            lsq_linear(matrix, target, (low, np.inf if high is None else high), method="bvls").x,
        )
        < 1e-6
    )


def test_rosenbrock():
    rosenbrock = odl.functionals.RosenbrockFunctional(odl.rn(2))
    assert nid.LBFGSSolver(rosenbrock).solve([-1.2, 1], tol=1e-10).x.data == pytest.approx(
        [1, 1], abs=1e-6
    )


@every_solver
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_an_iteration_costs_one_projection_each_way(solver, bounds):
    operator, data, tv = problem()
    counted = Counted(operator)
    adaptive = nid.AdaptiveNID(
        tv, nid.NID(tv.domain, nid.PeronaMalik(1), 1e-3), nid.Sigmoid(1, 0.2, 10, 3)
    )
    result = solver(least_squares(counted, data) + adaptive, bounds, first_step=20).solve(
        max_iter=25
    )
    assert sum(step.evaluations for step in result.history) > 25
    assert counted.calls == {"forward": 26, "back": 26}


def test_a_fit_inside_a_schedule_is_projected_once():
    operator, data, tv = problem()
    fit = least_squares(counted := Counted(operator), data)
    nid.LBFGSSolver(nid.ScheduledFunctional(tv.domain, lambda n: fit + 0.9**n * tv)).solve(
        max_iter=10
    )
    assert counted.calls == {"forward": 11, "back": 11}


@every_solver
@pytest.mark.parametrize("start", [0, 1e4])
def test_kept_projections_do_not_drift_in_float32(solver, start):
    operator, data, tv = problem("float32")
    objective = least_squares(operator, data) + tv
    result = solver(objective).solve(start * tv.domain.one(), 1500, tol=0)
    assert result.history[-1].value == pytest.approx(objective(result.x), rel=1e-5)


@every_solver
def test_every_way_to_write_an_objective_is_read_rightly(solver, rng):
    operator, data, tv = problem()
    space, squares = tv.domain, L2NormSquared(operator.range)
    gain, shift = 1 + 0.1 * random_element(operator.range, rng), 0.1 * random_element(space, rng)
    for objective in (
        squares * (operator - data) + tv.translated(shift) * 2.0 + 3.0,
        (squares * gain).translated(data) * operator + tv * (1 + shift),
        squares.translated(data) * (gain @ (2.0 * operator)) + tv * odl.PowerOperator(space, 2),
        (least_squares(operator, data) * (1 + shift)).translated(shift)
        + L2NormSquared(space**2) * nid.SmoothedGradient(space) * 0.01,
    ):
        result = solver(objective).solve(max_iter=5)
        assert result.history[-1].value == pytest.approx(objective(result.x))
        assert result.history[-1].gradient_norm == pytest.approx(
            objective.gradient(result.x).norm()
        )


@every_solver
def test_an_unrecognised_term_gives_the_same_answer(solver):
    operator, data, tv = problem()
    objective = least_squares(operator, data) + tv
    assert (
        relative(*(solver(each).solve(max_iter=3000).x for each in (opaque(objective), objective)))
        < 1e-4
    )


@every_solver
@pytest.mark.parametrize("dtype, tolerance", [("float32", 1e-3), ("float64", 1e-9)])
def test_scale_does_not_matter_and_a_minimiser_stops_at_once(solver, dtype, tolerance):
    operator, data, tv = problem(dtype)
    objective = least_squares(operator, data) + tv
    expected = solver(objective).solve(max_iter=12).x
    for factor in (1e-8, 1e8):
        assert relative(solver(factor * objective).solve(max_iter=12).x, expected) < tolerance
    first = nid.LBFGSSolver(objective).solve(max_iter=2000)
    again = solver(objective).solve(first.x)
    assert first.converged and again.converged
    assert again.iterations == 0


@every_solver
def test_rejected_trials_advance_neither_count_nor_schedule(solver):
    operator, data, tv = problem()
    seen, iterates, start = [], [], tv.domain.zero()
    scheduled = nid.ScheduledFunctional(tv.domain, lambda n: seen.append(n) or tv)
    result = solver(least_squares(operator, data) + scheduled, first_step=1e9).solve(
        start, 2, callback=iterates.append
    )
    assert (result.iterations, result.status, seen) == (2, "max_iter", [0, 1, 2])
    assert result.history[0].evaluations > 2
    assert iterates[0] != iterates[1] == result.x
    assert start == tv.domain.zero()


@every_solver
@pytest.mark.parametrize("hide", [lambda f: f, opaque])
def test_no_convergence_before_a_late_schedule_moves(solver, hide):
    space = odl.rn(3)
    scheduled = nid.ScheduledFunctional(
        space, lambda n: L2NormSquared(space).translated([n >= 30] * np.ones(3))
    )
    result = solver(hide(scheduled)).solve(max_iter=100)
    assert result.converged and 30 < result.iterations < 40
    assert result.x.data == pytest.approx(1)


def test_a_built_in_schedule_is_known_to_move_beyond_the_limit():
    space = odl.rn(3)
    late = nid.ScheduledFunctional.weighted(L2NormSquared(space), nid.Sigmoid(1, 2, 5000, 1))
    assert nid.LBFGSSolver(late).solve(max_iter=20).status == "max_iter"


@every_solver
def test_an_inexact_adjoint_is_named_and_the_image_is_usable(solver):
    ours, data, truth = ct_problem(32, 24, dtype="float64")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        operator = tomo.RayTransform(ours.domain, ours.geometry, impl="skimage")
        data = operator(truth)
        result = solver(
            least_squares(operator, data) + nid.TotalVariation(ours.domain, 1e-3, 1)
        ).solve(max_iter=30)
    assert any("adjoint" in str(each.message) for each in caught)
    assert relative(result.x, truth) < 0.35


@every_solver
def test_failures_end_with_a_status_and_the_last_good_iterate(solver):
    space = odl.rn(2)
    uphill = simple_functional(space, fcall=lambda x: x.inner(x), grad=lambda x: -2.0 * x)
    result = solver(uphill).solve([1, 2])
    assert (result.status, result.x) == ("line_search_failed", space.element([1, 2]))
    spoilt = nid.ScheduledFunctional(
        space, lambda n: (1.0 if n < 1 else np.nan) * L2NormSquared(space)
    )
    result = solver(spoilt).solve([1, 2])
    assert result.status == "non_finite" and np.isfinite(result.x.data).all()


@every_solver
def test_a_first_step_that_is_lost_in_rounding(solver):
    objective = L2NormSquared(odl.rn(2)).translated([1, 2])
    assert solver(objective, first_step=1e-30).solve([5, 5]).x.data == pytest.approx([1, 2])


def test_armijo_survives_negative_curvature():
    space = odl.rn(1)
    wells = simple_functional(
        space,
        fcall=lambda x: float(np.cos(x.data[0])),
        grad=lambda x: space.element(-np.sin(x.data)),
    )
    result = nid.BBWolfeSolver(wells, rule="armijo", first_step=0.1).solve([0.01])
    assert np.cos(result.x.data[0]) == pytest.approx(-1)
    assert all(step.tau > 0 for step in result.history)


def test_the_papers_fixed_first_trial():
    operator, data, tv = problem()
    result = nid.ArmijoSolver(least_squares(operator, data) + tv, fixed_step=1).solve(max_iter=10)
    assert [step.step for step in result.history] == [
        0.5 ** (step.evaluations - 1) for step in result.history
    ]


def test_odl_callbacks_and_stopping():
    operator, data, tv = problem()
    solver, store = nid.LBFGSSolver(least_squares(operator, data) + tv), odl.solvers.CallbackStore()
    solver.solve(max_iter=4, callback=store, progress=True)
    assert len(store.results) == 4
    assert solver.solve(callback=lambda x: next(iter([]))).status == "stopped"


@every_solver
def test_a_checkpoint_resumes_to_the_same_iterates(solver, tmp_path):
    operator, data, tv = problem("float32")
    adaptive = nid.AdaptiveNID(
        tv, nid.NID(tv.domain, nid.PeronaMalik(1), 1e-3), nid.Sigmoid(1, 0.2, 20, 5)
    )
    objective, path = least_squares(operator, data) + adaptive, tmp_path / "state.npz"
    unbroken = solver(objective, (0, None)).solve(max_iter=40)
    solver(objective, (0, None)).solve(max_iter=17, checkpoint=path)
    steps = []
    resumed = solver(objective, (0, None)).solve(
        max_iter=40, checkpoint=path, callback=steps.append
    )
    assert (len(steps), resumed.x, resumed.history) == (23, unbroken.x, unbroken.history)
    with pytest.raises(ValueError, match="another solve"):
        solver(2 * objective, (0, None)).solve(checkpoint=path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="not a readable checkpoint"):
        solver(objective).solve(checkpoint=path)
