"""The noise that the learned A-NID is to assume, by held-out data on a small part."""

import math
from dataclasses import replace

import numpy as np

from odl_nid._base.layout import grid_of
from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.model.holdout import Fold
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes.choosing.trials import Trial
from odl_nid.recipes.choosing.windows import busiest_window
from odl_nid.recipes.families import NEURAL
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.neural import noise_spectra, solver_for
from odl_nid.recipes.running.state import State

_SIDE = {2: 112, 3: 56}  # cells across a window
_WINDOW_SLICES = 8
_ROUNDS = 2
_FACTOR, _MOST_MOVES = 2**0.5, 8
# The shares of the noise's estimate, which texture inflates, and of the grid's usual error.
_OF_NOISE, _OF_GRID = 0.88, 0.7
_MOSTLY_NOISE = (
    0.7,
    1.1,
)  # Held-out errors of this size, over the noise's estimate, hold little else.
_FOR_TAILS = 1.3
# Held-out views favour too smooth an image. So the assumed noise must predict better by these
# shares of its square to fall and to rise, and by so many standard errors.
_TO_FALL, _TO_RISE, _CLEARLY = 0.03, 0.25, 2.0


def _small_part(first: Trial) -> Fold:
    """Return the first fold, cut to its busiest window if the operator allows that."""
    fold, state = first.folds[0], first.states[0]
    kind, shape = kind_of(state.problem), grid_of(state.problem.operator.domain).shape
    if not kind.window_axes:
        return replace(fold, training=state.problem)
    slices = _WINDOW_SLICES + kind.reach if kind.window_axes == 3 else math.inf
    most = _SIDE[len(shape)], _SIDE[len(shape)], slices
    window = tuple(int(min(pair)) for pair in zip(shape, most))
    cells = busiest_window(state.x.reshape(-1, *shape).mean(axis=0), window)
    part = fold.part(*kind.window(cells, state.x, state.residual))
    return part if part.places.size else replace(fold, training=state.problem)


def is_limited_by_grid(problem: LinearProblem, plan: Plan) -> bool:
    """Tell whether the errors of a grid's own cells are about as large as the noise."""
    return kind_of(problem).model_error(plan.contrast) > _OF_GRID * plan.noise


def _spectra_for(part: LinearProblem, whole: LinearProblem, noise: float) -> dict[int, Array]:
    """Return the spectra of a problem's noise, at the frequencies of a part of it."""
    return {
        axis: np.interp(np.linspace(0, 1, part.samples.shape[axis]), np.linspace(0, 1, len(e)), e)
        for axis, e in noise_spectra(whole, noise).items()
    }


def _first_noise(problem: LinearProblem, first: Trial, least_error: float) -> float:
    """Return the noise to begin with. No image predicts held-out samples better than it allows."""
    plan, held_out = first.plan, math.sqrt(least_error)
    if _MOSTLY_NOISE[0] * plan.noise < held_out < _MOSTLY_NOISE[1] * plan.noise:
        # The held-out errors are the noise itself. Its tails would pass for pores.
        kurtosis = float(np.mean((first.errors / first.error) ** 2))
        return held_out * float(np.clip(1 + (kurtosis - 3) / 4, 1, _FOR_TAILS))
    of_grid = _OF_GRID * kind_of(problem).model_error(plan.contrast)
    noise = math.hypot(_OF_NOISE * plan.noise, of_grid)
    return min(noise, held_out) or noise


def neural_plan(
    problem: LinearProblem, first: Trial, least_error: float, progress: Progress
) -> Plan:
    """Return the plan of the learned A-NID. ``first`` is a TV trial, which has settled the sign.

    The assumed noise starts at the noise's estimate, and moves while that clearly predicts better.
    """
    plan, fold = first.plan, _small_part(first)
    training = plan.bounded(fold.training)
    solver = solver_for(training, _spectra_for(training, problem, plan.noise))

    def trial(noise: float) -> Trial:
        iterate = solver.start()
        for _ in range(_ROUNDS):
            iterate = solver.round(iterate, noise, (training.low, training.high))
            progress.advance()
        x = solver.image(iterate)
        return Trial.scored(plan, [fold], [State(training, x, x[:1])])

    noise = _first_noise(problem, first, least_error)
    best, moves = trial(noise), [(1 / _FACTOR, _TO_FALL), (_FACTOR, _TO_RISE)]
    # Held-out views would take a model's error for noise, and trade all detail for it.
    for _ in range(1 if plan.place else _MOST_MOVES):
        for factor, least in moves:
            if best.error < (1 + least) * (noise * factor / _FACTOR) ** 2 / _OF_NOISE**2:
                continue  # It could not gain that much.
            moved = trial(noise * factor)
            if moved.error < best.error - least * noise**2 and moved.clearly_beats(best, _CLEARLY):
                best, noise, moves = moved, noise * factor, [(factor, least)]
                break
        else:
            break
    return replace(plan, family=NEURAL, knobs={"assumed_noise": noise})
