"""Lists of angles as arcs of a turn."""

import numpy as np

from odl_nid._base.validate import Array

ARCS = {
    "0:180": (np.pi, False),
    "0:360": (2 * np.pi, False),
    "0..180": (np.pi, True),
    "0..360": (2 * np.pi, True),
}


def even_angles(name: str, views: int) -> Array:
    return np.linspace(0, ARCS[name][0], views, endpoint=ARCS[name][1])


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
