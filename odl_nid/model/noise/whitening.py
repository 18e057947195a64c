"""Undoing the correlation of blurred noise."""

import numpy as np
from scipy import fft

from odl_nid._base.layout import Space, grid_of
from odl_nid._base.validate import Array
from odl_nid.operators.base import ArrayOperator

_WHITE_SHARE = 0.02  # of the variance. It keeps the finest detail from being trusted without limit.


class Whitening(ArrayOperator):
    """Makes white what a Gaussian of ``blur`` samples has correlated, and keeps its variance."""

    def __init__(self, space: Space, blur: float) -> None:
        super().__init__(space, space)
        shape = grid_of(space).shape
        squares = sum(np.ix_(*((np.pi * np.arange(count) / count) ** 2 for count in shape)))
        power = np.exp(-(blur**2) * squares)
        self._gains = (_WHITE_SHARE + (1 - _WHITE_SHARE) * power / power.mean()) ** -0.5
        self._axes = range(-len(shape), 0)

    def _apply(self, x: Array) -> Array:
        spectrum = fft.dctn(x, axes=self._axes, norm="ortho") * self._gains
        return fft.idctn(spectrum, axes=self._axes, norm="ortho").astype(x.dtype)

    def _transpose(self, y: Array) -> Array:
        return self._apply(y)
