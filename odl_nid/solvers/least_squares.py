"""A weighted least-squares term in as little memory as it can be.

It is a parabola along each line, so a trial step touches no samples, and one residual is all that
has to be kept of them.
"""

from typing import NamedTuple

import numpy as np
import odl

from odl_nid._base.jit import kernel
from odl_nid._base.layout import Layout
from odl_nid._base.validate import Array
from odl_nid._base.vectors import add_multiple, in_parts
from odl_nid.solvers.chain import Chain


@kernel
def _product(first: Array, second: Array, weights: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += np.float64(weights[k]) * first[k] * second[k]
    return total


class Parabola(NamedTuple):
    """The term along a direction, and how the residual changes along it."""

    slope: float
    bend: float
    change: Array

    def rise(self, step: float) -> float:
        return step * (self.slope + step * self.bend / 2)


class LeastSquares:
    """½ Σ weights·residual², where the residual is operator(x) − data at the solver's iterate.

    ``residual`` is updated in place.
    """

    def __init__(self, operator: odl.Operator, weights: Array, residual: Array) -> None:
        self.chain = Chain((operator,), Layout(operator.domain))
        self.weights, self.residual = weights, residual
        samples = self.chain.target
        self._volume = samples.weights if samples.uniform else 1.0
        self._measure = weights if samples.uniform else weights * samples.weights
        self.value = self._inner(residual, residual) / 2

    def _inner(self, first: Array, second: Array) -> float:
        return self._volume * sum(in_parts(_product, first, second, self._measure))

    def gradient(self) -> Array:
        return self.chain.back(self.weights * self.residual)

    def along(self, way: Array) -> Parabola:
        change = self.chain.forward(way)
        return Parabola(self._inner(self.residual, change), self._inner(change, change), change)

    def advance(self, parabola: Parabola, step: float) -> None:
        add_multiple(self.residual, step, parabola.change)
        self.value += parabola.rise(step)
