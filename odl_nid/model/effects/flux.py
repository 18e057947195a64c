"""A source whose brightness changes from view to view."""

from typing import Self

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame

_LEAST = 1.5e-3  # of the largest attenuation


class Flux(Effect):
    """Each view has its own flux, which adds one number to all its attenuation."""

    per = "view"

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return a constant."""
        return [np.ones((1, 1, 1), projections.dtype)]

    def describe(self) -> str:
        """Return the flux's scatter."""
        return f"the flux varies by {np.std(self._fitted):.2%} from view to view"

    def _moved(self, change: Array, projections: Array, frame: Frame) -> Self:
        """Without air in view, the mean flux could not be told from the object."""
        return super()._moved(change - change.mean() * (not frame.has_air), projections, frame)

    def _matters(self, projections: Array, weights: Array, frame: Frame) -> bool:
        return bool(np.std(self._fitted) > _LEAST * np.abs(projections).max())
