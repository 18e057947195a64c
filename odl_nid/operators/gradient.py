"""The smoothed gradient ∇_σ, and the symmetrised gradient of a field."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import odl

from odl_nid._base.gaussian import gaussian
from odl_nid._base.layout import Layout, Space, cell_sides
from odl_nid._base.validate import Array, nonnegative
from odl_nid.operators.base import ArrayOperator


def smooth(x: Array, sigma: float, sides: Array) -> Array:
    """Convolve the trailing axes with a Gaussian. Mirrored borders make this its own transpose."""
    return gaussian(x, sigma / sides) if sigma else x


def differences(x: Array, sigma: float, sides: Array, signs: tuple[int, ...]) -> Array:
    """Stack the forward (+1) or backward (−1) differences along the trailing axes."""
    x, out = smooth(x, sigma, sides), np.zeros((len(sides), *x.shape), x.dtype)
    for axis, (side, sign) in enumerate(zip(sides.tolist(), signs), -len(sides)):
        cells = slice(-1) if sign > 0 else slice(1, None)
        np.moveaxis(out[axis], axis, 0)[cells] = np.diff(np.moveaxis(x, axis, 0), axis=0) / side
    return out


def differences_transposed(y: Array, sigma: float, sides: Array, signs: tuple[int, ...]) -> Array:
    out = np.zeros(y.shape[1:], y.dtype)
    for axis, (side, sign) in enumerate(zip(sides.tolist(), signs), -len(sides)):
        cells = slice(-1) if sign > 0 else slice(1, None)
        flow, along = np.moveaxis(y[axis], axis, 0)[cells] / side, np.moveaxis(out, axis, 0)
        along[1:] += flow
        along[:-1] -= flow
    return smooth(out, sigma, sides)


class SmoothedGradient(ArrayOperator):
    """∇(G_σ * f), by forward differences that are zero across the boundary.

    Parameters
    ----------
    space : odl.DiscretizedSpace
        A uniform grid of one to four dimensions. The range is ``space ** space.ndim``.
    sigma : float
        σ, the Gaussian's standard deviation as a length. Zero gives the plain gradient.
    """

    def __init__(self, space: Space, sigma: float = 0.0) -> None:
        Layout(space)
        self._sides = cell_sides(space)
        self._sigma = nonnegative("sigma", sigma)
        super().__init__(space, odl.ProductSpace(space, len(self._sides)))

    @property
    def sigma(self) -> float:
        """The Gaussian's standard deviation."""
        return self._sigma

    def _arguments(self) -> dict[str, Any] | None:
        return {"space": self.domain, "sigma": self._sigma}

    def _apply(self, x: Array) -> Array:
        return differences(x, self._sigma, self._sides, (1,) * len(self._sides))

    def _transpose(self, y: Array) -> Array:
        return differences_transposed(y, self._sigma, self._sides, (1,) * len(self._sides))

    def __repr__(self) -> str:
        return f"SmoothedGradient({self.domain!r}, sigma={self._sigma})"


class SymmetrisedGradient(ArrayOperator):
    """(∇v + ∇vᵀ)/2 of a vector field v, as in total generalised variation (TGV).

    The range has one part for each entry on or above the diagonal, the diagonal first. The others
    are multiplied by √2, so that the pointwise norm is that of the whole matrix. The differences
    are those that suit the field of a `SmoothedGradient`, and vanish for that of any ramp.

    Parameters
    ----------
    space : odl.ProductSpace
        The fields, ``grid ** grid.ndim``.
    """

    def __init__(self, space: Space) -> None:
        self._sides = cell_sides(space)
        axes = len(self._sides)
        if not isinstance(space, odl.ProductSpace) or len(space) != axes:
            raise ValueError(f"expected vector fields, as in grid ** {axes}; got {space!r}")
        self._entries = [(k, k) for k in range(axes)] + list(combinations(range(axes), 2))
        super().__init__(space, space[0] ** len(self._entries))

    def _arguments(self) -> dict[str, Any] | None:
        return {"space": self.domain}

    def _differences(self) -> Iterator[tuple[int, int, float, Any, Any]]:
        """Yield the entry, the component, the factor, and the later and earlier cells of each.

        A forward difference has no value in the last cell of its axis, so that cell is left out.
        """
        for entry, pair in enumerate(self._entries):
            for component, axis in dict.fromkeys([pair, pair[::-1]]):
                stops = [-pair.count(k) or None for k in range(len(self._sides))]
                earlier = [slice(stop) for stop in stops]
                later = earlier.copy()
                later[axis] = slice(1, -1 if component == axis else None)
                factor = float((1 if component == axis else 0.5**0.5) / self._sides[axis])
                yield entry, component, factor, (..., *later), (..., *earlier)

    def _apply(self, x: Array) -> Array:
        out = np.zeros(self._target.shape, x.dtype)
        for entry, component, factor, later, earlier in self._differences():
            out[entry][earlier] += factor * (x[component][later] - x[component][earlier])
        return out

    def _transpose(self, y: Array) -> Array:
        out = np.zeros(self._source.shape, y.dtype)
        for entry, component, factor, later, earlier in self._differences():
            flow = factor * y[entry][earlier]
            out[component][later] += flow
            out[component][earlier] -= flow
        return out

    def __repr__(self) -> str:
        return f"SymmetrisedGradient({self.domain!r})"
