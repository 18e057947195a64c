"""Pixels' faults as the sinogram alone shows them, where a fit with an image would be slow."""

import numpy as np
from scipy import fft, ndimage

from odl_nid._base.medians import column_medians, running_medians
from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Frame
from odl_nid.model.effects.rings import means_by_parts, mirrored, one_sided
from odl_nid.model.noise.level import spread
from odl_nid.operators.fbp import fill_gaps

_BROADEST = 1 / 6  # of the detector's width. What is smoother is left to the object.
_STRIPE, _MOST_VIEWS = 6.0, 100
_PARTS, NARROW = 15, 21  # of the scan, and columns
_WIDE = 16  # columns, from which smoothing is quicker by a transform
_NEAR, _USUAL = 12, 2.0  # samples, and times the median size
_MOST_GAIN = 0.3
_LEAST_EDGE = 0.003  # of the projections' range
_EDGE_DOUBT = 2.0  # times the energy of an edge's own bumps
_TOLERATED = 4.0  # times the odd part's energy


def _smooth(values: Array, width: float) -> Array:
    if width < _WIDE:
        return ndimage.gaussian_filter1d(values, width, axis=1, mode="reflect")
    turns = np.pi * np.arange(values.shape[1])[:, None] / values.shape[1]
    return fft.idct(fft.dct(values, axis=1) * np.exp(-((width * turns) ** 2) / 2), axis=1)


def has_stripes(data: Array, weights: Array, frame: Frame) -> bool:
    """Tell, with no solve, whether some pixel stands out from its neighbours in most views."""
    some = np.s_[:: len(data) // _MOST_VIEWS + 1]
    padded = np.pad(fill_gaps(data[some], weights[some] > 0), [(0, 0), (1, 1), (0, 0)], "edge")
    bends = np.diff(padded, 2, axis=1)
    usual = column_medians(bends)[None]
    scatter = column_medians(np.abs(bends - usual))
    chance = 1.86 * scatter / len(bends) ** 0.5 + 1e-4 * np.abs(data[some]).max()
    return bool(np.any(np.abs(one_sided(usual, frame)) > _STRIPE * chance))


def _bumps(values: Array, width: int) -> Array:
    """A fitted parabola follows the object's slopes and bends, where a median would not."""
    powers = np.vander(np.arange(-(width // 2), width // 2 + 1), 3, increasing=True)
    return values - ndimage.correlate1d(values, np.linalg.pinv(powers)[0], axis=1)


def _edge_energy(parts: Array, width: int, usual_size: float) -> Array:
    """Return the squared bumps of edges that stay put, such as a cylinder's near the axis.

    No parabola follows them, and a median does. It drops the stripes, but leaves steps where they
    lie on a slope. So only what is large beside both the stripes and the object counts.
    """
    energy = np.median(_bumps(running_medians(parts, width), width), axis=0, keepdims=True) ** 2
    least = max(_USUAL * usual_size, _LEAST_EDGE * np.ptp(parts))
    return energy * (_smooth(energy, 3) > least**2)


def narrow_offsets(data: Array, weights: Array, width: int) -> Array:
    """Return, with no solve, the narrow part of the offsets: what all parts of the scan share."""
    parts = means_by_parts(data, weights, _PARTS)
    bumps = _bumps(parts, width)
    usual = np.median(bumps, axis=0, keepdims=True)
    chance = (1.86 * np.median(np.abs(bumps - usual), axis=0, keepdims=True)) ** 2 / len(parts)
    chance += _EDGE_DOUBT * _edge_energy(parts, width, spread(usual))
    return usual * np.clip(1 - _smooth(chance, 3) / (_smooth(usual**2, 3) + 1e-30), 0, 1)


def _without_tubes(offsets: Array, frame: Frame) -> Array:
    """Keep as much of the part that is even about the axis as the odd part makes likely.

    A centred tube adds the same to both sides of the axis, and no object adds to one side alone.
    A detector's faults know nothing of the axis, so their two parts are equally large.
    """
    kept, rest, width = np.zeros_like(offsets), offsets, 1.0
    while width < 4 * _BROADEST * offsets.shape[1]:
        smooth = _smooth(rest, width)
        other, paired = mirrored(band := rest - smooth, frame)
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


def believable(found: Array, frame: Frame) -> Array:
    """Return the offsets, drifts and gains in ``found`` that no object is likely to feign."""
    # Broad drifts and gains would take up any error of the model that depends on the angle.
    drifts, gains = (
        each - ndimage.median_filter(each, (1, NARROW // 2 + 1, 1), mode="mirror")
        if each.any()
        else each
        for each in found[1:]
    )
    patterns = _without_tubes(found[0], frame), drifts, np.clip(gains, -_MOST_GAIN, _MOST_GAIN)
    return np.array([_usual_near_axis(each, frame) if each.any() else each for each in patterns])
