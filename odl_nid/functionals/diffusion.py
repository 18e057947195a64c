"""Value and gradient of a sum of diffusion terms, in one pass per smoothing and stencil."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from odl_nid._base.layout import Layout, cell_sides, grid_of
from odl_nid._base.threads import get_num_threads, parallel, spans
from odl_nid._base.validate import Array
from odl_nid.functionals.arrangement import Arrangement
from odl_nid.functionals.base import Evaluation
from odl_nid.functionals.curve import Curve, Sampled
from odl_nid.functionals.stencil import outflow, squared_magnitudes
from odl_nid.operators.gradient import smooth

# Signs of the differences along (first, middle, last) axis, by stencil name and dimension. In 3-D,
# four alternate corners of the cube already favour no direction along any axis or face diagonal.
STENCILS = {
    "forward": dict.fromkeys((1, 2, 3), [(1, 1, 1)]),
    "symmetric": {
        1: [(1, 1, 1), (1, 1, -1)],
        2: [(1, 1, 1), (1, 1, -1), (-1, 1, 1), (-1, 1, -1)],
        3: [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)],
    },
}
_BLOCK = 1 << 16  # Magnitudes per block: they stay in the cache between the two steps.
_WORTH_A_TABLE = 1 << 12


class Part(NamedTuple):
    """(weight/2) ∫ p(scale²·|∇_σ f|²)."""

    sampled: Sampled
    weight: float
    sigma: float
    stencil: str
    scale: float = 1.0


class Diffusion:
    """A sum of parts on one space."""

    def __init__(self, layout: Layout, parts: Iterable[Part]) -> None:
        self.layout = layout
        sides, grid = cell_sides(layout.space), Layout(grid_of(layout.space))
        self.view = Arrangement(grid.shape, sides)
        self.factors = np.zeros(3, layout.dtype)
        self.factors[self.view.axes] = self.view.sides**-2
        self.volume = grid.weights if grid.uniform else 1.0
        self.cell_weights = None if grid.uniform else self.view.enter(grid.weights)[0, :, :, None]
        tabulate = layout.dtype == np.float32 and grid.uniform and grid.size >= _WORTH_A_TABLE
        groups: dict[tuple[float, str], dict[float, list[tuple[Sampled, float]]]]
        groups = defaultdict(lambda: defaultdict(list))
        for part in parts:
            if part.weight:
                groups[part.sigma, part.stencil][part.scale**2].append((part.sampled, part.weight))
        # Curves get weights of at most 1, so that float32 tables suit objectives of any scale.
        self.unit = max(
            (abs(w) for by in groups.values() for ts in by.values() for _, w in ts), default=1
        )
        self.passes = [
            (
                sigma,
                np.array(STENCILS[stencil][len(sides)]),
                [
                    (scale2, Curve([(term, w / self.unit) for term, w in terms], tabulate))
                    for scale2, terms in by_scale.items()
                ],
            )
            for (sigma, stencil), by_scale in groups.items()
        ]

    def value(self, x: Array) -> float:
        """Return the value alone."""
        image = self.view.enter(x)
        total = 0.0
        for sigma, signs, curves in self.passes:
            total += self._measure(self._smooth(image, sigma), signs, curves)
        return total

    def __call__(self, x: Array, with_stiffness: bool = True) -> Evaluation:
        """Return the value, and the gradient in the space's inner product."""
        value, gradient, stiffness = 0.0, None, None
        image = self.view.enter(x)
        for sigma, signs, curves in self.passes:
            smoothed = self._smooth(image, sigma)
            slopes = np.empty(image[0].size * len(signs) + 1, image.dtype)
            slopes[-1] = 0
            value += self._measure(smoothed, signs, curves, slopes)
            # Smoothing leaves little on the diagonal.
            stiff = np.empty_like(image if with_stiffness and sigma == 0 else image[:0])
            flow = self._spread(smoothed, signs, slopes, stiff)
            if stiff.size:
                stiffness = stiff if stiffness is None else stiffness + stiff
            flow = self._smooth(flow, sigma)
            gradient = flow if gradient is None else np.add(gradient, flow, out=gradient)
        if gradient is None:
            return Evaluation(0.0, np.zeros_like(x))
        gradient = self.view.leave(gradient)
        if not self.layout.uniform or self.layout.weights != self.volume:
            gradient *= self.volume / self.layout.weights
        return Evaluation(
            value, gradient, None if stiffness is None else self.view.leave(stiffness)
        )

    def _smooth(self, x: Array, sigma: float) -> Array:
        return smooth(x.reshape(-1, *self.view.grid_shape), sigma, self.view.sides).reshape(x.shape)

    def _measure(
        self, x: Array, signs: Array, curves: list[tuple[float, Curve]], slopes: Array | None = None
    ) -> float:
        """Return the value of one pass, and keep its φ in ``slopes`` if that is given."""
        n0, n1, n2 = self.view.shape
        per_row = n1 * len(signs) * n2

        def measure(span: tuple[int, int]) -> float:
            start, stop = span
            s2 = np.empty((stop - start, n1, len(signs), n2), x.dtype)
            squared_magnitudes(x, signs, self.factors, start, s2)
            out = np.empty(s2.size, x.dtype) if slopes is None else slopes[start * per_row :]
            out, weights = out[: s2.size], self.cell_weights
            if weights is not None:
                weights = np.broadcast_to(weights[start:stop], s2.shape).ravel()
            total = 0.0
            for k, (scale2, curve) in enumerate(curves):
                if k == 0 and scale2 == 1:
                    total += curve(s2.reshape(-1), out, weights)
                else:
                    own = np.empty_like(out)
                    total += curve(scale2 * s2.reshape(-1), own, weights)
                    out[:] = scale2 * own + (out if k else 0)
            return total

        total = sum(parallel(measure, spans(n0, -(-n0 * per_row // _BLOCK))))
        return total * self.volume * self.unit / (2 * len(signs))

    def _spread(self, x: Array, signs: Array, slopes: Array, stiffness: Array) -> Array:
        flow, factors = np.empty_like(x), self.factors * (self.unit / len(signs))
        parts = spans(x.shape[1], min(len(slopes) // _BLOCK, get_num_threads()))
        parallel(lambda span: outflow(x, slopes, signs, factors, *span, flow, stiffness), parts)
        return flow
