"""Detector pixels that respond unlike their neighbours."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from odl_nid._base.threads import spans
from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame, bends_of, is_round, power_of
from odl_nid.model.noise.level import spread
from odl_nid.operators.fbp import fill_gaps

_MISPLACED = 0.15  # of the projections' second difference
# Scores that show rings: their mean square, or by how much one exceeds the largest by chance.
_MANY, _FEW = 0.7, 1.2
_PARTS, _CLEAR = 10, 3.0  # of the scan, and times their scatter
_STRONG = 0.01  # of the projections' range
# Within a shorter arc, the object's own detail can stay in one column.
_HALF_TURN, _WHOLE_TURN = 0.8 * np.pi, 1.8 * np.pi
_EDGE_OVER_USUAL = 12.0  # times the lower quartile of the second differences
_LEAST_EDGE = 0.04  # of the projections' range
_MOST_SAMPLES = 1 << 20


def mirrored(values: Array, frame: Frame) -> tuple[Array, Array]:
    """Return the values on the other side of the axis, and the columns that have such a side."""
    columns = frame.columns.ravel()
    places = (-columns - columns[0]) / (columns[1] - columns[0])
    below = np.clip(np.floor(places).astype(int), 0, len(columns) - 2)
    share = np.clip(places - below, 0, 1)[:, None]
    other = (1 - share) * values[:, below] + share * values[:, below + 1]
    return other, (np.abs(places - (len(columns) - 1) / 2) <= len(columns) / 2)[:, None]


def one_sided(values: Array, frame: Frame) -> Array:
    """Return by how much values exceed those near their mirror image about the axis."""
    other, paired = mirrored(values, frame)
    low = np.minimum(ndimage.minimum_filter1d(other, 3, axis=1), 0)
    high = np.maximum(ndimage.maximum_filter1d(other, 3, axis=1), 0)
    return np.where(paired, values - np.clip(values, low, high), values / 2)


def means_by_parts(data: Array, weights: Array, count: int) -> Array:
    """Return the mean view of each of ``count`` parts of the scan."""
    parts = []
    for start, stop in spans(len(data), count):
        total = weights[start:stop].sum(axis=0)
        means = np.einsum("vcr,vcr->cr", data[start:stop], weights[start:stop])
        parts.append(fill_gaps((means / np.where(total > 0, total, 1))[None], total[None] > 0)[0])
    return np.array(parts)


class Roundness(NamedTuple):
    """What the mean view says about how far its columns' offsets can be the object's own."""

    #: The second difference where an edge stays put on both sides of the axis, and elsewhere zero.
    #: Square cells misplace such an edge alike in all views, just as faulty pixels would.
    edges: Array
    #: The largest variance that the offsets of most pixels can have.
    most_power: float
    is_round: bool

    @staticmethod
    def of(data: Array, weights: Array, frame: Frame, is_round: bool) -> "Roundness":
        bends = bends_of(profile := means_by_parts(data, weights, 1))
        other, paired = mirrored(bends, frame)
        both = np.where(paired, np.minimum(bends, other), bends)
        shaded = profile >= profile.min() + 0.1 * np.ptp(profile)
        usual = np.percentile(np.abs(ndimage.correlate1d(profile, [1, -2, 1], axis=1))[shaded], 25)
        least = max(_EDGE_OVER_USUAL * usual * (not is_round), _LEAST_EDGE * np.ptp(profile))
        edges = both * (both > least)
        if not is_round:
            return Roundness(edges, np.inf, False)
        # A faulty pixel knows nothing of the axis, and a misplaced axis leaves no roughness.
        steps = np.diff(profile - mirrored(profile, frame)[0], axis=1)
        telling = (paired & (edges == 0))[:, 1:]
        return Roundness(edges, spread(steps[telling]) ** 2 / 2 if telling.any() else 0.0, True)


class Rings(Effect):
    """Each pixel has its own offset, narrow or broad, which may drift in time, and its own gain."""

    per = "pixel"
    _first_patterns = [0]
    _faintest = 0.05
    _white = (2,)  # Broad gains would only rescale the image.

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return a constant, the time, and the projections less each pixel's mean."""
        return [
            np.ones((1, 1, 1), projections.dtype),
            frame.times,
            projections - projections.mean(axis=0),
        ]

    def describe(self) -> str:
        """Return the offsets' sizes."""
        offsets, drifts, gains = self._fitted
        text = f"pixels are off by {offsets.std():.2g}, and by up to {np.abs(offsets).max():.2g}"
        text += f"; they drift by {2 * drifts.std():.2g}" if drifts.any() else ""
        return text + (f"; their gains differ by {gains.std():.1%}" if gains.any() else "")

    def _guessed(self, data: Array, weights: Array, frame: Frame) -> Self | None:
        """Single pixels that stand out in most views would enter a first image as edges."""
        if (
            len(data) < 2 * _PARTS
            or data.size > _MOST_SAMPLES
            or np.ptp(frame.angles) <= _HALF_TURN
        ):
            return None
        means = means_by_parts(data, weights, _PARTS)
        bumps = means - ndimage.median_filter(means, 5, mode="mirror", axes=1)
        times, half = np.linspace(-1, 1, 2 * _PARTS + 1)[1::2, None, None], _PARTS // 2
        drifts = np.median(bumps[half:] - bumps[:half], axis=0, keepdims=True)
        offsets = np.median(bumps - drifts * times, axis=0, keepdims=True)
        scatter = np.median(np.abs(bumps - offsets - drifts * times), axis=0, keepdims=True)
        # The edge of a round object stands out as well, but on both sides of the axis.
        edges, paired = mirrored(bends_of(means.mean(axis=0, keepdims=True)), frame)
        least = _CLEAR * np.maximum(scatter, np.percentile(scatter, 75))
        least = np.maximum(least, _STRONG * np.ptp(means))
        is_free = paired & (Roundness.of(data, weights, frame, is_round(data)).edges == 0)
        least = np.where(is_free, np.maximum(least, edges), np.inf)
        drifts *= np.abs(drifts) > 2 * least
        offsets *= (np.abs(offsets) > least) | (drifts != 0)
        return self._with(np.array([offsets, drifts, 0 * drifts])) if offsets.any() else None

    def _power(self, rough: Array, axis: int, frame: Frame) -> Array:
        """A centred tube adds the same to both sides of the axis, and no object adds to one side
        alone. A detector's faults know nothing of the axis, so the odd part tells their size.
        """
        other, paired = mirrored(rough, frame)
        odd = power_of(paired * (rough - other), axis) / (2 * max(paired.mean(), 0.1))
        return np.minimum(odd, power_of(rough, axis))

    def _brings(self, projections: Array) -> dict[int, Array]:
        """A gain leaves the air alone, and a drift begins when the flats are taken."""
        if self.parameters is None:
            return {}
        offsets, drifts, _ = self.parameters
        start = np.clip(np.sum(offsets * drifts) / (np.sum(drifts**2) or 1), -1, 1)
        return {1: np.array(start), 2: projections.mean(axis=0, keepdims=True)}

    def _doubt(self, projections: Array, frame: Frame) -> Array:
        """Square cells misplace an edge, and do so alike in all views where it stays put."""
        steady = bends_of(projections.mean(axis=0, keepdims=True))
        other, paired = mirrored(steady, frame)
        steady = len(projections) ** 0.5 * np.where(paired, np.minimum(steady, other), steady)
        # Binning smooths the edges, and so their errors.
        return _MISPLACED / min(frame.spans[0], 2) * np.hypot(steady, 2 * bends_of(projections))

    def _may_hide(self, projections: Array, frame: Frame) -> bool:
        """In half a turn, an image can explain each pixel's offset by half a ring."""
        return bool(_HALF_TURN < np.ptp(frame.angles) < _WHOLE_TURN) and not is_round(projections)

    def _matters(self, projections: Array, weights: Array, frame: Frame) -> bool:
        sizes = np.abs(self._fitted).max(axis=0) * np.sqrt(weights.sum(axis=0))
        return bool(sizes.max() > _CLEAR)

    def _shows(self, scores: Array, frame: Frame) -> bool:
        """Only what the other side of the axis does not show as well counts."""
        alone = one_sided(scores, frame)
        chance = math.sqrt(2 * math.log(alone.size))
        return bool(np.mean(alone**2) > _MANY or np.abs(alone).max() > chance + _FEW)
