"""What a penalty is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odl_nid._base.validate import Array

_STEP = 1e-4  # of s², for differences
_OCTAVES = 8  # that p must be straight for


class Penalty(ABC):
    """A curve p(s²) of the gradient magnitude s, with p(0) = 0.

    A subclass defines `value`, and `diffusivity` if it has a formula for it. Both act on each entry
    of an array of squared magnitudes on its own, and leave that array unchanged. A penalty must not
    change once it is in use, so make it a frozen dataclass.
    """

    @abstractmethod
    def value(self, s2: Array) -> Array:
        """Return p(s²)."""

    def diffusivity(self, s2: Array) -> Array:
        """Return φ(s²), the derivative of `value` with respect to s². By default, numerically."""
        s2 = np.asarray(s2, dtype=float)
        step = _STEP * np.maximum(s2, self._straight_up_to)
        here, near, far = (self.value(s2 + k * step) for k in range(3))
        rise = 4 * (near - here) - (far - here)
        is_rounding = np.abs(rise) < 16 * np.finfo(float).eps * np.abs(here)
        return np.where(is_rounding, 0.0, rise / (2 * step))

    @cached_property
    def _straight_up_to(self) -> float:
        """The s² up to which p is a straight line. Far below it, a formula may be all rounding."""
        s2 = np.exp2(np.arange(-100.0, 100))
        with np.errstate(all="ignore"):
            values = self.value(s2) - self.value(np.zeros(1))
            is_straight = np.abs(values[1:] / values[:-1] - 2) < 0.02
        runs = np.flatnonzero(np.convolve(is_straight, np.ones(_OCTAVES), "valid") == _OCTAVES)
        if not runs.size:
            raise ValueError(
                "a penalty must grow like s2 near zero, or its diffusivity there is zero or "
                "infinite; round it off, as in sqrt(epsilon + s2)"
            )
        return float(s2[runs[0] + np.argmin(np.append(is_straight[runs[0] :], False))])

    def flux(self, s: Array) -> Array:
        """Return ψ(s) = s·φ(s²). Edges smooth where it rises and sharpen where it falls."""
        s = np.asarray(s, dtype=float)
        return s * self.diffusivity(s * s)

    @property
    def flux_lipschitz(self) -> float:
        """A bound on the slope of the flux, or NaN if none is known."""
        return math.nan

    @staticmethod
    def from_diffusivity(diffusivity: Callable[[Array], Array]) -> "Penalty":
        """Return the penalty with the given φ(s²). Its value is integrated numerically."""
        if not callable(diffusivity):
            raise TypeError(f"diffusivity must be a function of s2, got {diffusivity!r}")
        return _Integrated(diffusivity)

    @staticmethod
    def from_value(value: Callable[[Array], Array]) -> "Penalty":
        """Return the penalty with the given p(s²), less p(0). It is differentiated numerically."""
        if not callable(value):
            raise TypeError(f"value must be a function of s2, got {value!r}")
        return _Differentiated(value)


@dataclass(frozen=True)
class _Differentiated(Penalty):
    function: Callable[[Array], Array]

    def value(self, s2: Array) -> Array:
        return self.function(np.asarray(s2, dtype=float)) - self.function(np.zeros(1))[0]


@dataclass(frozen=True)
class _Integrated(Penalty):
    """Gauss-Legendre quadrature on geometric panels, so that no scale needs to be known."""

    function: Callable[[Array], Array]

    def diffusivity(self, s2: Array) -> Array:
        return np.broadcast_to(self.function(s2), np.shape(s2))

    def value(self, s2: Array) -> Array:
        edges, totals = self._panels
        panel = np.searchsorted(edges, s2, side="right") - 1
        return totals[panel] + self._integral(edges[panel], np.asarray(s2, dtype=float))

    @cached_property
    def _panels(self) -> tuple[Array, Array]:
        edges = np.append(0.0, np.exp2(np.arange(-128, 128, 1 / 32)))
        with np.errstate(all="ignore"):
            return edges, np.append(0.0, np.cumsum(self._integral(edges[:-1], edges[1:])))

    def _integral(self, start: Array, stop: Array) -> Array:
        half = (stop - start) / 2
        nodes, weights = np.polynomial.legendre.leggauss(4)
        return half * sum(
            w * self.diffusivity(start + half * (1 + t)) for t, w in zip(nodes, weights)
        )
