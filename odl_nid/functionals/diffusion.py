"""Value and gradient of a sum of diffusion terms, in one pass per smoothing and stencil."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from odl_nid._base.layout import Layout, cell_sides, grid_of
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.arrangement import Arrangement
from odl_nid.functionals._kernels.differences import WIDTH, Stencils
from odl_nid.functionals._kernels.diffusion_gradient import Sweep
from odl_nid.functionals._kernels.penalty_sum import Curve
from odl_nid.functionals._kernels.penalty_table import Sampled
from odl_nid.functionals.base import Evaluation
from odl_nid.operators.gradient import smooth

# Signs of the differences along each axis, by stencil name and dimension. In 3-D, four alternate
# corners of the cube already favour no direction along any axis or face diagonal.
STENCILS: dict[str, dict[int, Stencils]] = {
    "forward": {ndim: ((1,) * ndim,) for ndim in (1, 2, 3, 4)},
    "symmetric": {
        1: ((1,), (-1,)),
        2: ((1, 1), (1, -1), (-1, 1), (-1, -1)),
        3: ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)),
        4: tuple(signs for signs in product((1, -1), repeat=4) if np.prod(signs) == 1),
    },
}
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

    def __init__(
        self,
        layout: Layout,
        parts: Iterable[Part],
        sides: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        """``sides`` divide the differences, if not the cells' own. ``weights`` are the cells'."""
        self.layout, grid = layout, Layout(grid_of(layout.space))
        sides = cell_sides(layout.space) if sides is None else sides
        self.view = Arrangement(grid.shape, sides, thin=WIDTH + 1)
        self.volume = grid.weights if grid.uniform else 1.0
        if not grid.uniform:
            weights = grid.weights * (1 if weights is None else weights.ravel())
        cell_weights = None if weights is None else self.view.enter(weights.ravel())[0]
        tabulate = layout.dtype == np.float32 and grid.uniform and grid.size >= _WORTH_A_TABLE
        groups: dict[tuple[float, str], dict[float, list[tuple[Sampled, float]]]]
        groups = defaultdict(lambda: defaultdict(list))
        for part in parts:
            if part.weight:
                groups[part.sigma, part.stencil][part.scale**2].append((part.sampled, part.weight))
        # Curves get weights of at most 1, so that float32 tables suit objectives of any scale.
        unit = max(
            (abs(w) for by in groups.values() for ts in by.values() for _, w in ts), default=1
        )
        self.passes: list[tuple[float, Sweep]] = []
        for (sigma, stencil), by_scale in groups.items():
            curves = [
                (float(scale2), Curve([(term, w / unit) for term, w in terms], tabulate))
                for scale2, terms in by_scale.items()
            ]
            stencils = STENCILS[stencil][len(sides)]
            sweep = Sweep(self.view, layout.dtype, stencils, curves, unit, cell_weights)
            self.passes.append((sigma, sweep))

    def value(self, x: Array) -> float:
        """Return the value alone."""
        image = self.view.enter(x)
        empty = np.empty_like(image[:0])
        return self.volume * sum(
            sweep(self._smooth(image, sigma), empty, empty) for sigma, sweep in self.passes
        )

    def __call__(self, x: Array, gradient_only: bool = False) -> Evaluation:
        """Return the value, the gradient in the space's inner product, and the stiffness."""
        value, gradient, stiffness = 0.0, None, None
        image = self.view.enter(x)
        for sigma, sweep in self.passes:
            # Smoothing leaves little on the diagonal.
            stiff = np.empty_like(image[:0] if gradient_only or sigma else image)
            flow = np.empty_like(image)
            value += self.volume * sweep(self._smooth(image, sigma), flow, stiff, not gradient_only)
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
        if not sigma:
            return x
        return smooth(x.reshape(-1, *self.view.grid_shape), sigma, self.view.sides).reshape(x.shape)
