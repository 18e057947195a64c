"""Rays of a plane, cut in two and turned so that all of them run the same way.

Transposing and mirroring the image turns any ray into one that runs down the rows with a slope
from 0 to 1. A half turn of the image does the same for the ray's second half, so only the upper
half of each of the eight views of the image is ever needed. View ``4·t + 2·r + c`` is the image
transposed if t, with its rows reversed if r, and with its columns reversed if c.
"""

from typing import NamedTuple

import numpy as np

from odl_nid._base.validate import Array

# Rays closer than this, in cells, are one ray; so are a ray and the cell edge beside it.
TOLERANCE = 1e-9


class Halves(NamedTuple):
    """Two half rays per ray, as flat arrays."""

    rays: Array  # (start, slope, 1/slope), as band.py takes them
    views: Array
    lengths: Array  # path length per row, in the space's units


def cut_rays(points: Array, directions: Array, shape: tuple[int, ...], sides: Array) -> Halves:
    """Cut the lines through ``points`` along ``directions``; both are (n, 2), in cells."""
    transposed = np.abs(directions[:, 1]) > np.abs(directions[:, 0])
    along, across = np.where(transposed, directions.T[::-1], directions.T)
    row, column = np.where(transposed, points.T[::-1], points.T)
    rows, columns = np.where(transposed, shape[1], shape[0]), np.where(transposed, *shape)
    lengths = np.hypot(*(directions * sides).T) / np.abs(along)
    slope = across / along
    middle = column + slope * (rows / 2 - row) - columns / 2
    mirrored = slope < 0
    middle[mirrored] *= -1
    slope = np.abs(slope)
    level = slope * rows < TOLERANCE
    slope[level] = 0

    rays = np.empty((len(slope), 2, 3))
    start = rays[:, :, 0]
    start[:] = np.outer(middle, [1, -1]) + ((columns - slope * rows) / 2)[:, None]
    rays[:, :, 1] = slope[:, None]
    rays[:, :, 2] = 1 / np.maximum(slope, 1e-30)[:, None]
    # A level ray stays in one column, so it may as well run down the middle of it. One on a cell
    # edge belongs half to each side: a 1/slope of 1 at half a cell before the edge says just that.
    on_edge = level[:, None] & (np.abs(start - np.round(start)) < TOLERANCE)
    start[level] = np.floor(start[level] - 0.5 * on_edge[level]) + 0.5
    rays[:, :, 2][on_edge] = 1
    views = (4 * transposed + mirrored).astype(np.uint8)
    return Halves(rays.reshape(-1, 3), np.stack([views, views ^ 3], 1).ravel(), lengths.repeat(2))


def merge_rays(rays: Array, groups: Array | None = None) -> tuple[Array, Array, Array]:
    """Find the distinct rays of each group, in an order in which neighbours share cache lines.

    Returns them, the place of each given ray among them, and one given ray for each of them.
    """
    start = np.round(rays[:, 0] / TOLERANCE)
    slope = np.round(rays[:, 1] / TOLERANCE * 100) - (rays[:, 2] == 1) * (rays[:, 1] == 0)
    bundle = np.floor(slope * (TOLERANCE / 100 * 16)) + (0 if groups is None else 32.0 * groups)
    order = np.lexsort((slope, start, bundle))
    new = np.zeros(len(order), bool)
    new[0] = True
    for key in (slope, start, bundle):
        new[1:] |= np.diff(key[order]) != 0
    places = np.empty(len(order), np.int64)
    places[order] = np.cumsum(new) - 1
    return rays[order[new]], places, order[new]
