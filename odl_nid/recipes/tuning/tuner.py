"""The search behind `tune`, `choose_weight` and a ``method`` of one's own."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from odl.functionals import Functional

from odl_nid._base.validate import Array
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.spread import WHITE
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes.choosing.minimum import lowest_point
from odl_nid.recipes.tuning.criteria import Criterion
from odl_nid.recipes.tuning.solving import data_term, minimiser
from odl_nid.solvers.result import Status

_REST = 0.015


class Attempt(NamedTuple):
    point: Array
    error: float


class Tuner:
    """Tries points, each from the images of the best one so far, or else always from ``starts``."""

    def __init__(
        self,
        regulariser: Callable[[Array, LinearProblem], Functional],
        criterion: Criterion,
        starts: Sequence[Array],
        max_iter: int,
        noise: NoiseModel = WHITE,
        warm: bool = True,
    ) -> None:
        self.regulariser, self.criterion, self.noise = regulariser, criterion, noise
        self.images, self.max_iter, self.warm = list(starts), max_iter, warm
        self.attempts: list[Attempt] = []
        self.solves = 0

    @property
    def best(self) -> Attempt:
        return min(self.attempts, key=lambda each: each.error)

    def error(self, point: Array) -> float:
        for attempt in self.attempts:
            if np.array_equal(attempt.point, point):
                return attempt.error
        images: list[Array] = []

        def solve(k: int, problem: LinearProblem) -> Array:
            objective = data_term(problem, self.noise) + self.regulariser(point, problem)
            start = self.images[min(k, len(self.images) - 1)]
            x, status = minimiser(objective, problem, start, self.max_iter, _REST)
            self.solves += 1
            images.append(x)
            return np.full_like(x, np.nan) if status is Status.NON_FINITE else x

        error = self.criterion(solve)
        error = error if math.isfinite(error) else math.inf
        if self.warm and error < min((each.error for each in self.attempts), default=math.inf):
            self.images = images
        self.attempts.append(Attempt(np.array(point), error))
        return error

    def search(self, start: Array, solves: int) -> Array:
        """Return the best point that so many solves find."""
        point = lowest_point(self.error, start, max(solves // self.criterion.solves, 1))
        if math.isinf(self.best.error):
            raise ValueError("the objective or its gradient is not finite for any parameters tried")
        return point
