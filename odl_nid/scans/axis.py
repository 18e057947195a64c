"""Finding the detector column onto which the rotation axis projects."""

import warnings
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize_scalar

from odl_nid._base.validate import Array

_ENOUGH_VIEWS = 60  # per half turn, for methods that treat the sinogram as a picture
_MOST_VIEWS = 900


def unwrapped(angles: Array) -> Array:
    """Return the angles within one turn, counted on from the end of the largest gap."""
    turn = np.round(angles % (2 * np.pi), 9) % round(2 * np.pi, 9)
    order = np.sort(turn)
    gaps = np.diff(order, prepend=order[-1] - 2 * np.pi)
    start = order[np.argmax(gaps > 0.9 * gaps.max())]
    # Whole turns come off the exact angles, since rounding would break their symmetries.
    return angles + 2 * np.pi * np.round((turn + 2 * np.pi * (turn < start) - angles) / (2 * np.pi))


def snapped(angles: Array) -> Array:
    """Return rising angles as exact fractions of a turn, if only rounding keeps them from that.

    The projector then finds the scan's symmetries, and is several times as fast.
    """
    unit = np.pi / max(round(2 * np.pi * (len(angles) - 1) / np.ptp(angles)), 1)
    exact = np.round(angles / unit) * unit
    return exact if np.abs(exact - angles).max() < min(2e-6, unit / 100) else angles


def coverage(angles: Array) -> float:
    """Return the arc that the views stand for."""
    distinct = np.unique(np.round(unwrapped(angles), 6))
    return float(np.ptp(distinct) * (1 + 1 / max(len(distinct) - 1, 1)))


def _evenly(sinogram: Array, angles: Array, wanted: Array) -> Array:
    order = np.argsort(angles)
    return sinogram[
        order[np.rint(np.interp(wanted, angles[order], np.arange(len(order)))).astype(int)]
    ]


def _mismatch(first: Array, second: Array, center: float) -> float:
    """Compare views with their opposites, mirrored about ``center``."""
    columns = np.arange(first.shape[1])
    places = 2 * center - columns
    inside = (places >= 0) & (places < len(columns) - 1)
    if inside.sum() < 4:
        return np.inf
    left, share = np.divmod(places[inside], 1)
    mirrored = second[:, left.astype(int)] * (1 - share) + second[:, left.astype(int) + 1] * share
    return float(
        np.mean((first[:, inside] - mirrored) ** 2)
        / (np.var(first[:, inside]) + np.var(mirrored) + 1e-30)
    )


def _by_symmetry(sinogram: Array) -> float:
    """Over a full turn the mean view is symmetric, for a fan beam too."""
    mean = sinogram.mean(axis=0, keepdims=True)
    count = mean.shape[1]
    rough = min(np.arange(count // 4, 3 * count // 4, 0.5), key=lambda c: _mismatch(mean, mean, c))
    return float(
        minimize_scalar(lambda c: _mismatch(mean, mean, c), bounds=(rough - 0.5, rough + 0.5)).x
    )


def _by_centre_of_mass(sinogram: Array, angles: Array) -> float:
    """The centre of mass moves on a sine about the axis."""
    centres = sinogram @ np.arange(sinogram.shape[1]) / sinogram.sum(axis=1)
    return float(
        np.linalg.lstsq(np.c_[np.ones_like(angles), np.cos(angles), np.sin(angles)], centres)[0][0]
    )


def _by_algotom(sinogram: Array, angles: Array, full_turn: bool) -> float:
    from algotom.prep.calculation import find_center_360, find_center_vo

    count = min(int(np.sum(angles < angles.min() + np.pi + 1e-6)), _MOST_VIEWS)
    wanted = angles.min() + np.linspace(0, np.pi, count)
    half, columns = _evenly(sinogram, angles, wanted), sinogram.shape[1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        center = float(find_center_vo(half, columns // 4, 3 * columns // 4, ncore=1))
        if not full_turn:
            return center
        opposite = _evenly(sinogram, angles, wanted + np.pi)
        # An axis near the detector's edge, as in a half-acquisition scan, needs the other method.
        offset = float(
            find_center_360(np.vstack([half, opposite[1:]]), max(columns // 12, 6), ncore=1)[0]
        )
    # A full turn sees every ray twice, which pins the axis more finely.
    half, opposite = (gaussian_filter1d(each, 1.5, axis=1) for each in (half, opposite))
    mismatch = partial(_mismatch, half, opposite)
    rough = min(center, offset, key=mismatch)
    return float(minimize_scalar(mismatch, bounds=(rough - 2, rough + 2)).x)


def find_axis(sample: Array, angles: Array, divergent: bool, cut: bool) -> tuple[float, str]:
    """Return the axis's column and how it was found, from some rows (views, rows, columns)."""
    middle, angles = (sample.shape[2] - 1) / 2, unwrapped(angles)
    arc = coverage(angles)
    # Rows in which the object does not move from view to view say little.
    movement = sample.std(axis=0).mean(axis=1)
    rows = [k for k in np.argsort(-movement)[:3] if movement[k] >= 0.5 * movement.max()]
    full_turn, dense = arc > 1.97 * np.pi, len(angles) * np.pi / max(arc, 1e-9) >= _ENOUGH_VIEWS
    if not divergent and dense and arc > 0.98 * np.pi and sample.shape[2] >= 16:
        found, how = (
            [_by_algotom(sample[:, k], angles, full_turn) for k in rows],
            "found by algotom",
        )
    elif divergent and full_turn and dense:
        found, how = (
            [_by_symmetry(sample[:, k]) for k in rows],
            "found from the mean view's symmetry",
        )
    elif (
        not divergent
        and not cut
        and arc > 0.9 * np.pi
        and len(angles) > 3
        and (sample[:, rows].sum(axis=2) > 0).all()
    ):
        found, how = (
            [_by_centre_of_mass(sample[:, k], angles) for k in rows],
            "found from the centre of mass",
        )
    else:
        return middle, "assumed in the middle, since these views cannot show it"
    center = float(np.median(found))
    return (middle if abs(center - middle) <= 0.25 else round(center, 2)), how
