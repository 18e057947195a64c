"""Whether the learned series is to take the place of a search among the solvers' families."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.model.holdout import Fold
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes import fitted
from odl_nid.recipes.choosing.learned import Tried
from odl_nid.recipes.choosing.search import first_guess
from odl_nid.recipes.families import FAMILIES, GUIDED, VARIATION
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.direct import learned_image, series_for
from odl_nid.recipes.running.runner import Runner
from odl_nid.recipes.running.state import State

_ITERATIONS = 25
# In standard errors. The rival is cut short and untuned, which a picture's NID suffers from most.
# In a slice, its fine grid also sharpens edges beyond the band that is scored.
_MARGINS = {"volume": -2.0, "slice": 2.0, "picture": 4.0}
_BAND = 1 / 3  # of a view's frequencies. The higher ones would tell only whose grid is finer.


class Rival(NamedTuple):
    """The best family for flat shapes, after a short solve on a fold's training data."""

    fold: Fold
    training: LinearProblem
    errors: Array


def _errors(problem: LinearProblem, fold: Fold, state: State) -> Array:
    """Return the squared errors on the held-out samples, summed along each line."""
    misses: Array = np.zeros(problem.samples.size)
    misses[fold.places] = state.residual[fold.places] - fold.offsets
    misses = misses.reshape(problem.samples.shape)
    if kind_of(problem).has_views:  # With the ramp, a view's error counts as it does in the image.
        ramp = np.arange(misses.shape[1]).reshape(-1, *[1] * (misses.ndim - 2))
        misses = fft.dct(misses, axis=1) * np.sqrt(ramp) * (ramp < _BAND * len(ramp))
    return np.sum(misses**2, axis=1).ravel()


def has_rival(problem: LinearProblem, may_refine: bool) -> bool:
    """Tell whether a contest is affordable."""
    is_plane = len(problem.domain.shape) == 2
    return problem.domain.size <= fitted.MOST_CELLS_FOR_CONTEST if is_plane else may_refine


def rival_for(
    problem: LinearProblem, noise: float, may_refine: bool, progress: Progress
) -> Rival | None:
    """Solve by A-NID in a picture, and by guided TV on the fine grid in a scan, if affordable."""
    kind = kind_of(problem)
    if not has_rival(problem, may_refine):
        return None
    fold = kind.folds(noise)[0]
    training = fold.training.within(0, math.inf) if kind.has_views else fold.training
    runner, state = Runner(progress, fitted.SETTLED_OF_WAY["trial"]), State.at(training)
    guess = first_guess(replace(problem, noise_level=noise), VARIATION, state.x)
    runner.tv(state, guess, _ITERATIONS)
    runner.remodel(state, guess := replace(guess, fine=kind.has_views and may_refine))
    family = GUIDED if kind.has_views else FAMILIES["nid"]
    for _ in range(2):
        runner.round(state, guess.begin(family), 0, _ITERATIONS)
    return Rival(fold, training, _errors(problem, fold, state))


def _lead(problem: LinearProblem, plan: Plan, rival: Rival, progress: Progress) -> float:
    """Return by how many standard errors the series predicts held-out data better."""
    state = learned_image(rival.training, plan.stronger(1 / rival.fold.gain), progress)
    gains = (rival.errors - _errors(problem, rival.fold, state))[rival.errors > 0]
    return float(gains.mean() / (gains.std() or math.inf) * math.sqrt(len(gains)))


def suits_without_contest(tried: Tried) -> bool:
    """The series wins on fine detail. On a few flat shapes, only a contest can tell."""
    return tried.detail >= fitted.DETAILED and tried.errors <= fitted.NOISE_LIMITED


def wins_contest(problem: LinearProblem, plan: Plan, rival: Rival, progress: Progress) -> bool:
    return _lead(problem, plan, rival, progress) > _MARGINS[series_for(problem)]
