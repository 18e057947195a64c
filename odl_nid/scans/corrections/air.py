"""What the values are, where the air is, and what it reads. Arrays are (views, rows, columns)."""

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.io.raw import ScanError
from odl_nid.model.effects.frame import outer_air
from odl_nid.scans.corrections.detector import Detector, filled
from odl_nid.scans.geometry.setup import MOST_ROOM

_EDGE = 0.025  # of the detector's width
# Smaller air offsets, as a fraction of the largest attenuation, are left to the reconstruction.
_LEAST_AIR = 0.02
_LEAST_COSINE, _LEFT_OF_TREND = 0.15, 0.25
_PLATEAUS = 50  # The air beside a margin is at least this part of the detector's width.


def infer_values(sample: Array) -> str:
    """Tell what a scan without flats holds: an object lowers intensity and raises attenuation."""
    known = np.isfinite(sample)
    low, high = np.percentile(sample[known], [0.1, 99.9])
    values = np.clip(filled(sample, known), low, high)
    profile, width = values.mean(axis=(0, 1)), max(round(2 * _EDGE * sample.shape[2]), 1)
    # If the object covers one edge, the other is the one that stays the same from view to view.
    edges = values[..., :width].mean(axis=2), values[..., -width:].mean(axis=2)
    excess = min(edges, key=lambda edge: edge.std(axis=0).mean()).mean() - profile.mean()
    if abs(excess) <= 0.05 * np.ptp(profile) or excess > 0 and low < -0.2 * high:
        raise ScanError("the values could be intensities or attenuation; say which with --values")
    return "attenuation" if excess < 0 else "transmission" if high < 1.5 else "counts"


