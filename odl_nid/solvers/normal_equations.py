"""A weighted least-squares fit as the linear system H x = b, with H = AᵀWA and b = AᵀWg."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import odl
from scipy.linalg import eigh_tridiagonal

from odl_nid._base.layout import Layout
from odl_nid._base.validate import Array
from odl_nid._base.vectors import add_multiple, dot

_LANCZOS_STEPS = 20


def inner(first: Array, second: Array) -> float:
    return dot(first.ravel(), second.ravel())


class NormalEquations:
    """``weigh`` applies W to flat samples. The transpose is the plain one, of a matrix.

    Only the cells in ``support`` are unknowns, and all others are zero.
    """

    def __init__(
        self,
        operator: odl.Operator,
        data: Array,
        weigh: Callable[[Array], Array],
        support: Array | None,
    ) -> None:
        self.operator, self.adjoint = operator, operator.adjoint
        self.domain, self.samples = Layout(operator.domain), Layout(operator.range)
        self.data, self.weigh = data, weigh
        self.free = np.broadcast_to(True, self.domain.size) if support is None else support
        self._volumes = np.where(self.free, self.domain.weights, 0).astype(self.domain.dtype)

    def project(self, x: Array) -> Array:
        return self.samples.flat(self.operator(self.domain.element(x)))

    def back_project(self, samples: Array) -> Array:
        """Return AᵀW·samples."""
        weighted = self.samples.element(self.weigh(samples) / self.samples.weights)
        return self.domain.flat(self.adjoint(weighted)) * self._volumes

    def apply(self, x: Array) -> Array:
        """Return H x, in the shape of x."""
        return self.back_project(self.project(x)).reshape(x.shape)

    def slope(self, x: Array) -> Array:
        """Return b − H x, in the shape of x."""
        return self.back_project(self.data - self.project(x)).reshape(x.shape)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """Typical eigenvalues of H, and the share of all that each stands for.

        They are the nodes and weights of Lanczos's quadrature, from one random vector.
        """
        signs = np.random.default_rng(0).integers(0, 2, self.domain.size, np.int8) * 2 - 1
        vector = (signs * self.free).astype(self.domain.dtype)
        vector /= inner(vector, vector) ** 0.5
        before, diagonal, beside = np.zeros_like(vector), list[float](), [0.0]
        while len(diagonal) < _LANCZOS_STEPS:
            following = self.apply(vector) - beside[-1] * before
            diagonal.append(inner(following, vector))
            add_multiple(following, -diagonal[-1], vector)
            beside.append(inner(following, following) ** 0.5)
            if beside[-1] <= 1e-3 * diagonal[0]:
                break
            before, vector = vector, following / beside[-1]
        values, vectors = eigh_tridiagonal(diagonal, beside[1:-1])
        return values.clip(0), vectors[0] ** 2


def conjugate_gradients(
    apply: Callable[[Array], Array], side: Array, hold: Array, iterations: int, tolerance: float
) -> Array:
    """Return x with apply(x) + hold·x = side, for a positive ``hold`` that also scales the steps.

    It stops when a step's energy is ``tolerance`` times that of the sum of all steps.
    """
    x, residual = np.zeros_like(side), side.copy()
    freedom = hold.min() / hold
    direction = residual * freedom
    size = first_size = inner(residual, direction)
    for _ in range(iterations):
        if size <= 1e-10 * first_size:
            break
        product = apply(direction) + hold * direction
        length = size / inner(direction, product)
        add_multiple(x.ravel(), length, direction.ravel())
        if length**2 * inner(direction, direction) < tolerance * inner(x, x):
            break
        add_multiple(residual.ravel(), -length, product.ravel())
        scaled = residual * freedom
        last_size, size = size, inner(residual, scaled)
        direction = scaled + size / last_size * direction
    return x
