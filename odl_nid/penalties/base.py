"""What a penalty is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odl_nid._base.validate import Array


class Penalty(ABC):
    """A curve p(s²) of the gradient magnitude s, with p(0) = 0.

    A subclass defines `value` and `diffusivity`. Both act on each entry of an array of squared
    magnitudes on its own, and leave that array unchanged. A penalty must not change once it is in
    use, so make it a frozen dataclass.
    """

    @abstractmethod
    def value(self, s2: Array) -> Array:
        """Return p(s²)."""

    @abstractmethod
    def diffusivity(self, s2: Array) -> Array:
        """Return φ(s²), the derivative of `value` with respect to s²."""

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
