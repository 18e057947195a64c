"""Turning projections in the detector's plane, so that the rotation axis is upright."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array
from odl_nid.scans.corrections.detector import filled

_APRON = 4  # Rows beyond those that are needed, for the spline.


def upright(
    read: Callable[[range], tuple[Array, Array]],
    rows: range,
    shape: tuple[int, int],
    pivot: tuple[float, float],
    degrees: float,
) -> tuple[Array, Array]:
    """Return some rows of a detector of ``shape``, turned about the (row, column) ``pivot``.

    ``degrees`` is positive if the axis's column rises with the row.
    """
    if not degrees:
        return read(rows)
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    down, across = np.array(rows)[:, None] - pivot[0], np.arange(shape[1]) - pivot[1]
    places = np.array([pivot[0] + cos * down - sin * across, pivot[1] + sin * down + cos * across])
    first = int(np.clip(places[0].min() - _APRON, 0, shape[0] - 1))
    data, weights = read(
        range(first, int(np.clip(places[0].max() + _APRON + 1, first + 1, shape[0])))
    )
    data, on_detector = (
        filled(data, weights > 0),
        np.abs(places[1] - (shape[1] - 1) / 2) <= shape[1] / 2,
    )
    places[0] -= first

    def turn(view: int) -> tuple[Array, Array]:
        trust = on_detector * ndimage.map_coordinates(
            weights[view], places, order=0, mode="nearest"
        )
        return (trust > 0) * ndimage.map_coordinates(data[view], places, mode="nearest"), trust

    values, trust = zip(*parallel(turn, range(len(data))))
    return np.array(values), np.array(trust)
