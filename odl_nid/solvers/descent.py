"""The state of a solve, and the one iteration that all solvers share."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from odl_nid._base.validate import Array, positive
from odl_nid.solvers.bounds import Box
from odl_nid.solvers.directions import QuasiNewton
from odl_nid.solvers.objective import DIRECT, Key, Line, Objective, Point
from odl_nid.solvers.result import Status, Step
from odl_nid.solvers.searches import Ray, StepRule

# Kept projections gather rounding in proportion to the way that they have come. Beyond this
# multiple of their size, which only a start far from the solution reaches, they are made anew.
_LONGEST_WAY = 30.0
_ADJOINT_TOLERANCE = 1e-3
_DENSE_LOOK_AHEAD = 500


class _Found(NamedTuple):
    """A step that a search accepted: its multiple of the line's direction, and where it ends."""

    length: float
    point: Point


class Descent:
    """Takes steps. ``fixed_step`` starts every search at that step instead of at τ_n."""

    def __init__(
        self,
        objective: Objective,
        box: Box,
        search: StepRule,
        memory: int,
        fixed_step: float | None = None,
    ) -> None:
        self.objective, self.layout = objective, objective.layout
        self.box, self.search, self.fixed_step = box, search, fixed_step
        self.rule = QuasiNewton(self.layout, memory)
        self.history: list[Step] = []
        self.travelled = 0.0
        self.scale = 0.0
        self.inexact_adjoint = False
        self.changes_at = -1
        #: The latest line, and the slope at its origin.
        self.line: Line | None = None
        self.slope = 0.0
        self.precision = float(np.finfo(self.layout.dtype).eps)

    def begin(self, x: Array, first_step: float | None = None) -> None:
        """Start from ``x``."""
        self.box.clip(x)
        self.size = self.layout.norm(x)
        self.settle(self.objective.evaluate({DIRECT: x}))
        self.scale = (self.objective.pull_of_data() if x.any() else 0) or self.norm
        # Both guesses make the iterates independent of the objective's scale.
        if first_step is None and 0 < self.norm < math.inf:
            first_step = abs(self.point.value) / self.norm**2 or (self.size or 1) / self.norm
        self.rule.tau = first_step or 1.0

    def settle(self, point: Point) -> None:
        """Make ``point`` the iterate, at the cost of one back projection."""
        self.point = point
        self.shares = self.objective.gradient(point)
        shares = list(self.shares.values())
        self.gradient = sum(shares[1:], shares[0]) if shares else np.zeros_like(point.x)
        self.downhill: Array | None = self.box.descent(point.x, self.gradient)
        self.norm = self.layout.norm(self.downhill)

    def step(self, tol: float, max_iter: int) -> Status | None:
        """Take one iteration, or return the reason for which none is left to take."""
        if not math.isfinite(self.point.value + self.norm):
            return Status.NON_FINITE
        if len(self.history) >= max_iter and self.norm > tol * self.scale:
            return Status.MAX_ITER
        found = None
        if self.norm > tol * self.scale:
            found = self._search() or self._search_further()
            if found is None and (trouble := self._diagnose()) is not None:
                return trouble
        if found is not None and not (tol and self._began_at_minimum(found.point)):
            return self._accept(*found)
        if not self._schedule_moves(max_iter):
            return Status.CONVERGED
        if len(self.history) >= max_iter:
            return Status.MAX_ITER
        self.line, self.slope = None, 0.0
        return self._accept(0.0, self.point)  # Wait in place for the schedule.

    def _began_at_minimum(self, reached: Point) -> bool:
        """Tell whether a first step gains only rounding, as when restarting a float32 solve."""
        near = not self.history and self.norm <= self.precision**0.5 * self.scale
        return near and self.point.value - reached.value <= self._rounding()

    def _rounding(self) -> float:
        return self.precision * self.point.magnitude

    def _propose(self) -> Array:
        way, self.downhill = self.downhill, None
        if way is None:
            way = self.box.descent(self.point.x, self.gradient)
        stiffness = self.objective.stiffness(self.point) if self.rule.pairs else None
        way = self.rule.propose(way, stiffness, self.objective.seen)
        self.box.hold(self.point.x, self.gradient, way)
        return way

    def _search(self) -> _Found | None:
        """Search along the proposed direction, and failing that along the gradient."""
        spent = 0
        self.rule.tau = self.fixed_step or self.rule.tau
        while True:
            remembers, self.line = bool(self.rule.pairs), None
            way = self._propose()
            longest = self.box.confine(self.point.x, way)
            if self.layout.inner(self.gradient, way) < 0:
                self.line = line = Line(self.objective, self.point, way, self.box.clip)
                self.slope = line.slope(self.point)
                line.evaluations, length, found = spent, self.layout.norm(way), None
                if self.slope < 0:
                    shortest = min(0.1 * self.precision * self.size / length, 1)
                    found = self._follow_rule(Ray(line, self.slope, shortest, longest))
                if found is None or len(self.history) % 32 == 0:
                    self._watch_adjoint(line)
                if found is not None:
                    self.travelled += found[0] * length
                    if self.rule.pairs.maxlen:
                        self.rule.learn_background(line.other_curvature(found[1], found[0]))
                    return found
                spent = line.evaluations
            if not remembers:
                return None
            self.rule.pairs.clear()

    def _follow_rule(self, ray: Ray) -> _Found | None:
        if (length := self.search.step(ray)) is None:
            return None
        length = min(positive(f"the step of {self.search!r}", length), ray.longest)
        return _Found(length, ray._point(length))

    def _watch_adjoint(self, line: Line) -> None:
        """Compare ⟨A*r, d⟩ with ⟨r, Ad⟩. Both sides are at hand, so this costs no projection."""
        for key, share in self.shares.items():
            target = self.objective.chains[key].target
            pull, way = self.point.pulls[key], line.ways[key]
            gap = self.layout.inner(share, line.ways[DIRECT]) - target.inner(pull, way)
            size = target.norm(pull) * target.norm(way)
            if abs(gap) > _ADJOINT_TOLERANCE * size and not self.inexact_adjoint:
                self.inexact_adjoint = True
                warnings.warn(
                    "an operator's adjoint is inexact, so the solver may stop short of the "
                    "minimum; check_adjoint measures by how much",
                    RuntimeWarning,
                    stacklevel=2,
                )

    def _probe(self, line: Line) -> tuple[float, Point]:
        """Take the shortest step along a failed line that is safely beyond rounding."""
        step = 100 * max(
            self.precision * self.size / self.layout.norm(line.ways[DIRECT]),
            self._rounding() / -self.slope if self.slope < 0 else 0,
        )
        return step, line.at(step)

    def _search_further(self) -> _Found | None:
        """Search again, if the last search failed only because its steps were lost in rounding."""
        if self.line is None:
            return None
        step, probe = self._probe(self.line)
        if not probe.value < self.point.value - 10 * self._rounding():
            return None
        self.rule.tau *= step
        return self._search()

    def _diagnose(self) -> Status | None:
        """Name the cause of a failed search, or return None if it is only rounding."""
        if self.inexact_adjoint:
            return Status.INEXACT_ADJOINT
        if self.line is None:
            return None
        probe = self._probe(self.line)[1]
        if not math.isfinite(probe.value):
            return Status.NON_FINITE
        # Near a minimum, a true gradient has turned by then.
        steep = self.line.slope(probe) < 0.5 * self.slope
        return Status.LINE_SEARCH_FAILED if steep else None

    def _move_on(self, reached: Point) -> Point:
        """Return the point with its schedules advanced, and its projections renewed if need be."""
        images: dict[Key, Array] = reached.images
        self.size = self.layout.norm(reached.x)
        if self.travelled > _LONGEST_WAY * self.size:
            self.travelled, images = 0.0, {DIRECT: reached.x}
        if self.objective.scheduled:
            self.objective.go_to(len(self.history) + 1)
        if images is not reached.images:
            return self.objective.evaluate(images)
        return self.objective.evaluate(images, reached) if self.objective.scheduled else reached

    def _accept(self, length: float, reached: Point) -> Status | None:
        line, before, change, tau = self.line, self.point, self.gradient, self.rule.tau
        point, condition = self._move_on(reached), None
        if self.objective.scheduled:
            allowed = -self.search.decrease * length * self.slope
            condition = bool(point.value - reached.value <= allowed)
        self.settle(point)
        self.line = None
        if not math.isfinite(point.value + self.norm):
            self.point = before
            return Status.NON_FINITE
        if line is not None:
            change = self.gradient - change
            if point is not reached and DIRECT in point.pulls and DIRECT in reached.pulls:
                # Curvature is a matter of one functional, so the schedule's own move is taken out.
                change += reached.pulls[DIRECT] - point.pulls[DIRECT]
            self.box.hold(point.x, self.gradient, change)
            taken = line.ways[DIRECT]
            taken *= length
            self.rule.learn(taken, change, length)
        evaluations = line.evaluations if line else 0
        step = length if self.rule.pairs.maxlen else length * tau
        self.history.append(Step(point.value, self.norm, step, evaluations, tau, condition))
        return None

    def _schedule_moves(self, max_iter: int) -> bool:
        """Tell whether a schedule still moves. An arbitrary function is tried ahead to see."""
        if (answer := self.objective.moving()) is not None:
            return answer
        n = ahead = len(self.history)
        while self.changes_at <= n and ahead < max_iter:
            ahead = min(ahead + 1 + (ahead - n) // _DENSE_LOOK_AHEAD * (ahead // 20), max_iter)
            self.objective.go_to(ahead)
            if not self._same(self.objective.evaluate(self.point.images, self.point)):
                self.changes_at = ahead
        if ahead > n:
            self.objective.go_to(n)
            self.point = self.objective.evaluate(self.point.images, self.point)
        return self.changes_at > n or n >= max_iter > 0

    def _same(self, other: Point) -> bool:
        mine: list[Any] = list(self.point.pulls.values())
        theirs = list(other.pulls.values())
        return (
            math.isclose(other.value, self.point.value, rel_tol=1e-12)
            and [len(pull) for pull in mine] == [len(pull) for pull in theirs]
            and all(np.allclose(a, b, rtol=1e-9, atol=0) for a, b in zip(mine, theirs))
        )
