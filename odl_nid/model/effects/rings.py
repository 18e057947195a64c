"""Detector pixels that respond unlike their neighbours."""

import math
from typing import Self

import numpy as np
from scipy import fft, ndimage

from odl_nid._base.threads import spans
from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame, bends_of
from odl_nid.operators.fbp import fill_gaps

_BROADEST = 1 / 6  # of the detector's width. What is smoother is left to the object.
_MISPLACED = 0.15  # of the projections' second difference
# Scores that show rings: their mean square, or by how much one exceeds the largest by chance.
_MANY, _FEW = 0.7, 1.2
_ABSORBED, _LEAST_PAIRED = 1.8, 20
_STRIPE, _MOST_VIEWS = 6.0, 100
_PARTS, NARROW = 15, 21  # of the scan, and columns
_WIDE = 16  # columns, from which smoothing is quicker by a transform
_NEAR, _USUAL = 12, 2.0  # samples, and times the median size
_MOST_GAIN = 0.3
_TOLERATED = 4.0  # times the odd part's energy


def _smooth(values: Array, width: float) -> Array:
    if width < _WIDE:
        return ndimage.gaussian_filter1d(values, width, axis=1, mode="reflect")
    turns = np.pi * np.arange(values.shape[1])[:, None] / values.shape[1]
    return fft.idct(fft.dct(values, axis=1) * np.exp(-((width * turns) ** 2) / 2), axis=1)


def _mirrored(values: Array, frame: Frame) -> tuple[Array, Array]:
    """Return the values on the other side of the axis, and the columns that have such a side."""
    columns = frame.columns.ravel()
    places = (-columns - columns[0]) / (columns[1] - columns[0])
    below = np.clip(np.floor(places).astype(int), 0, len(columns) - 2)
    share = np.clip(places - below, 0, 1)[:, None]
    other = (1 - share) * values[:, below] + share * values[:, below + 1]
    return other, (np.abs(places - (len(columns) - 1) / 2) <= len(columns) / 2)[:, None]


def one_sided(values: Array, frame: Frame) -> Array:
    """Return by how much values exceed those near their mirror image about the axis."""
    other, paired = _mirrored(values, frame)
    low = np.minimum(ndimage.minimum_filter1d(other, 3, axis=1), 0)
    high = np.maximum(ndimage.maximum_filter1d(other, 3, axis=1), 0)
    return np.where(paired, values - np.clip(values, low, high), values / 2)


