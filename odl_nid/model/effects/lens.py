"""Optics that magnify the detector's ends more or less than its middle."""

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame, fitted
from odl_nid.model.effects.frame import read_beside, slope_across


def _bends(frame: Frame) -> list[Array]:
    columns = frame.columns.mean(axis=0, keepdims=True)
    half_width = columns.size * frame.spans[0] / 2
    return [(columns / half_width) ** 2, (columns / half_width) ** 3]


class Lens(Effect):
    """What belongs in a column appears beside it, by a square and a cube of its place.

    The parameters are in pixels, half a detector away from the axis. The scale is taken to be right
    at the axis. All rows are bent alike, and only along the columns.
    """

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return the projections' slope, times each power.

        The cube looks so like a warped object that it is fitted only once the square has shown.
        """
        slopes, (square, cube) = slope_across(projections, frame), _bends(frame)
        return [-slopes * square, -slopes * cube * (self.parameters is not None)]

    def describe(self) -> str:
        """Return how far the detector's ends are displaced."""
        square, cube = fitted(self).ravel()
        return (
            f"the detector's ends are displaced by {square - cube:+.2f} and {square + cube:+.2f} "
            "pixels, as from a lens's distortion"
        )

    def undo(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array]:
        """Read each column where it appears."""
        shifts = np.sum(fitted(self) * _bends(frame), axis=0)
        return read_beside(data, weights, shifts / frame.spans[0])
