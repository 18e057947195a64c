"""L-BFGS for one weighted least-squares term and a regulariser, in as little memory as it can be.

The recipes' objectives all have this form. The data term is then a parabola along each line, so a
trial step touches no samples, and one residual is all that has to be kept of them.
"""

import math
from typing import NamedTuple

import numpy as np
import odl
from odl.functionals import Functional

from odl_nid._base.jit import kernel
from odl_nid._base.validate import Array
from odl_nid._base.vectors import add_multiple, in_parts, moved
from odl_nid.solvers.bounds import Box
from odl_nid.solvers.descent import is_inexact, warn_of_adjoint
from odl_nid.solvers.directions import QuasiNewton
from odl_nid.solvers.objective import DIRECT, Chain, Objective
from odl_nid.solvers.result import Status, Step
from odl_nid.solvers.searches import Wolfe

_MEMORY = 3  # More saves fewer iterations than its memory traffic costs.
_SEARCH = Wolfe(decrease=1e-4, curvature=0.9)


@kernel
def _products(first: Array, second: Array, weights: Array) -> tuple[float, float]:
    cross = square = 0.0
    for k in range(len(first)):
        weighted = np.float64(weights[k]) * second[k]
        cross += weighted * first[k]
        square += weighted * second[k]
    return cross, square


class _Point(NamedTuple):
    """``gradient`` is the regulariser's alone, and ``value`` leaves out the origin's misfit."""

    x: Array
    step: float
    value: float
    penalty: float
    gradient: Array
    stiffness: Array | None


class _Line:
    def __init__(self, fitting: "Fitting", way: Array) -> None:
        self.fitting, self.way, self.evaluations = fitting, way, 0
        self.projected = fitting.chain.forward(way)
        self.data_slope, self.data_bend = fitting.products(fitting.residual, self.projected)
        self.origin = _Point(fitting.x, 0.0, fitting.penalty, fitting.penalty, way[:0], None)

    def at(self, step: float) -> _Point:
        x = moved(self.fitting.x, step, self.way)
        self.fitting.box.clip(x)  # Only rounding can cross a bound here.
        self.evaluations += 1
        penalty, gradient, stiffness = self.fitting.regularise(x)
        value = penalty + step * (self.data_slope + step * self.data_bend / 2)
        return _Point(x, step, value, penalty, gradient, stiffness)

    def slope(self, point: _Point) -> float:
        own = self.fitting.layout.inner(point.gradient, self.way)
        return self.data_slope + point.step * self.data_bend + own


