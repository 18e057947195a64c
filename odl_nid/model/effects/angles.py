"""A stage that turns further than it says, or unevenly."""

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame, fitted
from odl_nid.model.effects.frame import slope_in_angle


class Angles(Effect):
    """Each view was taken at another angle than stated. The parameters are in radians.

    A turn of the whole image cannot be seen. If the arc is wrong, the first view keeps its angle.
    """

    per = "view"

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return how the projections change with the angle."""
        return [slope_in_angle(projections, frame)]

    def describe(self) -> str:
        """Return the error of the arc, and what is left beside it."""
        errors = np.rad2deg(fitted(self).ravel())
        places = np.linspace(0, 1, len(errors))
        line = np.polyfit(places, errors, 1)
        uneven = np.abs(errors - np.polyval(line, places)).max()
        return f"the arc is off by {line[0]:+.2f}°, and the angles are uneven by {uneven:.2f}°"

    def correct(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array, Frame]:
        """Turn each view's rays."""
        return data, weights, frame._replace(angles=frame.angles + fitted(self)[0])