def lit_columns(readings: Array) -> range | None:
    """Return the columns between dark margins, if a steady plateau of air adjoins each margin.

    Slits dim the same columns in every view, sharply or by degrees, down to any dark level.
    """
    values = filled(readings, np.isfinite(readings))
    count = values.shape[2]
    width = max(count // _PLATEAUS, 3)
    profiles = np.percentile(values, [10, 50], axis=0).mean(axis=1)
    low, usual = median_filter(profiles, width | 1, mode="nearest", axes=1)
    top, ends = float(usual.max()), []
    if top <= 0 or low.min() < -0.05 * top:
        return None
    for profile in (usual, usual[::-1]):
        ahead = profile[np.minimum(np.arange(count) + width - 1, count - 1)]
        is_level = (profile > 0.85 * top) & (np.abs(ahead - profile) < 0.02 * top)
        first = int(np.argmax(is_level))
        fade = first - np.argmax(profile > profile[0] + 0.1 * (top - profile[0]))
        is_margin = profile[0] < 0.6 * top
        if not is_level.any() or is_margin and fade > 3 + count // 20:
            return None
        ends.append(first if is_margin else 0)
    # An object casts a shadow on the plateau. A slab of matter between margins of air does not.
    inner = low[ends[0] : count - ends[1]]
    is_shaded = len(inner) > 8 and np.percentile(inner, 25) < 0.9 * min(inner[0], inner[-1])
    return range(ends[0], count - ends[1]) if any(ends) and is_shaded else None


def is_interior(sample: Array) -> bool:
    """Tell whether calibrated attenuation is far from zero at both ends, in most views."""
    width = max(round(_EDGE * sample.shape[2]), 1)
    ends = np.minimum(sample[..., :width].mean(axis=2), sample[..., -width:].mean(axis=2))
    lowest = float(np.median(ends))
    # Air that a weaker beam darkens is level. Matter changes from view to view, unlike at each end.
    change = (sample[..., :width] - sample[..., -width:]).mean(axis=2)
    smooth = uniform_filter1d(change, max(len(change) // 12, 1), axis=0)
    noise = np.median(np.abs(np.diff(change, axis=0))) / max(len(change) // 12, 1) ** 0.5
    varies = np.median(smooth.std(axis=0)) > 4 * noise + 2e-3 * np.ptp(sample)
    return bool(lowest > 0.15 * np.percentile(sample, 99) and varies)


def covered_edges(sample: Array) -> Array:
    """Tell whether the object reaches beyond the detector's first and last column, by view and
    row.
    """
    width = max(round(_EDGE * sample.shape[2]), 1)
    smooth = uniform_filter1d(sample, max(len(sample) // 12, 1), axis=0)
    smooth -= np.percentile(smooth, 1, axis=(1, 2), keepdims=True)
    span, cut = np.percentile(smooth, 99.5), []
    for side in (smooth, smooth[..., ::-1]):
        noise = np.median(np.abs(np.diff(side[..., : width + 1], axis=2)))
        rise, early = (side[..., k] - side[..., 0] for k in (width, max(width // 2, 1)))
        # Air is level and low. An object that ends just inside the detector rises only late.
        rising = (rise > 0.01 * span + 4 * noise) & (early > 0.2 * rise)
        high = side[..., :width].min(axis=2) > 0.15 * span + 4 * noise
        cut.append(rising & (rising.mean(axis=0) > 0.1) | high)
    return np.array(cut)


def room_for(covered: Array) -> float:
    """Return the grid to add on each side, as a share of the image, from the views (and rows) cut.

    A rod that juts out in that share of the views needs this much, and rounder objects need less.
    """
    if not (share := float(covered.mean(axis=0).max())):
        return 0.0
    return min(round(0.04 + 0.6 * (1 / np.cos(min(share, 0.9) * np.pi / 2) - 1), 2), MOST_ROOM)


def thickening(sample: Array, angles: Array) -> tuple[float, float] | None:
    """Return a and b, if both ends of each view read a / cos(angle) + b, as behind a section."""
    cosines, width = np.abs(np.cos(angles)), max(round(4 * _EDGE * sample.shape[2]), 1)
    if cosines.min() < _LEAST_COSINE or np.ptp(cosines) < _LEAST_COSINE:
        return None
    values = filled(sample, np.isfinite(sample))
    ends = np.median(np.concatenate([values[..., :width], values[..., -width:]], 2), axis=(1, 2))
    slope, level = np.polyfit(1 / cosines, ends, 1)
    is_explained = np.var(ends - slope / cosines) < _LEFT_OF_TREND * np.var(ends)
    return (float(slope), float(level)) if is_explained else None


def air_behind_a_slab(
    sample: Array, angles: Array, detector: Detector, notes: list[Note]
) -> float | None:
    """Return what air would read behind a flat object that fills the view, or None if it does not.

    Flats tell that. Without them it is what a tilted section reads at no thickness.
    """
    if detector.is_calibrated:
        ends = np.median(sample[..., [0, -1]])
        return 0.0 if ends > _LEAST_AIR * np.percentile(sample, 99.5) else None
    if not (trend := thickening(sample, angles)) or trend[0] <= 0:
        return None
    notes.append(Note("air", "none in view, so it follows from how tilting thickens the section"))
    return trend[1]


def air_level(sample: Array, covered: Array, detector: Detector, notes: list[Note]) -> float:
    """Return the attenuation that air reads, or zero if none is to be taken off."""
    if not covered.any(axis=(1, 2)).all():
        level = _level_beside_the_object(sample, detector)
    elif np.mean(covered) < 0.7:
        level = float(np.median(np.array([sample[..., 0], sample[..., -1]])[~covered]))
    elif detector.is_calibrated:
        return 0.0
    else:
        text = "none in view and no flats, so the brightest samples stand for it"
        notes.append(Note("air", text, "flats"))
        return float(np.percentile(sample, 0.5))
    if detector.is_calibrated and abs(level) <= _LEAST_AIR * (np.percentile(sample, 99.5) - level):
        return 0.0
    reading = level if detector.values == "attenuation" else np.exp(-level)
    notes.append(Note("air", f"reads {reading:.4g}, and is set to zero attenuation"))
    return level


def _level_beside_the_object(sample: Array, detector: Detector) -> float:
    profile = sample.mean(axis=0)
    span = float(np.percentile(sample, 99.5) - profile.min())
    air = sample[:, profile <= np.percentile(profile, 2) + 0.02 * span]
    if (ends := outer_air(profile.T).T).sum() > 2:
        # Where pixels differ, the lowest of them are no fair sample of the air.
        # Nor are bright fringes, which read less than calibrated air does.
        outer, lowest = np.median(profile[ends]), np.median(air)
        are_fringes = detector.is_calibrated and outer < -lowest
        if are_fringes or outer - lowest < 2.5 * np.std(profile[ends]):
            air = sample[:, ends]
    # The median of a few counts is not their mean.
    return float(air.mean() if detector.photon else np.median(np.median(air, axis=1)))
