"""The smoothed gradient ∇_σ."""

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
        A uniform grid of one to three dimensions. The range is ``space ** space.ndim``.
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
