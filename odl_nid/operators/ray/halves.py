"""Rays of a plane, cut in two and turned so that all of them run the same way.

Transposing and mirroring the image turns any ray into one that runs down the rows with a slope
from 0 to 1. A half turn of the image does the same for the ray's second half, so only the upper
half of each of the eight views of the image is ever needed. View ``4·t + 2·r + c`` is the image
transposed if t, with its rows reversed if r, and with its columns reversed if c.
"""

from typing import NamedTuple

import numpy as np

from odl_nid._base.jit import kernel
from odl_nid._base.validate import Array

# Rays closer than this, in cells, are one ray; so are a ray and the cell edge beside it.
TOLERANCE = 1e-9
_MIXER = np.uint64(0x5851F42D4C957F2D)  # Odd, with well-spread bits.


class Halves(NamedTuple):
    """Two half rays per ray, as flat arrays."""

    rays: Array  # (start, slope, 1/slope), as band.py takes them
    views: Array
    lengths: Array  # path length per row, in the space's units


@kernel
def _cut(
    points: Array, directions: Array, shape: Array, sides: Array, rays: Array, views: Array,
    lengths: Array,
) -> None:  # fmt: skip
    for r in range(points.shape[1]):
        down = int(abs(directions[1, r]) > abs(directions[0, r]))
        along, across = directions[down, r], directions[1 - down, r]
        rows, columns = shape[down], shape[1 - down]
        length = np.sqrt((along * sides[down]) ** 2 + (across * sides[1 - down]) ** 2) / abs(along)
        slope = across / along
        middle = points[1 - down, r] + slope * (rows / 2 - points[down, r]) - columns / 2
        view = 4 * down + (slope < 0)
        if slope < 0:
            middle, slope = -middle, -slope
        if slope * rows < TOLERANCE:
            slope = 0.0
        for half in range(2):
            start = (-middle if half else middle) + (columns - slope * rows) / 2
            inverse = 1 / max(slope, 1e-30)
            # A level ray stays in one column, so it may as well run down the middle of it. One on
            # a cell edge belongs half to each side: a 1/slope of 1 at half a cell before the edge
            # says just that.
            if slope == 0 and abs(start - np.rint(start)) < TOLERANCE:
                start, inverse = np.rint(start) - 0.5, 1.0
            elif slope == 0:
                start = np.floor(start) + 0.5
            k = 2 * r + half
            rays[k, 0], rays[k, 1], rays[k, 2] = start, slope, inverse
            views[k], lengths[k] = view ^ 3 * half, length


def cut_rays(points: Array, directions: Array, shape: tuple[int, ...], sides: Array) -> Halves:
    """Cut the lines through ``points`` along ``directions``; both are (2, n), in cells."""
    count = 2 * points.shape[1]
    halves = Halves(np.empty((count, 3)), np.empty(count, np.uint8), np.empty(count))
    _cut(points, directions, np.array(shape), sides, *halves)
    return halves


@kernel
def _number(rays: Array, groups: Array) -> tuple[Array, Array, Array]:
    """Number the distinct rays, by hashing. Return the numbers, and their first rays and keys."""
    bits = int(np.log2(len(rays))) + 2
    table = np.full(1 << bits, -1, np.int32)
    numbers, firsts = np.empty(len(rays), np.int64), np.empty(len(rays), np.int64)
    keys, count = np.empty((len(rays), 3), np.int64), 0
    for r in range(len(rays)):
        on_edge = rays[r, 2] == 1 and rays[r, 1] == 0
        slope = np.int64(np.rint(rays[r, 1] / TOLERANCE * 100)) - on_edge
        start = np.int64(np.rint(rays[r, 0] / TOLERANCE))
        bundle = np.int64(np.floor(slope * (TOLERANCE / 100 * 16))) + 32 * groups[r]
        mixed = (np.uint64(slope) * _MIXER + np.uint64(start)) * _MIXER + np.uint64(bundle)
        at = np.int64(mixed * _MIXER >> np.uint64(64 - bits))
        while table[at] >= 0:
            n = table[at]
            if keys[n, 0] == slope and keys[n, 1] == start and keys[n, 2] == bundle:
                break
            at = (at + 1) % len(table)
        if table[at] < 0:
            table[at], firsts[count] = count, r
            keys[count, 0], keys[count, 1], keys[count, 2] = slope, start, bundle
            count += 1
        numbers[r] = table[at]
    return numbers, firsts[:count], keys[:count]


def merge_rays(rays: Array, groups: Array | None = None) -> tuple[Array, Array, Array]:
    """Find the distinct rays of each group, in an order in which neighbours share cache lines.

    Returns them, the place of each given ray among them, and one given ray for each of them.
    """
    groups = np.zeros(len(rays), np.int64) if groups is None else groups.astype(np.int64)
    numbers, firsts, keys = _number(rays, groups)
    order = np.lexsort(keys.T)
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return rays[firsts[order]], places[numbers], firsts[order]