class Fitting:
    """Minimises ½ Σ weights·(operator(x) − data)² + regulariser(x), a `step` at a time.

    It starts from a feasible ``x``, which it leaves alone, and from ``residual``, which it updates.
    """

    def __init__(
        self,
        operator: odl.Operator,
        weights: Array,
        regulariser: Functional,
        box: Box,
        x: Array,
        residual: Array,
    ) -> None:
        self.objective = Objective(regulariser)
        self.layout, self.box = self.objective.layout, box
        self.chain = Chain((operator,), self.layout)
        self.weights, self.x, self.residual = weights, x, residual
        samples = self.chain.target
        self._measure = (
            (samples.weights, weights) if samples.uniform else (1.0, weights * samples.weights)
        )
        self.rule = QuasiNewton(self.layout, _MEMORY)
        self.history: list[Step] = []
        self.misfit = self.products(residual, residual)[0] / 2
        self.penalty, gradient, self.stiffness = self.regularise(x)
        self._pull: Array | None = self._data_gradient()
        self.gradient = gradient + self._pull
        self.inexact_adjoint = False

    def products(self, first: Array, second: Array) -> tuple[float, float]:
        """Return the weighted inner products of ``second`` with ``first`` and with itself."""
        factor, weights = self._measure
        cross, square = zip(*in_parts(_products, first, second, weights))
        return factor * sum(cross), factor * sum(square)

    def regularise(self, x: Array) -> tuple[float, Array, Array | None]:
        point = self.objective.evaluate({DIRECT: x})
        first, *others = list(self.objective.gradient(point).values()) or [np.zeros_like(x)]
        return point.value, sum(others, first), self.objective.stiffness(point)

    def _data_gradient(self) -> Array:
        return self.chain.back(self.weights * self.residual)

    def step(self) -> Status | None:
        """Take one iteration, or return the reason for which none is left to take."""
        while True:
            way = self.box.descent(self.x, self.gradient)
            norm = self.layout.norm(way)
            if not math.isfinite(self.penalty + self.misfit + norm):
                return Status.NON_FINITE
            if norm == 0:
                return Status.CONVERGED
            retry, tau = bool(self.rule.pairs), self.rule.tau
            if not tau:  # A first guess: the step at which the value would reach zero.
                tau = abs(self.misfit + self.penalty) / norm**2 or 1.0
                self.rule.tau = min(tau, self._stiff_step(way, norm))
                retry = self.rule.tau < tau
            if self._advance(self.rule.propose(way, self.stiffness), norm):
                return None
            if not retry:
                return Status.INEXACT_ADJOINT if self.inexact_adjoint else Status.CONVERGED
            self.rule.pairs.clear()
            self.rule.tau = tau

    def _stiff_step(self, way: Array, norm: float) -> float:
        """Return the best step along ``way`` if the regulariser's diagonal were all curvature."""
        bend = 0.0 if self.stiffness is None else self.layout.inner(way, self.stiffness * way)
        return norm**2 / bend if 0 < bend < math.inf else math.inf

    def _advance(self, way: Array, norm: float) -> bool:
        """Search along ``way``, and tell whether that found a step."""
        self.box.hold(self.x, self.gradient, way)
        longest = self.box.confine(self.x, way)
        if not (slope := self.layout.inner(self.gradient, way)) < 0:
            return False
        if len(self.rule.pairs) == _MEMORY:  # It would go after this step anyway.
            self.rule.pairs.popleft()
        self.stiffness, line = None, _Line(self, way)
        self._check_adjoint(line)
        length, precision = self.layout.norm(way), float(np.finfo(way.dtype).eps)
        shortest = min(0.1 * precision * self.layout.norm(self.x) / length, 1)
        if (found := _SEARCH(line, slope, shortest, longest)) is None:
            return False
        step, (self.x, _, _, self.penalty, gradient, self.stiffness) = found
        add_multiple(self.residual, step, line.projected)
        self.misfit += step * (line.data_slope + step * line.data_bend / 2)
        self.rule.learn_background(line.data_bend / length**2)
        record = Step(self.misfit + self.penalty, norm, step, line.evaluations, self.rule.tau, None)
        del found, line
        way *= step
        self.history.append(self._settle(gradient, way, record, slope))
        return True

    def _check_adjoint(self, line: _Line) -> None:
        """Compare ⟨A*r, d⟩ with ⟨r, Ad⟩ on the first line."""
        if self._pull is not None:
            gap = self.layout.inner(self._pull, line.way) - line.data_slope
            self.inexact_adjoint = is_inexact(gap, math.sqrt(2 * self.misfit * line.data_bend))
            self._pull = None
            if self.inexact_adjoint:
                warn_of_adjoint()

    def _settle(self, own: Array, taken: Array, record: Step, slope: float) -> Step:
        """Renew the gradient from the regulariser's ``own``, and advance any schedule."""
        change, self.gradient = self.gradient, self._data_gradient()
        add_multiple(self.gradient, 1.0, own)
        np.subtract(self.gradient, change, out=change)
        if self.objective.scheduled:
            self.objective.go_to(len(self.history) + 1)
            before, (self.penalty, moved_on, self.stiffness) = self.penalty, self.regularise(self.x)
            self.gradient += moved_on - own
            allowed = -_SEARCH.decrease * record.step * slope
            record = record._replace(
                value=self.misfit + self.penalty, schedule_ok=bool(self.penalty - before <= allowed)
            )
        self.box.hold(self.x, self.gradient, change)
        self.rule.learn(taken, change, record.step)
        return record
