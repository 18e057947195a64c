"""An object that swells or shrinks during the scan."""

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame, fitted
from odl_nid.model.effects.frame import read_beside, slope_across, slope_in_angle


def _courses(frame: Frame) -> list[Array]:
    return [frame.times, frame.times**2 - 1 / 3]


class Motion(Effect):
    """The object grows about the axis, steadily and along a parabola in time.

    The parameters are those two shares of its size, and the share by which a slice's mass grows.
    The image shows it at its mean size. Growth along the axis is not modelled.
    """

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return what growth adds along each course in time, and what a change of mass adds."""
        turning = slope_in_angle(projections, frame) / frame.source
        growth = -projections - frame.columns * (slope_across(projections, frame) + turning)
        return [*(growth * course for course in _courses(frame)), projections * frame.times]

    def describe(self) -> str:
        """Return the change in size from the first view to the last."""
        steady, bent, mass = fitted(self).ravel()
        verb = "swells" if steady > 0 else "shrinks"
        text = f"the object {verb} by {2 * abs(steady):.2%} during the scan"
        text += f", unevenly by {abs(bent):.2%}" if bent else ""
        return text + (f"; its total attenuation changes by {2 * mass:+.1%}" if mass else "")

    def undo(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array]:
        """Scale each view back. In a fan, the ray that is wanted also has another angle."""
        growth = np.sum(fitted(self)[:2] * _courses(frame), axis=0)
        data, weights = read_beside(data, weights, growth * frame.columns / frame.spans[0])
        data = data + growth * frame.columns / frame.source * slope_in_angle(data, frame)
        scale = (1 + growth) / (1 + fitted(self)[2] * frame.times)
        return (scale * data).astype(weights.dtype), weights
