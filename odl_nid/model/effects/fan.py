"""A fan or cone whose source or detector stands otherwise than stated."""

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame, fitted
from odl_nid.model.effects.frame import slope_across, slope_in_angle


class Distance(Effect):
    """The source is further from the detector than stated, by the parameter's natural exponent."""

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """A narrower fan turns each ray toward the central one."""
        if frame.is_parallel:
            return []
        tangents = frame.columns / frame.source
        turning, slopes = slope_in_angle(projections, frame), slope_across(projections, frame)
        return [tangents * (turning + tangents * frame.columns * slopes)]

    def describe(self) -> str:
        """Return by how much the distance was wrong."""
        share = np.expm1(fitted(self).item())
        where = "further from" if share > 0 else "nearer to"
        return f"the source is {abs(share):.1%} {where} the detector than stated"

    def correct(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array, Frame]:
        """Move the source and the detector apart. The magnification stays as stated."""
        return data, weights, frame._replace(source=frame.source * np.exp(fitted(self).item()))


class Slant(Effect):
    """The detector is turned about the rotation axis. The parameter is in radians."""

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """The nearer end of the detector sees a wider part of the fan."""
        if frame.is_parallel:
            return []
        return [-slope_across(projections, frame) * frame.columns**2 / abs(frame.source)]

    def describe(self) -> str:
        """Return the slant in degrees."""
        return f"the detector is turned by {np.rad2deg(fitted(self).item()):.2f}° about the axis"

    def correct(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array, Frame]:
        """Turn the detector."""
        return data, weights, frame._replace(slant=frame.slant + fitted(self).item())
