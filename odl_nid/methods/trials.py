"""Fitting plans to a part of the data, and scoring them on the rest."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array
from odl_nid.methods.base import Plan, Solution
from odl_nid.methods.solving import Effort
from odl_nid.model.problem.busiest import busiest, edges_in
from odl_nid.model.problem.folds import Fold
from odl_nid.tuning.search import lowest_point

#: Carries a solution on, by a plan.
Stage = Callable[[Solution, Plan, Effort], Solution]
_RUN = 8  # Neighbouring samples err together, so they are counted in runs.


class Trial(NamedTuple):
    """A plan, its image on each fold, and its error at each held-out sample."""

    plan: Plan
    folds: list[Fold]
    solutions: list[Solution]
    errors: Array
    #: How long the trials that carry on from this one iterate.
    effort: Effort

    @staticmethod
    def scored(plan: Plan, folds: list[Fold], solutions: list[Solution], effort: Effort) -> "Trial":
        errors = [fold.errors(each.residual) for fold, each in zip(folds, solutions)]
        return Trial(plan, folds, solutions, np.concatenate(errors), effort)

    @property
    def error(self) -> float:
        return float(self.errors.mean())

    def changed(self, **values: object) -> "Trial":
        return self._replace(plan=self.plan.changed(**values))

    def then(self, stage: Stage, plan: Plan) -> "Trial":
        """Return the trial of another plan, which carries on from this one's images."""

        def carry_on(solution: Solution) -> Solution:
            return replace(stage(solution, plan, self.effort), term=None)

        return Trial.scored(plan, self.folds, parallel(carry_on, self.solutions), self.effort)

    def clearly_beats(self, other: "Trial", margin: float) -> bool:
        """Tell whether the gain exceeds ``margin`` standard errors."""
        gains = np.add.reduceat(other.errors - self.errors, np.arange(0, len(self.errors), _RUN))
        return bool(gains.mean() > margin * gains.std() / math.sqrt(len(gains)))

    def in_window(self, side: int) -> "Trial":
        """Return the trial of the first fold's busiest window, with the rest of its image held."""
        fold, solution = self.folds[0], self.solutions[0]
        problem, shape = solution.problem, solution.problem.window_shape(side)
        if shape == problem.grid.shape:
            return self
        image = solution.x.reshape(problem.domain.shape)
        cells = busiest(edges_in(image.reshape(-1, *problem.grid.shape).mean(axis=0)), shape)
        part = fold.part(*problem.window(cells, solution.x, solution.residual))
        inside = Solution(part.training, image[..., *cells].flatten())
        return Trial.scored(self.plan, [part], [inside], self.effort) if part.places.size else self


class Number(NamedTuple):
    """What a search varies: a factor, which multiplies each named choice to some power."""

    powers: Mapping[str, float]
    #: The least and the largest factor, and that of the first step.
    least: float
    most: float
    step: float


def search(
    attempt: Callable[[Plan], Trial], start: Trial, numbers: Sequence[Number], most: int
) -> Trial:
    """Return the best of so many trials by `tune`'s search, if it clearly beats the ``start``."""
    best = start
    units = np.log([each.step for each in numbers]) / 1.5  # The search's first step is 1.5.

    def error(point: Array) -> float:
        nonlocal best
        if not point.any():
            return start.error
        plan = start.plan
        for number, factor in zip(numbers, np.exp(point * units).tolist()):
            plan = plan.scaled({name: factor**power for name, power in number.powers.items()})
        trial = attempt(plan)
        best = trial if trial.error < best.error else best
        return trial.error

    box = np.log([(each.least, each.most) for each in numbers]).T / units
    lowest_point(error, np.zeros(len(numbers)), most, tuple(box))
    return best if best.clearly_beats(start, 2) else start
