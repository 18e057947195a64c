"""A source whose brightness changes from view to view."""

from typing import Self

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame, fitted
from odl_nid.model.effects.frame import outer_air

_MOST = 0.5  # in attenuation


class Flux(Effect):
    """Each view has its own flux, which adds one number to all its attenuation."""

    per = "view"

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return a constant."""
        return [np.ones((1, 1, 1), projections.dtype)]

    def describe(self) -> str:
        """Return the flux's scatter."""
        if (scatter := np.std(fitted(self))) > _MOST:
            return (
                f"views are offset by {scatter:.2g}, which is no flux; are the values attenuation?"
            )
        return f"the flux varies by {scatter:.2%} from view to view"

    def from_amounts(self, amounts: Array, data: Array, frame: Frame) -> Self:
        """Only the air can tell the mean flux from the object."""
        profile = data.mean(axis=0)
        air = profile[outer_air(profile) & frame.has_air]
        mean = np.median(air) if air.size else 0.0
        return self.with_parameters(amounts - amounts.mean() + mean)