def has_stripes(data: Array, weights: Array, frame: Frame) -> bool:
    """Tell, with no solve, whether some pixel stands out from its neighbours in most views."""
    some = np.s_[:: len(data) // _MOST_VIEWS + 1]
    bends = ndimage.correlate1d(fill_gaps(data[some], weights[some] > 0), [1, -2, 1], axis=1)
    usual = np.median(bends, axis=0, keepdims=True)
    scatter = np.median(np.abs(bends - usual), axis=0, keepdims=True)
    chance = 1.86 * scatter / len(bends) ** 0.5 + 1e-4 * np.abs(data[some]).max()
    return bool(np.any(np.abs(one_sided(usual, frame)) > _STRIPE * chance))


def narrow_offsets(data: Array, weights: Array, width: int) -> Array:
    """Return, with no solve, the narrow part of the offsets: what all parts of the scan share."""
    parts = []
    for start, stop in spans(len(data), _PARTS):
        total = weights[start:stop].sum(axis=0)
        means = np.einsum("vcr,vcr->cr", data[start:stop], weights[start:stop])
        parts.append(fill_gaps((means / np.where(total > 0, total, 1))[None], total[None] > 0)[0])
    # A fitted parabola follows the object's slopes and bends, where a median would not.
    powers = np.vander(np.arange(-(width // 2), width // 2 + 1), 3, increasing=True)
    bumps = parts - ndimage.correlate1d(parts, np.linalg.pinv(powers)[0], axis=1)
    usual = np.median(bumps, axis=0, keepdims=True)
    chance = (1.86 * np.median(np.abs(bumps - usual), axis=0, keepdims=True)) ** 2 / len(parts)
    return usual * np.clip(1 - _smooth(chance, 3) / (_smooth(usual**2, 3) + 1e-30), 0, 1)


def _without_tubes(offsets: Array, frame: Frame) -> Array:
    """Keep as much of the part that is even about the axis as the odd part makes likely.

    A centred tube adds the same to both sides of the axis, and no object adds to one side alone.
    A detector's faults know nothing of the axis, so their two parts are equally large.
    """
    kept, rest, width = np.zeros_like(offsets), offsets, 1.0
    while width < 4 * _BROADEST * offsets.shape[1]:
        smooth = _smooth(rest, width)
        other, paired = _mirrored(band := rest - smooth, frame)
        # Where there is no other side, all may be the object's, and the usual size must tell.
        even = np.where(paired, (band + other) / 2, band)
        odd = np.where(
            paired, (band - other) / 2, 1.5 * np.median(np.abs(band), axis=1, keepdims=True)
        )
        energies = [_smooth(each**2, 2 * width + 1) for each in (even, odd)]
        allowed = np.maximum(energies[1], np.median(energies[1], axis=1, keepdims=True))
        share = np.clip(_TOLERATED * allowed / np.maximum(energies[0], 1e-300), 0, 1)
        share = np.where(paired | (width > 1), share, 1)
        kept += band - (1 - share) * even
        rest, width = smooth, 2 * width
    return kept


def _usual_near_axis(values: Array, frame: Frame) -> Array:
    """Near the axis any small object looks like a broad ring, so only usual sizes are believed."""
    broad = ndimage.median_filter(values, (1, 5, 1), mode="mirror")
    limit = _USUAL * np.median(np.abs(broad), axis=1, keepdims=True)
    nearness = np.exp(-((frame.columns / (_NEAR * frame.spans[0])) ** 4))
    return values - nearness * (broad - np.clip(broad, -limit, limit))


class Rings(Effect):
    """Each pixel has its own offset, which may drift in time, and its own gain.

    They may be narrow, or as broad as a sixth of the detector.
    """

    per = "pixel"
    _first_patterns = [0]
    _may_be_absorbed = True
    _faintest = 0.05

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

    def _plausible(self, scores: Array, frame: Frame) -> Array:
        return scores - _smooth(scores, _BROADEST * scores.shape[1])

    def _doubt(self, projections: Array) -> Array:
        """Square cells misplace an edge, and do so alike in all views where it stays put."""
        return _MISPLACED * len(projections) ** 0.5 * bends_of(projections)

    def _shows(self, scores: Array, frame: Frame) -> bool:
        """Only what the other side of the axis does not show as well counts."""
        alone = one_sided(scores, frame)
        chance = math.sqrt(2 * math.log(alone.size))
        return bool(np.mean(alone**2) > _MANY or np.abs(alone).max() > chance + _FEW)

    def _was_absorbed(self, scores: Array, frame: Frame) -> bool:
        """An image takes up broad rings at little cost, but differently on the axis's two sides."""
        other, paired = _mirrored(scores, frame)
        odd = ((scores - other) ** 2 / 2)[np.broadcast_to(paired, scores.shape)]
        return bool(odd.size > _LEAST_PAIRED and np.median(odd) > _ABSORBED)

    def _moved(self, change: Array, projections: Array, frame: Frame) -> Self:
        offsets, drifts, gains = change if self.parameters is None else self.parameters + change
        # Broad drifts and gains would take up any error of the model that depends on the angle.
        drifts, gains = (
            each - ndimage.median_filter(each, (1, NARROW // 2 + 1, 1), mode="mirror")
            for each in (drifts, gains)
        )
        patterns = _without_tubes(offsets, frame), drifts, np.clip(gains, -_MOST_GAIN, _MOST_GAIN)
        return self._with(np.array([_usual_near_axis(each, frame) for each in patterns]))
