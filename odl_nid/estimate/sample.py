"""Samples with their frame, and the one way to make fewer of them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.binning import summed
from odl_nid.model.effects.base import Effect, Frame
from odl_nid.model.effects.frame import read_beside
from odl_nid.operators.fbp import fill_gaps

#: The least span of angles that counts as half a turn.
HALF_TURN = 0.9 * np.pi
_EVEN = 0.2  # The range of the steps between views, as a share of their mean.


class Sample(NamedTuple):
    """Attenuation and its weights as (views, columns, rows), by rising angle."""

    data: Array
    weights: Array
    frame: Frame

    @property
    def filled(self) -> Array:
        """The data, with those that have no weight interpolated."""
        return self.data if self.weights.min() > 0 else fill_gaps(self.data, self.weights > 0)

    def corrected(self, effects: Sequence[Effect]) -> "Sample":
        """Return the sample with fitted effects taken out, in the order given."""
        sample = self
        for effect in effects:
            sample = Sample(*effect.correct(*sample))
        return sample

    def about(self, axis: float) -> "Sample":
        """Return the sample with its axis so many pixels further."""
        return self._replace(frame=self.frame._replace(columns=self.frame.columns - axis))

    def aligned(self) -> "Sample":
        """Return the sample with all its views interpolated to the same columns."""
        columns = self.frame.columns.mean(axis=0, keepdims=True)
        if len(self.frame.columns) == 1:
            return self
        shifts = (columns - self.frame.columns) / self.frame.spans[0]
        data, weights = read_beside(self.data, self.weights, shifts)
        return Sample(data, weights, self.frame._replace(columns=columns))

    def views(self, picks: Any) -> "Sample":
        frame = self.frame
        columns = frame.columns[picks] if len(frame.columns) > 1 else frame.columns
        frame = frame._replace(angles=frame.angles[picks], times=frame.times[picks])
        return Sample(self.data[picks], self.weights[picks], frame._replace(columns=columns))

    def rows(self, picks: Any) -> "Sample":
        data, weights = (
            np.ascontiguousarray(each[..., picks]) for each in (self.data, self.weights)
        )
        return Sample(data, weights, self.frame)

    def thinned(self, most: int) -> "Sample":
        """Return at most so many views."""
        return self.views(spread_over(len(self.data), most))

    def merged(self, most: int) -> "Sample":
        """Return the means of runs of views, which keeps all their photons.

        Where the views are evenly spaced, these are views of an object that is blurred by turning.
        """
        steps, run = np.diff(self.frame.angles.ravel()), math.ceil(len(self.data) / most)
        if run == 1 or np.ptp(steps) > _EVEN * steps.mean() or len(self.frame.columns) > 1:
            return self.thinned(most)

        def means(values: Array) -> Array:
            return values[: len(values) // run * run].reshape(-1, run, *values.shape[1:]).mean(1)

        frame = self.frame._replace(angles=means(self.frame.angles), times=means(self.frame.times))
        return Sample(means(self.filled), run * means(self.weights), frame)

    def binned(self, columns: int, rows: int | None = None) -> "Sample":
        """Return the sample binned to at most so many columns and rows."""
        _, width, height = self.data.shape
        spans = math.ceil(width / columns), math.ceil(height / (rows or height))
        if spans == (1, 1):
            return self
        # Weighted means would favour the brighter side of an edge.
        data = summed(self.filled, spans) / math.prod(spans)
        frame = self.frame._replace(
            columns=summed(self.frame.columns, spans[:1]) / spans[0],
            spans=(spans[0] * self.frame.spans[0], spans[1] * self.frame.spans[1]),
        )
        return Sample(data, summed(self.weights, spans), frame)


def spread_over(count: int, most: int) -> Array:
    """Return at most so many of ``count`` indices, evenly spread from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
