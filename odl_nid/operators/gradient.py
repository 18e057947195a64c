"""The smoothed gradient ∇_σ."""

import numpy as np
import odl

from odl_nid._base.gaussian import gaussian
from odl_nid._base.layout import Layout, Space, cell_sides
from odl_nid._base.validate import Array, nonnegative
from odl_nid.operators.base import ArrayOperator


def smooth(x: Array, sigma: float, sides: Array) -> Array:
    """Convolve the trailing axes with a Gaussian. Mirrored borders make this its own transpose."""
    return gaussian(x, sigma / sides) if sigma else x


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

    def _apply(self, x: Array) -> Array:
        x = smooth(x, self._sigma, self._sides)
        out = np.zeros(self._target.shape, x.dtype)
        for axis, side in enumerate(self._sides.tolist(), -len(self._sides)):
            np.moveaxis(out[axis], axis, 0)[:-1] = np.diff(np.moveaxis(x, axis, 0), axis=0) / side
        return out

    def _transpose(self, y: Array) -> Array:
        out = np.zeros(self._source.shape, y.dtype)
        for axis, side in enumerate(self._sides.tolist(), -len(self._sides)):
            flow, along = np.moveaxis(y[axis], axis, 0)[:-1] / side, np.moveaxis(out, axis, 0)
            along[1:] += flow
            along[:-1] -= flow
        return smooth(out, self._sigma, self._sides)

    def __repr__(self) -> str:
        return f"SmoothedGradient({self.domain!r}, sigma={self._sigma})"
