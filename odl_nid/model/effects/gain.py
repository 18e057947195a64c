"""Views that were each stored on a scale of their own."""

from typing import Self

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame, fitted

_LEAST = 0.1  # of the mean scale


class Gain(Effect):
    """Each view's attenuation is multiplied by its own number, as when pictures are stretched.

    It could pass for much else, so it is tried only on a scan whose views share one top value.
    """

    per = "view"

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return the projections."""
        return [projections]

    def describe(self) -> str:
        """Return the scales' scatter."""
        return f"each view has its own scale, which varies by {np.std(fitted(self)):.2%}"

    def from_amounts(self, amounts: Array, data: Array, frame: Frame) -> Self:
        """The mean scale is the image's own."""
        return self.with_parameters(amounts - amounts.mean())

    def undo(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array]:
        """Divide each view by its scale."""
        scales = np.maximum(1 + fitted(self)[0], _LEAST).astype(data.dtype)
        return data / scales, weights * scales**2
