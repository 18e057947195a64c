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
from odl_nid.functionals.stencil import add_outflow, squared_magnitudes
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

    def __call__(self, x: Array) -> Evaluation:
        """Return the value, and the gradient in the space's inner product."""
        value, gradient, stiffness = 0.0, None, None
        image = self.view.enter(x)
        for sigma, signs, curves in self.passes:
            total, flow, stiff = self._pass(self._smooth(image, sigma), signs, curves)
            if sigma == 0:  # Smoothing leaves little on the diagonal.
                stiffness = stiff if stiffness is None else stiffness + stiff
            value += total * self.volume * self.unit / (2 * len(signs))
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

    def _pass(
        self, x: Array, signs: Array, curves: list[tuple[float, Curve]]
    ) -> tuple[float, Array, Array]:
        n0, n1, n2 = self.view.shape
        slopes = np.empty((n0, n1, len(signs), n2), x.dtype)
        flow, stiffness = np.empty_like(x), np.empty_like(x)

        def measure(span: tuple[int, int]) -> float:
            rows = slice(*span)
            s2, out = np.empty_like(slopes[rows]), slopes[rows].reshape(-1)
            squared_magnitudes(x, signs, self.factors, span[0], s2)
            weights = self.cell_weights
            if weights is not None:
                weights = np.broadcast_to(weights[rows], s2.shape).ravel()
            total = 0.0
            for k, (scale2, curve) in enumerate(curves):
                if k == 0 and scale2 == 1:
                    total += curve(s2.reshape(-1), out, weights)
                else:
                    own = np.empty_like(out)
                    total += curve(scale2 * s2.reshape(-1), own, weights)
                    out[:] = scale2 * own + (out if k else 0)
            return total

        def spread(span: tuple[int, int]) -> None:
            flow[:, slice(*span)] = stiffness[:, slice(*span)] = 0
            add_outflow(
                x, slopes, signs, self.factors * (self.unit / len(signs)), *span, flow, stiffness
            )

        blocks = -(-slopes.size // _BLOCK)
        total = sum(parallel(measure, spans(n0, blocks)))
        parallel(spread, spans(n0, min(blocks, get_num_threads())))
        return total, flow, stiffness
