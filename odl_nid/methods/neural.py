"""The learned A-NID. Its one number is the noise that it assumes, for a sample of weight 1."""

import math
from dataclasses import replace

import numpy as np
import odl
from odl.functionals import Functional

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.functionals.network_file import shipped_weights
from odl_nid.functionals.neural import is_image, weights_for
from odl_nid.methods.base import Latitude, Method, Plan, Solution
from odl_nid.methods.trials import Trial
from odl_nid.methods.tv import MOST_IF_UNEXPLAINED, first_look
from odl_nid.model.noise.covariance import inverse_covariance, noise_spectra
from odl_nid.model.problem import Problem
from odl_nid.solvers.neural import MOST_ROUNDS, NeuralSolver
from odl_nid.solvers.normal_equations import NormalEquations
from odl_nid.solvers.result import Status

Spectra = dict[int, Array]

_WINDOW, _TRIAL_ROUNDS = 112, 2
_FACTOR, _MOST_MOVES = 2**0.5, 8
# The shares of the noise's estimate, which texture inflates, and of the grid's usual error.
_OF_NOISE, _OF_GRID = 0.88, 0.7
# Held-out errors, over the noise's estimate, from which they confirm it, and between which they
# come to hold the image's detail too.
_LEAST_OF_NOISE, _WITH_DETAIL = 0.7, (1.04, 1.11)
_FOR_TAILS = 1.1, 1.3  # the least and the largest factor
# Held-out views favour too smooth an image. So the assumed noise must predict better by these
# shares of its square to fall and to rise.
_TO_FALL, _TO_RISE = 0.03, 0.25


def _equations(problem: Problem, spectra: Spectra) -> NormalEquations:
    weigh = inverse_covariance(problem, spectra)
    return NormalEquations(problem.operator, problem.data, weigh, problem.support)


def _solver(problem: Problem, spectra: Spectra) -> NeuralSolver:
    weights = weights_for(problem.operator.domain, shipped_weights())
    return NeuralSolver(_equations(problem, spectra), weights)


def _assumed_noise(problem: Problem, first: Trial, held_out: float) -> float:
    """Return the noise to assume. ``held_out`` is the least error of a TV image's predictions."""
    plan = first.plan
    noise = math.hypot(_OF_NOISE * plan.noise, _OF_GRID * problem.model_error(plan.contrast))
    if _LEAST_OF_NOISE * plan.noise < held_out < _WITH_DETAIL[1] * plan.noise:
        # The held-out errors are mostly the noise itself. Its tails would pass for pores.
        kurtosis = float(np.mean((first.errors / first.error) ** 2))
        with_tails = held_out * np.clip(_FOR_TAILS[0] + (kurtosis - 3) / 4, *_FOR_TAILS)
        return float(np.interp(held_out / plan.noise, _WITH_DETAIL, (with_tails, noise)))
    if plan.place:  # A search would take the model's error for noise, and trade all detail for it.
        return min(MOST_IF_UNEXPLAINED * noise, held_out)
    # No image predicts held-out samples better than the noise allows.
    return _best_noise(problem, first, min(noise, held_out) or noise)


def _best_noise(problem: Problem, first: Trial, noise: float) -> float:
    """Move the assumed noise while that clearly predicts better, in a busy window."""
    part = first.in_window(_WINDOW)
    fold, training = part.folds[0], part.solutions[0].problem
    spectra = {}
    for axis, power in noise_spectra(problem, first.plan.noise).items():
        frequencies = np.linspace(0, 1, training.samples.shape[axis])
        spectra[axis] = np.interp(frequencies, np.linspace(0, 1, len(power)), power)
    solver = _solver(training, spectra)

    def trial(noise: float) -> Trial:
        iterate = solver.start()
        for _ in range(_TRIAL_ROUNDS):
            iterate = solver.round(iterate, noise, (training.low, training.high))
        solution = Solution(training, solver.image(iterate))
        return Trial.scored(first.plan, [fold], [solution], first.effort)

    best, moves = trial(noise), [(1 / _FACTOR, _TO_FALL), (_FACTOR, _TO_RISE)]
    if problem.has_views and best.error > (2 * noise) ** 2:
        moves = moves[1:]  # With few views, less only follows the model's errors sooner.
    for _ in range(_MOST_MOVES):
        for factor, least in moves:
            if best.error < (1 + least) * (noise * factor / _FACTOR) ** 2 / _OF_NOISE**2:
                continue  # It could not gain that much.
            moved = trial(noise * factor)
            if moved.error < best.error - least * noise**2 and moved.clearly_beats(best, 2):
                best, noise, moves = moved, noise * factor, [(factor, least)]
                break
        else:
            break
    return noise


class Neural(Method):
    name, iterations = "neural", MOST_ROUNDS // 2
    names = weights = ("assumed_noise",)

    def suits(self, problem: Problem) -> bool:
        return is_image(problem.operator.domain) and bool(problem.seen_cells.all())

    def choose(self, problem: Problem, stated: Plan, latitude: Latitude) -> Plan:
        problem = problem.few_rows()
        latitude = first_look(problem, stated, latitude)
        first, least_error = latitude.first, (latitude.tv or latitude.first).error
        noise = _assumed_noise(problem, first, math.sqrt(least_error))
        return replace(first.plan, method=self, parameters={"assumed_noise": noise})

    def cautious(self, plan: Plan, problem: Problem) -> Plan:
        """It assumes the noise that would pull on a cell as hard as the plan's TV does."""
        noise = plan.tv_weight / problem.side / problem.noise_pull(1.0)
        return replace(plan, method=self, parameters={"assumed_noise": max(noise, plan.noise)})

    def solve(
        self, problem: Problem, plan: Plan, progress: Progress, near: Array | None = None
    ) -> Solution:
        spectra = noise_spectra(problem, plan.noise)
        problem = plan.bounded(problem).remodelled(plan.fine, plan.rays_per_bin)
        solver = _solver(problem, spectra)
        return self._settled(problem, plan, progress, (solver, spectra, solver.start()))

    def resume(self, solution: Solution, plan: Plan, progress: Progress) -> Solution:
        solver, spectra, _ = solution.state
        solver.equations = _equations(solution.problem, spectra)
        return self._settled(solution.problem, plan, progress, solution.state)

    def _settled(self, problem: Problem, plan: Plan, progress: Progress, state: tuple) -> Solution:
        solver, spectra, iterate = state
        noise, bounds = plan.parameters["assumed_noise"], (problem.low, problem.high)
        iterate = solver.settle(iterate, noise, bounds, progress.advance)
        status = Status.CONVERGED if iterate.is_settled else Status.MAX_ITER
        x, error = problem.clipped(solver.image(iterate)), solver.error(iterate)
        return Solution(problem, x, status, error=error, state=(solver, spectra, iterate))

    def final_term(self, solution: Solution, plan: Plan) -> Functional:
        """Return a quadratic term that holds the image as firmly as its expected error says."""
        problem, x = solution.problem, solution.problem.domain.element(solution.x)
        assert solution.error is not None
        variance = float(np.mean(np.square(solution.error), dtype=float)) or 1.0
        volumes = np.mean(problem.samples.weights) / np.mean(problem.domain.weights)
        hold = float(plan.parameters["assumed_noise"] ** 2 / variance * volumes) or 1.0
        centre = x + problem.fit().gradient(x) / hold
        return hold / 2 * odl.functionals.L2NormSquared(x.space).translated(centre)

    def for_fewer_views(self, plan: Plan, share: float) -> Plan:
        """The noise of a sample stays as it is."""
        return plan
