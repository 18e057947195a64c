"""Fitting plans to a part of the data, and scoring them on the rest."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array
from odl_nid.model.holdout import Fold
from odl_nid.recipes.choosing.windows import pick_windows
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.state import State

Stage = Callable[[State, Plan], None]
_RUN = 8


class Trial(NamedTuple):
    """A plan, its image on each fold, and its error at each held-out sample."""

    plan: Plan
    folds: list[Fold]
    states: list[State]
    errors: Array

    @staticmethod
    def scored(plan: Plan, folds: list[Fold], states: list[State]) -> "Trial":
        errors = [fold.errors(state.residual) for fold, state in zip(folds, states)]
        return Trial(plan, folds, states, np.concatenate(errors))

    @property
    def error(self) -> float:
        return float(self.errors.mean())

    def then(self, stage: Stage, plan: Plan) -> "Trial":
        """Return the trial of another plan, which carries on from this one's images."""

        def carry_on(state: State) -> State:
            stage(state := state.copy(), plan)
            state.regulariser = None
            return state

        return Trial.scored(plan, self.folds, parallel(carry_on, self.states))

    def clearly_beats(self, other: "Trial", margin: float = 1.0) -> bool:
        """Tell whether the gain exceeds ``margin`` standard errors."""
        # Neighbouring samples err together, so they are counted in runs.
        gains = np.add.reduceat(other.errors - self.errors, np.arange(0, len(self.errors), _RUN))
        return bool(gains.mean() > margin * gains.std() / math.sqrt(len(gains)))

    def in_windows(self, shape: tuple[int, ...]) -> "Trial":
        """Return the trial of a few windows, with the rest of the first fold's image held."""
        fold, state = self.folds[0], self.states[0]
        kind, image = kind_of(state.problem), state.x.reshape(state.problem.domain.shape)
        folds, states = [], []
        for cells in pick_windows(image, shape):
            problem, samples = kind.window(cells, state.x, state.residual)
            folds.append(fold.part(problem, samples))
            states.append(state.part(problem, image[..., *cells].flatten()))
        return Trial.scored(self.plan, folds, states) if any(f.places.size for f in folds) else self
