"""Total variation, which every choice and every minimisation begins with."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from odl.functionals import Functional

from odl_nid.functionals.nid import TotalVariation
from odl_nid.methods.base import Latitude, Plan, Solution
from odl_nid.methods.solving import Effort, climb, ladder, may_round, minimise
from odl_nid.methods.trials import Trial
from odl_nid.model.misfit import MISFIT_ALLOWED, located, unexplained
from odl_nid.model.problem import Problem
from odl_nid.tuning.search import lowest_octave

#: The side of the window that a large problem's numbers are chosen on.
WINDOW = 224
#: Where the model leaves much unexplained, smoothing may be this many times the first guess.
MOST_IF_UNEXPLAINED = 1.5
_CELLS_FOR_WEDGE = 256
_TRIAL = 40  # iterations
_FIRST, _FIRST_OF_LARGE = 100, 25
# The iterations of a first solve that converges quickly, and of one whose trials need them all.
_QUICK_PACE, _SLOW_PACE = 25, 80
# Offsets in measured air favour negative values slightly, and real ones do so by far.
_SIGNED_ERROR_IN_CT = 0.9
_NOISE_DOUBT = 0.9  # The true variance is taken to be at least this share of its estimate.


def total_variation(plan: Plan, problem: Problem) -> Functional:
    stencil = "symmetric" if plan.fine else "forward"
    space = problem.operator.domain
    return TotalVariation(space, plan.tv_weight, plan.epsilon(problem), stencil=stencil)


def solve_tv(start: Solution, plan: Plan, effort: Effort, limit: float = _TRIAL) -> Solution:
    return minimise(start, partial(total_variation, plan), limit, effort)


def first_tv(problem: Problem, plan: Plan, effort: Effort, limit: float) -> Solution:
    """Return the TV solution, from nothing."""
    plan, effort = replace(plan, fine=False, rays_per_bin=1), effort.times(problem.patience)
    return climb(ladder(plan.bounded(problem)), plan, effort, partial(solve_tv, limit=limit))


def first_guess(problem: Problem, plan: Plan) -> Plan:
    """Return ``plan`` with TV's weight at which it pulls on a cell as hard as the noise does."""
    noise, contrast = problem.noise(), problem.contrast(problem.rough_image())
    weight = problem.noise_pull(problem.errors(noise, contrast)) * problem.side
    if problem.grid.ndim == 2 and problem.unseen_normal():
        # A wedge is filled on coarse grids, so their errors set the weight.
        coarse = problem.reduced(_CELLS_FOR_WEDGE)
        weight = coarse.noise_pull(coarse.errors(coarse.noise(), contrast)) * coarse.side
    return replace(plan, noise=noise, contrast=contrast, tv_weight=weight)


def is_large(problem: Problem) -> bool:
    return 3 * math.prod(problem.window_shape(WINDOW)) < math.prod(problem.grid.shape)


def _with_sign(bounded: Trial, problem: Problem) -> Trial:
    """Return the trial without the bound x ≥ 0 instead, if that predicts clearly better."""
    share, plan = _SIGNED_ERROR_IN_CT if problem.has_views else 1.0, bounded.plan

    def gains(signed: Trial) -> bool:
        return signed.error < share * bounded.error and signed.clearly_beats(bounded, 2)

    if share * bounded.error <= _NOISE_DOUBT * plan.noise**2:
        return bounded  # No image predicts better than the noise allows.
    freed = [replace(e, problem=fold.training) for fold, e in zip(bounded.folds, bounded.solutions)]
    signed = bounded._replace(solutions=freed).then(solve_tv, replace(plan, nonnegative=False))
    if gains(signed):
        bounded = bounded.then(solve_tv, plan)  # The gain may have come from iterating alone.
    return signed if gains(signed) else bounded


def first_trial(problem: Problem, guess: Plan, latitude: Latitude) -> Trial:
    """Solve with the first guess. That tells the sign, the contrast and the misfit."""
    if latitude.sign and (coarse := problem.coarser()):
        rough = first_trial(coarse, replace(guess, noise=coarse.noise()), latitude)
        guess = replace(guess, nonnegative=rough.plan.nonnegative)
        latitude = latitude._replace(sign=False)
    folds, limit = problem.split(guess.noise), _FIRST
    effort = Effort(latitude.progress, may_round=may_round(problem, guess))
    if is_large(problem):
        folds, limit = folds[:1], _FIRST_OF_LARGE
    solutions = [first_tv(fold.training, guess, effort, limit) for fold in folds]
    # Later trials have set lengths, so that none gains by having iterated longer.
    pace = np.clip(len(solutions[0].history), _QUICK_PACE, _SLOW_PACE) / _SLOW_PACE
    effort = effort._replace(factor=float(pace) * problem.patience, rest=0.0)
    trial = Trial.scored(guess, folds, solutions, effort)
    trial = _with_sign(trial, problem) if latitude.sign else trial
    fitted, residual = trial.solutions[0].problem, trial.solutions[0].residual
    misfit = unexplained(fitted, residual, problem.errors(guess.noise, guess.contrast))
    place = located(fitted, residual) if problem.has_views and misfit > MISFIT_ALLOWED else None
    contrast = problem.contrast(trial.solutions[0].x)
    return trial.changed(contrast=contrast, misfit=misfit, place=place)


def best_weight(first: Trial, may_cut: bool = True) -> Trial:
    """Choose TV's weight. The images are those of the nearest weight that was tried."""
    if in_window := may_cut and is_large(first.solutions[0].problem):
        first = first.in_window(WINDOW)
    trials: dict[int, Trial] = {}

    def error(octave: int) -> float:
        start = trials[octave - np.sign(octave)] if abs(octave) > 1 else first
        trials[octave] = start.then(solve_tv, first.plan.stronger(2.0**octave))
        return trials[octave].error

    octave = lowest_octave(error)
    if in_window and round(octave) and not trials[round(octave)].clearly_beats(trials[0], 2):
        octave /= 2  # A window has few samples, and the first guess is seldom far off.
    best = trials[round(octave)]
    # Sharp edges can pass for noise, but no image predicts better than the noise allows.
    noise = min(first.plan.noise, 2 * math.sqrt(best.error))
    return best._replace(plan=replace(first.plan.stronger(2.0**octave), noise=noise))


def tv_trial(problem: Problem, guess: Plan, latitude: Latitude, may_cut: bool = True) -> Trial:
    """Return the trial of TV's best weight."""
    return latitude.tv or best_weight(
        latitude.first or first_trial(problem, guess, latitude), may_cut
    )


def first_look(problem: Problem, stated: Plan, latitude: Latitude) -> Latitude:
    """Return the latitude with a first trial, whose noise can be trusted.

    Sharp edges can pass for noise. A far weaker TV then predicts far better, and is searched for.
    """
    if latitude.first or latitude.tv:
        return latitude._replace(first=latitude.first or latitude.tv)
    first, tv = first_trial(problem, first_guess(problem, stated), latitude), None
    if problem.is_redundant and first.error <= 4 * first.plan.noise**2:
        part = first.in_window(WINDOW)
        if part.then(solve_tv, part.plan.stronger(1 / 8)).error < part.error / 2:
            tv = best_weight(first)
            first = first.changed(noise=tv.plan.noise)
    return latitude._replace(first=first, tv=tv)
