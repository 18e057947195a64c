"""The noise that the learned A-NID is to assume, by held-out data on a small part."""

import math
from dataclasses import replace

from odl_nid._base.layout import grid_of
from odl_nid._base.progress import Progress
from odl_nid.model.holdout import Fold
from odl_nid.recipes.choosing.trials import Trial
from odl_nid.recipes.choosing.windows import busiest_window
from odl_nid.recipes.families import NEURAL
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.neural import noise_spectra, solver_for
from odl_nid.recipes.running.state import State
from odl_nid.solvers.neural import Iterate

_SIDE = {2: 112, 3: 56}  # cells across a window
_WINDOW_SLICES = 8
_FIRST_ROUNDS = 2
_FACTOR, _MOST_MOVES = 2**0.5, 8
_CLEARLY = 2.0  # standard errors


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


def neural_plan(first: Trial, progress: Progress) -> Plan:
    """Return the plan of the learned A-NID. ``first`` is a TV trial, which has settled the sign.

    The assumed noise starts at the noise's estimate, and moves while that clearly predicts better.
    """
    plan, fold = first.plan, _small_part(first)
    training = plan.bounded(fold.training)
    solver = solver_for(training, noise_spectra(training, plan.noise))
    bounds = training.low, training.high

    def trial(iterate: Iterate, noise: float) -> tuple[Trial, Iterate]:
        iterate = solver.round(iterate, noise, bounds)
        progress.advance()
        x = solver.image(iterate)
        return Trial.scored(plan, [fold], [State(training, x, x[:1])]), iterate

    # No image predicts held-out samples better than their noise allows.
    noise = min(plan.noise, math.sqrt(first.error)) or plan.noise
    iterate, factors = solver.start(), [_FACTOR, 1 / _FACTOR]
    for _ in range(_FIRST_ROUNDS):
        iterate = solver.round(iterate, noise, bounds)
    # Held-out views would take a model's error for noise, and trade all detail for it.
    for _ in range(1 if plan.place else _MOST_MOVES):
        staying = trial(iterate, noise)[0]
        for factor in factors:
            moving, moved = trial(iterate, noise * factor)
            if moving.clearly_beats(staying, _CLEARLY):
                iterate, noise, factors = moved, noise * factor, [factor]
                break
        else:
            break
    return replace(plan, family=NEURAL, knobs={"assumed_noise": noise})
