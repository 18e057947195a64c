"""Matter that lies beyond the grid, in a scan of an interior."""

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame, fitted


class Exterior(Effect):
    """What lies far outside the field of view adds a smooth curve of its own to each view."""

    per = "view"

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return a constant, a slope and a bend across the detector, unless air is in view."""
        if frame.has_air and self.parameters is None:
            return []
        across = (frame.columns / np.abs(frame.columns).max()).astype(projections.dtype)
        return [np.ones((1, 1, 1), projections.dtype), across, across**2]

    def describe(self) -> str:
        """Return how much it changes from view to view."""
        return f"matter beyond the grid adds up to {np.abs(fitted(self)).sum(axis=0).max():.2g}"
