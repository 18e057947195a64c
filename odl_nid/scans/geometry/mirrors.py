"""What the views' symmetries tell with no reconstruction: opposite views mirror each other."""

import numpy as np
from scipy import ndimage

from odl_nid._base.validate import Array
from odl_nid.estimate.sample import Sample
from odl_nid.model.effects.shifts import aligned_scatter
from odl_nid.scans.corrections.detector import filled
from odl_nid.scans.corrections.survey import Survey
from odl_nid.scans.geometry.turns import coverage, unwrapped

_COLUMNS, _VIEWS = 128, 16
_APART, _AS_ALIKE = np.deg2rad(8), 1.2
_LEAST_OVERLAP = 0.4  # of the detector
_ALIKE = 0.6  # the correlation of a view's detail with that of its mirror image
_LEAST_SIDE = 32
_LEAST_TURNING = 0.01  # of the slopes' energy


def _matches(first: Array, second: Array) -> Array:
    """Return the correlation of views with the others' mirror images, about each half column."""
    count = first.shape[-1]

    def products(one: Array, other: Array) -> Array:
        spectra = np.fft.rfft(one, 2 * count) * np.fft.rfft(other, 2 * count)
        return np.fft.irfft(spectra.sum(axis=0))[: 2 * count - 1]

    ones = np.ones_like(first)
    sizes = products(first**2, ones) * products(ones, second**2)
    overlaps = np.convolve(ones[0], ones[0]) >= _LEAST_OVERLAP * count
    return overlaps * products(first, second) / np.sqrt(np.maximum(sizes, 1e-300))


def _without_gaps(sinogram: Array) -> Array:
    known = np.isfinite(sinogram)
    return filled(sinogram[:, None], known[:, None])[:, 0].astype(float)


def _detail(sinogram: Array, width: float) -> Array:
    """Return the slopes, less those that stay in their columns."""
    values = ndimage.gaussian_filter1d(_without_gaps(sinogram), width, axis=1, mode="nearest")
    values -= ndimage.gaussian_filter1d(values, 6 * width, axis=1, mode="nearest")
    return values - np.median(values, axis=0)


def mirrors_itself(sample: Sample, axis: float) -> bool:
    """Tell whether opposite rays agree better than those of views a few degrees apart.

    The ray at the angle t and the fan angle γ returns at t + π − 2γ, in the mirrored column. Half a
    turn has such pairs only at its ends, where it fits the data least surely.
    """
    angles, columns = sample.frame.angles.ravel(), sample.frame.columns.ravel()
    data = ndimage.gaussian_filter1d(sample.filled[..., 0], max(len(columns) / _COLUMNS, 1), axis=1)
    step = float(np.median(np.diff(angles)))
    apart = max(_APART, 2 * step)

    def at(turns: Array, places: Array) -> Array:
        views = np.interp(turns, angles, np.arange(len(angles)))
        return ndimage.map_coordinates(data, [views, places], order=1, mode="nearest")

    def ratio(center: float) -> float:
        turns, places = np.meshgrid(angles, columns, indexing="ij")
        opposite = turns + np.pi - 2 * np.arctan((places - center) / sample.frame.source)
        mirrored = 2 * center - places
        is_paired = (opposite <= angles[-1] + 1.01 * step) & (
            abs(mirrored - columns.mean()) < len(columns) / 2
        )
        if not is_paired.any():
            return np.inf
        own = data[is_paired]
        mismatch = own - at(opposite[is_paired], mirrored[is_paired])
        change = own - at(turns[is_paired] + apart, places[is_paired])
        return float(mismatch.std() / (change.std() or np.inf))

    return min(ratio(axis + shift) for shift in (-0.5, 0, 0.5)) <= _AS_ALIKE


def seam_axis(sinogram: Array, angles: Array) -> float | None:
    """Return the axis of half a turn, from how its last view mirrors its first."""
    if not 0.97 * np.pi < coverage(angles) < 1.5 * np.pi:
        return None
    angles = unwrapped(angles)
    first = int(np.argmin(angles))
    last = int(np.argmin(np.abs(angles - angles[first] - np.pi)))
    detail = _detail(sinogram, max(sinogram.shape[1] / 300, 1.0))
    matches = _matches(detail[[first]], detail[[last]])
    best = int(np.argmax(matches))
    if matches[best] < _ALIKE or not 0 < best < len(matches) - 1:
        return None
    below, here, above = matches[best - 1 : best + 2]
    return float(best + (below - above) / (2 * (below - 2 * here + above))) / 2


def is_round(sinogram: Array) -> bool:
    """Tell whether nearly all of the object's edges look alike from all sides.

    What turns with the object is shared by neighbouring views, unlike noise and jitter.
    """
    slopes = ndimage.gaussian_filter1d(sinogram, 1.5, axis=1, order=1, mode="nearest")
    steady = slopes.mean(axis=0)
    turning = np.mean((slopes[1:] - steady) * (slopes[:-1] - steady), dtype=float)
    return bool(turning <= _LEAST_TURNING * np.mean(steady**2))


def lies_along_rows(survey: Survey) -> bool:
    """Tell whether the columns keep their mass from view to view, and the rows do not.

    Turning moves no matter along the axis, whatever the arc and however the views are shifted.
    """
    views, rows, columns = survey.detector.frames.shape
    if min(rows, columns) < _LEAST_SIDE:
        return False
    picks = np.unique(np.linspace(0, views - 1, _VIEWS).astype(int))
    data, weights = survey.detector.pick(picks).read(range(rows))
    data = filled(data, weights > 0) - survey.air[picks, None, None]
    by_row, by_column = (aligned_scatter(data.mean(axis=axis)) for axis in (2, 1))
    return by_row > max(2 * by_column, 0.01)
