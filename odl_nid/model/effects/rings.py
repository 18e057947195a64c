"""Detector pixels that respond unlike their neighbours."""

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame, fitted


class Rings(Effect):
    """Each pixel has its own offset, narrow or broad, which may drift in time, and its own gain."""

    per = "pixel"

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return a constant, the time, and the projections less each pixel's mean."""
        return [
            np.ones((1, 1, 1), projections.dtype),
            frame.times,
            projections - projections.mean(axis=0),
        ]

    def undo(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array]:
        """Most pixels have only an offset, which needs no pattern."""
        if fitted(self)[1:].any():
            return super().undo(data, weights, frame)
        return data - fitted(self)[0].astype(data.dtype), weights

    def describe(self) -> str:
        """Return the offsets' sizes."""
        offsets, drifts, gains = fitted(self)
        text = f"pixels are off by {offsets.std():.2g}, and by up to {np.abs(offsets).max():.2g}"
        text += f"; they drift by {2 * drifts.std():.2g}" if drifts.any() else ""
        return text + (f"; their gains differ by {gains.std():.1%}" if gains.any() else "")
