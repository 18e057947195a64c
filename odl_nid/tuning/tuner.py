"""The search behind `tune` and `choose_weight`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from odl.functionals import Functional

from odl_nid._base.validate import Array
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.spread import WHITE
from odl_nid.model.problem import Problem
from odl_nid.solvers.result import Result, Status
from odl_nid.tuning.criteria import Criterion
from odl_nid.tuning.search import lowest_point
from odl_nid.tuning.solving import has_one_minimum, minimised

# A solve from the last image needs only to follow a change. One from the start must find all.
_WARM_REST, COLD_REST = 0.015, 0.004


class Attempt(NamedTuple):
    point: Array
    error: float


class Tuner:
    """Tries points. ``images`` are near each solve's answer, and then those of the best point.

    A solve begins at its problem's ``start``, unless the objective is convex.
    """

    def __init__(
        self,
        regulariser: Callable[[Array], Functional],
        criterion: Criterion,
        images: Sequence[Array],
        max_iter: int,
        noise: NoiseModel = WHITE,
    ) -> None:
        self.regulariser, self.criterion, self.noise = regulariser, criterion, noise
        self.rough, self.images, self.max_iter = list(images), list(images), max_iter
        self.attempts: list[Attempt] = []
        self.solves = 0

    @property
    def best(self) -> Attempt:
        return min(self.attempts, key=lambda each: each.error)

    def solve(self, point: Array, k: int, problem: Problem, patience: int = 1) -> Result:
        """Return solve ``k`` of a point's trial. ``patience`` makes it longer and more exact."""
        regulariser, self.solves = self.regulariser(point), self.solves + 1
        if has_one_minimum(problem, self.noise, regulariser):
            start = near = self.images[min(k, len(self.images) - 1)]
            rest = _WARM_REST
        else:
            near = self.rough[min(k, len(self.rough) - 1)]
            assert problem.start is not None
            start, rest = problem.start, COLD_REST
        most = patience * self.max_iter
        return minimised(problem, self.noise, regulariser, start, near, most, rest / patience)

    def error(self, point: Array) -> float:
        """Return a point's score. It is infinite if its trial fails, unless that is the first."""
        for attempt in self.attempts:
            if np.array_equal(attempt.point, point):
                return attempt.error
        images: list[Array] = []

        def solve(k: int, problem: Problem) -> Array:
            result = self.solve(point, k, problem)
            images.append(x := problem.domain.flat(result.x))
            return np.full_like(x, np.nan) if result.status is Status.NON_FINITE else x

        try:
            error = self.criterion(solve)
        except Exception:
            if not self.attempts:
                raise
            error = math.inf
        error = error if math.isfinite(error) else math.inf
        if error < min((each.error for each in self.attempts), default=math.inf):
            self.images = images
        self.attempts.append(Attempt(np.array(point), error))
        return error

    def search(self, start: Array, solves: int, box: tuple[Any, Any]) -> Array:
        """Return the best point within a box that so many solves find."""
        point = lowest_point(self.error, start, max(solves // self.criterion.solves, 1), box)
        if math.isinf(self.best.error):
            raise ValueError("the objective or its gradient is not finite for any parameters tried")
        return point
