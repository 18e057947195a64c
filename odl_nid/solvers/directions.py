"""Direction rules. Each proposes a whole step, which a step rule then shortens or lengthens."""

from collections import deque

import numpy as np

from odl_nid._base.jit import kernel
from odl_nid._base.layout import Layout
from odl_nid._base.validate import Array
from odl_nid._base.vectors import add_multiple, in_parts

_SOFTEST = 1e-8  # of the background


@kernel
def _softened_square(values: Array, stiffness: Array, inverse: float) -> float:
    real, total = values.dtype.type, 0.0
    for k in range(len(values)):
        total += np.float64(values[k] / (real(1) + real(inverse) * stiffness[k])) * values[k]
    return total


@kernel
def _soften(values: Array, stiffness: Array, inverse: float, factor: float) -> None:
    real = values.dtype.type
    for k in range(len(values)):
        values[k] *= real(factor) / (real(1) + real(inverse) * stiffness[k])


class QuasiNewton:
    """−H·v, with H from the last ``memory`` pairs (Δf, Δv) as in L-BFGS.

    H starts from the Barzilai-Borwein step τ = ⟨Δf, Δv⟩/⟨Δv, Δv⟩, so with no memory this is the
    paper's −τ·v.

    With memory, H starts from the diagonal 1/(1 + stiffness/background) instead, where
    ``background`` is the curvature that the other terms showed along past steps. A regulariser is
    far stiffer in flat regions than at edges, and this evens that out.
    """

    def __init__(self, layout: Layout, memory: int) -> None:
        self.layout = layout
        self.pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
        self.tau = 0.0
        self.background = 0.0

    def propose(self, way: Array, stiffness: Array | None, seen: Array | None) -> Array:
        """Turn ``way`` from the negative gradient into the proposed step, and return it.

        Cells that are not ``seen`` by the other terms, such as TGV's field, have no background.
        """
        shares = []
        for step, change, curvature in reversed(self.pairs):
            shares.append(self.layout.inner(step, way) / curvature)
            add_multiple(way, -shares[-1], change)
        if stiffness is None or self.background == 0 or not self.pairs:
            way *= self.tau
        elif seen is not None:
            _, change, curvature = self.pairs[-1]
            softness = 1 / np.maximum(seen + stiffness / self.background, _SOFTEST)
            way *= softness * (curvature / self.layout.inner(change, softness * change))
        else:
            _, change, curvature = self.pairs[-1]
            size = self._softened_size(change, stiffness)
            in_parts(_soften, way, stiffness, 1 / self.background, curvature / size)
        for step, change, curvature in self.pairs:
            add_multiple(way, shares.pop() - self.layout.inner(change, way) / curvature, step)
        return way

    def _softened_size(self, change: Array, stiffness: Array) -> float:
        weights, inverse = self.layout.weights, 1 / self.background
        if not self.layout.uniform:
            weights, change = 1.0, change * np.sqrt(weights)
        return weights * sum(in_parts(_softened_square, change, stiffness, inverse))

    def learn_background(self, curvature: float) -> None:
        if 0 < curvature < np.inf:
            self.background = curvature

    def learn(self, step: Array, change: Array, length: float) -> None:
        """Take in an accepted step, which was ``length`` times the proposal."""
        curvature, size = self.layout.inner(step, change), self.layout.inner(change, change)
        if curvature > 0 and size > 0 and np.isfinite(curvature / size):
            self.tau = curvature / size
            self.pairs.append((step, change, curvature))
        else:
            # Negative curvature gives no step size, but says that a longer step would have paid.
            self.tau *= 2 * length
