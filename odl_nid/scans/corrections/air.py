"""What the values are, where the air is, and what it reads. Arrays are (views, rows, columns)."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.io.raw import ScanError
from odl_nid.scans.corrections.detector import Detector, filled
from odl_nid.scans.geometry.setup import MOST_ROOM

_EDGE = 0.025  # of the detector's width
# Smaller air offsets, as a fraction of the largest attenuation, are left to the reconstruction.
_LEAST_AIR = 0.02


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
    """Return the columns between dark margins, if a steady plateau of air adjoins each margin."""
    values = filled(readings, np.isfinite(readings))
    low, high = np.percentile(values, [10, 90], axis=0).mean(axis=1)
    top, count = float(low.max()), len(low)
    ends, fade = [], 3 + count // 25
    for dim, bright in ((low, high), (low[::-1], high[::-1])):
        dark = int(np.argmax(bright > 0.2 * top))
        plateau = np.convolve(dim > 0.85 * top, np.ones(3), "valid") == 3
        first = int(np.argmax(plateau))
        if not plateau.any() or first > dark + fade or np.ptp(dim[first : first + 3]) > 0.1 * top:
            return None
        ends.append(first + int(dim[first] < 0.98 * dim[first + 2]) if dark else 0)
    # An object casts a shadow on the plateau. A slab of matter between margins of air does not.
    inner = low[ends[0] : count - ends[1]]
    edge = min(inner[:3].mean(), inner[-3:].mean()) if len(inner) > 8 else 0
    shadow = top > 0 and edge > 0 and np.median(inner) < 0.93 * edge and low.min() > -0.05 * top
    return range(ends[0], count - ends[1]) if any(ends) and shadow else None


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


def air_offsets(sample: Array, covered: Array, detector: Detector, notes: list[Note]) -> Array:
    """Return the attenuation that air reads in each view, or zeros if none is to be taken off."""
    offsets = np.zeros(len(sample))
    calibrated = detector.values != "counts" or bool(detector.flats or detector.flat_level)

    def take_off(level: float, span: float) -> None:
        if not calibrated or abs(level) > _LEAST_AIR * span:
            offsets[:] = level
            reading = level if detector.values == "attenuation" else np.exp(-level)
            notes.append(Note("air", f"reads {reading:.4g}, and is set to zero attenuation"))

    if covered.any(axis=(1, 2)).all():
        if np.mean(covered) < 0.7:
            level = float(np.median(np.array([sample[..., 0], sample[..., -1]])[~covered]))
            take_off(level, float(np.percentile(sample, 99.5)) - level)
        elif not calibrated:
            offsets += np.percentile(sample, 0.5)
            notes.append(
                Note(
                    "air",
                    "none in view and no flats, so the brightest samples stand for it",
                    "flats",
                )
            )
        return offsets
    profile = sample.mean(axis=0)
    span = float(np.percentile(sample, 99.5) - profile.min())
    air = sample[:, profile <= np.percentile(profile, 2) + 0.02 * span]
    by_view = np.median(air, axis=1)
    take_off(float(np.median(by_view)), span)
    noise = np.median(np.abs(air - by_view[:, None])) * 1.86 / air.shape[1] ** 0.5
    if np.subtract(*np.percentile(by_view, [84, 16])) / 2 > 3 * noise + 1e-3 * span:
        offsets = by_view
        notes.append(Note("air", "varies between views, so each view is normalised by its own"))
    return offsets
