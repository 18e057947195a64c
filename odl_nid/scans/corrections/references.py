"""Flats and darks, combined so that a bad frame or a stray spot does no harm."""

from dataclasses import dataclass

import numpy as np

from odl_nid._base.medians import column_medians
from odl_nid._base.validate import Array
from odl_nid.io.raw import Frames

_STRAY = 5.0  # deviations from the median
_DIM = 0.5  # of the usual brightness
_MOVED = 4.0  # times the difference between two sets that their noise explains
_LEAST_SET = 3
_BEYOND_CHANCE = 8.0  # Neighbouring differences are alike, so this is about five deviations.


def robust_mean(values: Array) -> Array:
    """Average frames, leaving out what is not finite or lies far from the others."""
    known = np.isfinite(values)
    if len(values) >= _LEAST_SET:
        middle = _median(values) if known.all() else _known_median(values, known)
        distances = np.where(known, np.abs(values - middle), 0)
        # The noise is pooled along each row, and never taken for less than that of whole counts.
        usual = np.median(distances.mean(axis=0), axis=-1, keepdims=True)
        own = _median(distances)
        known &= distances <= _STRAY * 1.48 * np.maximum(usual, own)
    return np.where(known, values, 0).sum(axis=0) / known.sum(axis=0, dtype=np.float32)


def _median(frames: Array) -> Array:
    return column_medians(frames.reshape(len(frames), -1)).reshape(frames.shape[1:])


def _known_median(values: Array, known: Array) -> Array:
    return np.ma.median(np.ma.array(values, mask=~known), axis=0).filled(np.nan)


@dataclass(frozen=True)
class References:
    """Sets of frames, each with the place among the views at which it was taken."""

    sets: tuple[Frames, ...]
    places: tuple[float, ...] = (0.0,)

    def at(self, rows: range, views: Array) -> Array:
        """Return the reference for some views, interpolated between the sets."""
        means = np.array([robust_mean(each.read(rows)) for each in self.sets])
        if len(means) == 1:
            return means[0]
        where = np.interp(views, self.places, np.arange(len(means)))
        before = np.minimum(where.astype(int), len(means) - 2)
        share = (where - before).astype(np.float32)[:, None, None]
        return (1 - share) * means[before] + share * means[before + 1]


@dataclass(frozen=True)
class EachRay:
    """A flat field with one frame for each view, as where each ray has its own pair of crystals."""

    frames: Frames

    def at(self, rows: range, views: Array) -> Array:
        return self.frames.pick(views).read(rows)


def is_for_each_ray(flats: Array, readings: Array) -> bool:
    """Tell whether the readings share the flats' pattern from frame to frame, as noise does not."""
    if flats.shape != readings.shape or len(flats) < _LEAST_SET:
        return False
    own, seen = (
        np.nan_to_num(np.diff(np.diff(each, axis=0), axis=2)) for each in (flats, readings)
    )
    products = np.sign(own) * np.sign(seen)
    return bool(products.sum() > _BEYOND_CHANCE * np.count_nonzero(products) ** 0.5)


def _differ(first: Array, second: Array) -> bool:
    """Tell whether two sets of frames differ by more than their noise."""
    noise = sum(np.nanmean(np.var(each, axis=0, ddof=1)) / len(each) for each in (first, second))
    return bool(np.nanmean((robust_mean(first) - robust_mean(second)) ** 2) > _MOVED * noise)


def sort_references(
    frames: Frames, views: Frames, rows: range, are_flats: bool
) -> tuple[References, int]:
    """Return the frames in sets, and the number of bad ones that are left out.

    Frames that share the views' array tell when they were taken. Otherwise two halves that differ
    are taken to be from before and after the scan.
    """
    values = frames.read(rows)
    with np.errstate(all="ignore"):
        levels = np.nanmedian(np.where(np.isfinite(values), values, 0), axis=(1, 2))
        usual = np.median(levels)
        is_bad = (
            levels < _DIM * usual
            if are_flats
            else levels > usual / _DIM + 3 * values[np.argmin(levels)].std()
        )
    good = np.flatnonzero(
        ~is_bad if usual > 0 and len(levels) >= _LEAST_SET else np.ones(len(levels))
    )
    frames, values, bad = frames.pick(good), values[good], len(levels) - len(good)
    if frames.stored is views.stored and frames.picks is not None and views.picks is not None:
        places = np.searchsorted(np.sort(views.picks), frames.picks) - 0.5
    else:
        places = np.where(np.arange(len(good)) < len(good) // 2, -0.5, views.shape[0] - 0.5)
        if len(good) % 2 or len(good) < 2 * _LEAST_SET or not are_flats:
            places[:] = 0
    distinct = np.unique(places)
    sets = [values[places == each] for each in distinct]
    with np.errstate(all="ignore"):
        moves = any(min(len(a), len(b)) < 2 or _differ(a, b) for a, b in zip(sets, sets[1:]))
    if not moves:
        return References((frames,)), bad
    return References(tuple(frames.pick(places == each) for each in distinct), tuple(distinct)), bad
