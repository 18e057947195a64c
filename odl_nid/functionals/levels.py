"""A functional that pulls values toward known materials."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import odl

from odl_nid._base.jit import kernel
from odl_nid._base.layout import Element, Space
from odl_nid._base.validate import Array, distinct_levels, nonnegative, positive
from odl_nid.functionals.base import ArrayFunctional, Evaluation


@kernel
def _bumps(
    x: Array, levels: Array, rounding: float, values: Array, slopes: Array, stiffness: Array
) -> None:
    real = x.dtype.type
    zero, one, two = real(0), real(1), real(2)
    # With u = t(1 − t) in a gap, the bump is gap·u²/(u + rounding): like gap·u, but flat at levels.
    for k in range(len(levels) - 1):
        low, gap = levels[k], levels[k + 1] - levels[k]
        lowest = -real(np.inf) if k == 0 else zero
        highest = real(np.inf) if k == len(levels) - 2 else one
        for i in range(len(x)):
            t = (x[i] - low) / gap
            mine = lowest <= t < highest
            t = t if mine else zero
            inside = zero <= t <= one
            u = t * (one - t) if inside else max(-t, t - one)
            du = one - two * t if inside else -one if t < zero else one
            share = u / (u + rounding)
            values[i] += gap * u * share
            slopes[i] += du * share * (two - share)
            stiffness[i] += (two - share) / ((u + rounding) * gap) if mine else zero


class MaterialLevels(ArrayFunctional):
    """weight · ∫ b(f) dx, where b is zero at each level and a concave bump in between.

    Between neighbouring levels a and c, b(f) is about (f − a)(c − f)/(c − a). Outside all levels it
    grows linearly. The term is far from convex: switch it on after a convex solve, for instance
    with `ScheduledFunctional.weighted`.

    Parameters
    ----------
    space : odl space
    levels : sequence of float
        The materials' values, air included.
    weight : float
    rounding : float
        The corner at each level is rounded over this fraction of the gap, so that b is smooth.
    """

    def __init__(
        self, space: Space, levels: Sequence[float], weight: float = 1.0, *, rounding: float = 0.02
    ) -> None:
        self._levels = distinct_levels(levels)
        self._weight, self._rounding = nonnegative("weight", weight), positive("rounding", rounding)
        curvature = (2 / self._rounding + 2) / np.diff(self._levels).min()
        super().__init__(space, self._weight * curvature)

    @property
    def levels(self) -> tuple[float, ...]:
        """The levels, in rising order."""
        return tuple(self._levels.tolist())

    def _arguments(self) -> dict[str, Any] | None:
        return {
            "space": self.domain,
            "levels": self.levels,
            "weight": self._weight,
            "rounding": self._rounding,
        }

    def _evaluate(self, x: Array) -> Evaluation:
        values, slopes, stiffness = np.zeros((3, len(x)), x.dtype)
        _bumps(
            x, self._levels.astype(x.dtype), x.dtype.type(self._rounding), values, slopes, stiffness
        )
        weight = self._weight
        return Evaluation(
            weight * self._layout.integral(values), weight * slopes, weight * stiffness
        )

    def _hessian(self, x: Element) -> odl.Operator:
        values, step = self._layout.flat(x), 1e-6 * self._rounding * np.diff(self._levels).min()
        above, below = (
            self._evaluate(values.astype(float) + way).gradient for way in (step, -step)
        )
        return odl.MultiplyOperator(self._layout.element((above - below) / (2 * step)))

    def _concavity(self) -> float:
        return self._weight * 2 / float(np.diff(self._levels).min())

    def __repr__(self) -> str:
        return f"MaterialLevels({self.domain!r}, {list(self.levels)}, weight={self._weight})"
