"""What the values are, where the air is, and what it reads. Arrays are (views, rows, columns)."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.io.raw import ScanError
from odl_nid.model.effects.base import outer_air
from odl_nid.scans.corrections.detector import filled
from odl_nid.scans.geometry.setup import MOST_ROOM

#: The latest version of the unfinished work's format that changed the corrections.
CURRENT = 4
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


def columns_between_slits(readings: Array) -> range | None:
    """Return the columns between margins that fade out, if the air beside them is level.

    Slits dim the same columns in every view, down to any dark level. Counts are meant, which their
    noise must show by being larger where they are.
    """
    values = filled(readings, np.isfinite(readings))
    low, middle, high = np.percentile(values, [10, 50, 90], axis=0).mean(axis=1)
    top, count = float(np.percentile(middle, 90)), len(middle)
    noise = np.median(np.abs(np.diff(values, axis=0)), axis=(0, 1))
    bright = np.flatnonzero(middle > 0.95 * top)
    if top <= 0 or len(bright) < 8 or max(bright[0], count - 1 - bright[-1]) > count // 6:
        return None
    first, last = int(bright[0]), int(bright[-1])
    dimmed = [middle[end] < 0.6 * top for end in (0, -1)]
    plateaus = middle[first + 1 : first + 5], middle[last - 4 : last]
    is_level = all(np.ptp(each) < 0.05 * top for each in plateaus)
    shadow = low[first + 1 : last].min() < 0.85 * top
    darkest = int(np.argmin(middle))
    are_counts = noise[darkest] < 0.85 * np.median(noise[bright])
    if not (any(dimmed) and is_level and shadow and are_counts):
        return None
    return range(first + 1 if dimmed[0] else 0, last if dimmed[1] else count)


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


def air_offsets(
    sample: Array, covered: Array, detector: Any, notes: list[Note], version: int = CURRENT
) -> Array:
    """Return the attenuation that air reads in each view, or zeros if none is to be taken off.

    An earlier ``version`` of the unfinished work's format gets the rules that it was made with.
    """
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
    if version > 2 and (ends := outer_air(profile.T).T).sum() > 2:
        # Where pixels differ, the lowest of them are no fair sample of the air.
        # Nor are bright fringes, which read less than calibrated air does.
        outer, lowest = np.median(profile[ends]), np.median(air)
        are_fringes = version > 3 and calibrated and outer < -lowest
        if are_fringes or outer - lowest < 2.5 * np.std(profile[ends]):
            air = sample[:, ends]
    if getattr(detector, "photon", None):  # The median of a few counts is not their mean.
        take_off(float(air.mean()), span)
        return offsets
    by_view = np.median(air, axis=1)
    take_off(float(np.median(by_view)), span)
    noise = np.median(np.abs(air - by_view[:, None])) * 1.86 / air.shape[1] ** 0.5
    if np.subtract(*np.percentile(by_view, [84, 16])) / 2 > 3 * noise + 1e-3 * span:
        offsets = by_view
        notes.append(
            Note(
                "flux",
                f"varies by {np.std(by_view):.2%} between views, and is read off the air",
            )
        )
    return offsets
