"""The inner loops of the cone projector, which work on whole columns of cells along z.

The rays of one detector column lie in an upright plane, and so cross the same columns of cells.
These are summed, interpolated as in Joseph's method, within each thin layer parallel to the
detector. A layer has one magnification, so its sums go to the detector rows for 16 rays at once.
A block of cells has one column of zeros on every side, and a multiple of 16 cells along z.
"""

import math
from typing import Any

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.simd import LANES, Emitter, emit
from odl_nid._base.transpose import turn_block
from odl_nid._base.validate import Array

WIDTH = 16


def _blend(back: bool) -> Any:
    """one += a·first + b·second for runs of WIDTH values, or the transpose of that."""

    def body(e: Emitter, one: Any, two: Any, places: Any, shares: Any) -> None:
        at, first, second, count = cgutils.unpack_tuple(e.builder, places)
        a, b = (e.splat(each, WIDTH) for each in cgutils.unpack_tuple(e.builder, shares))
        own, near, far = e.at(one, at), e.at(two, first), e.at(two, second)
        with cgutils.for_range(e.builder, count) as run:
            k = e.mul(run.index, count.type(WIDTH))
            value = e.read(own, k, WIDTH)
            if back:
                e.write(e.muladd(a, value, e.read(near, k, WIDTH)), near, k)
                e.write(e.muladd(b, value, e.read(far, k, WIDTH)), far, k)
            else:
                value = e.muladd(a, e.read(near, k, WIDTH), value)
                e.write(e.muladd(b, e.read(far, k, WIDTH), value), own, k)

    @intrinsic
    def typed(_: Any, one: Any, two: Any, places: Any, shares: Any) -> Any:
        return emit(body, one, two, places, shares)

    return typed


_gather, _spread = _blend(False), _blend(True)


@kernel
def _aim(frame: Array, u: float, shape: tuple[int, int, int], path: Array, steps: Array) -> None:
    """Describe a ray's steps through a block, from the source at t = 0 to the detector at 1.

    ``path`` gets t and the place across at step 0, their changes per step, and 1/that of t.
    ``steps`` gets the next and the last step, and the address at step 0 with its two strides.
    """
    ways = frame[1, 0] + u * frame[2, 0], frame[1, 1] + u * frame[2, 1]
    axis = int(abs(ways[1]) > abs(ways[0]))
    along, count, strides = ways[axis], shape[axis] - 2, (shape[1] * shape[2], shape[2])
    first, rate = 1 if along > 0 else count, 1 / abs(along)
    t = (first - 0.5 - frame[0, axis]) / along
    place, slope = frame[0, 1 - axis] + t * ways[1 - axis] + 0.5, ways[1 - axis] * rate
    slope = slope if abs(slope) > 1e-12 else 1e-12
    ends = (1e-7 - place) / slope, (shape[1 - axis] - 1 - 1e-7 - place) / slope
    path[0], path[1], path[2], path[3], path[4] = t, place, rate, slope, abs(along)
    steps[0] = math.ceil(min(max(min(ends), 0.0), count))
    steps[1] = math.floor(max(min(max(ends), count - 1.0), -1.0))
    steps[2], steps[3] = first * strides[axis], strides[axis] if along > 0 else -strides[axis]
    steps[4] = strides[1 - axis]


@kernel
def _walk(
    block: Array, paths: Array, steps: Array, until: float, low: int, high: int, sums: Array,
    back: bool,
) -> None:  # fmt: skip
    """Take each ray's steps up to t = ``until``, for the cells from ``low`` to ``high`` along z."""
    real, runs = block.dtype.type, (high - low) // WIDTH
    for lane in range(WIDTH):
        stop = min(math.ceil((until - paths[lane, 0]) * paths[lane, 4]), steps[lane, 1] + 1)
        for k in range(steps[lane, 0], stop):
            place = paths[lane, 1] + k * paths[lane, 3]
            cell = int(place)
            at = steps[lane, 2] + k * steps[lane, 3] + cell * steps[lane, 4] + low
            places = lane * sums.shape[1] + low, at, at + steps[lane, 4], runs
            share = (place - cell) * paths[lane, 2]
            if back:
                _spread(sums, block, places, (real(paths[lane, 2] - share), real(share)))
            else:
                _gather(sums, block, places, (real(paths[lane, 2] - share), real(share)))
        steps[lane, 0] = max(steps[lane, 0], stop)


@kernel
def _turn(by_ray: Array, by_height: Array, low: int, high: int, back: bool) -> None:
    """Copy (rays, heights) to (1 + heights, rays), or back."""
    pitch = by_ray.shape[1]
    for z in range(low, high, LANES):
        for lane in range(0, WIDTH, LANES):
            if back:
                turn_block(
                    by_height, (z + 1) * WIDTH + lane, WIDTH, by_ray, lane * pitch + z, pitch
                )
            else:
                turn_block(
                    by_ray, lane * pitch + z, pitch, by_height, (z + 1) * WIDTH + lane, WIDTH
                )


@kernel
def _rows(
    layer: Array, rows: Array, count: int, z: float, rise: float, low: int, high: int, mode: int,
    gain: float,
) -> None:  # fmt: skip
    """Exchange a layer with ``count`` rows, the first of which meets it at the height ``z``."""
    real = layer.dtype.type
    if mode == 2:
        for cell in range(low, high):
            place = (cell - z) / rise
            if -1 < place < count:
                row, share = int(place + 1), place + 1 - int(place + 1)
                places = (cell + 1) * WIDTH, row * WIDTH, (row + 1) * WIDTH, 1
                _gather(layer, rows, places, (real(gain * (1 - share)), real(gain * share)))
        return
    ends = (low - 1 + 1e-7 - z) / rise, (high - 1e-7 - z) / rise
    for row in range(max(math.ceil(min(ends)), 0), min(math.floor(max(ends)) + 1, count)):
        place = z + row * rise + 1
        cell, share = int(place), real(place - int(place))
        places = (row + 1) * WIDTH, cell * WIDTH, (cell + 1) * WIDTH, 1
        if mode:
            _spread(rows, layer, places, (real(1) - share, share))
        else:
            _gather(rows, layer, places, (real(1) - share, share))


@kernel
def _scale(frame: Array, u: float, v: Array, sides: Array, values: Array, out: Array) -> None:
    """Set ``out`` to ``values`` times each ray's length from the source to the detector."""
    real = out.dtype.type
    level = ((frame[1, 0] + u * frame[2, 0]) * sides[0]) ** 2
    level = real(level + ((frame[1, 1] + u * frame[2, 1]) * sides[1]) ** 2)
    first, rise = (
        real((frame[1, 2] + v[0] * frame[3, 2]) * sides[2]),
        real(v[1] * frame[3, 2] * sides[2]),
    )
    for row in range(len(values)):
        height = first + real(row) * rise
        out[row] = values[row] * np.sqrt(level + height * height)


@kernel
def sweep(
    block: Array, frames: Array, u: Array, v: Array, sides: Array, depth: float, data: Array,
    mode: int,
) -> None:  # fmt: skip
    """Add a block's projection to ``data`` (mode 0), or add the transpose to the block (mode 1).

    Mode 2 is FDK's back projection: it interpolates between rows, and weighs layers by 1/t.
    ``frames[view]`` holds the source, the way from it to the detector's origin, and the detector's
    axes. ``v`` is the first row's coordinate and the rows' distance. Layers are ``depth`` thick.
    """
    block, data, frames = borrowed(block), borrowed(data), borrowed(frames)
    count, tall = data.shape[2], block.shape[2]
    lines = -(-count // LANES) * LANES
    sums, layer = np.zeros((WIDTH, tall), block.dtype), np.zeros((tall + 2, WIDTH), block.dtype)
    by_ray, rows = np.zeros((WIDTH, lines), block.dtype), np.zeros((lines + 2, WIDTH), block.dtype)
    paths, steps = np.zeros((WIDTH, 5)), np.zeros((WIDTH, 5), np.int64)
    for view in range(len(frames)):
        frame = frames[view]
        for first in range(0, len(u), WIDTH):
            rays, near, far = min(WIDTH, len(u) - first), np.inf, -np.inf
            steps[rays:, 1] = -1
            for k in range(rays):
                _aim(frame, u[first + k], block.shape, paths[k], steps[k])
                if steps[k, 0] <= steps[k, 1]:
                    near = min(near, paths[k, 0] + steps[k, 0] * paths[k, 2])
                    far = max(far, paths[k, 0] + steps[k, 1] * paths[k, 2])
            if near > far:
                continue
            rows[:] = 0
            if mode:
                for k in range(rays):
                    _scale(frame, u[first + k], v, sides, data[view, first + k], by_ray[k])
                _turn(by_ray, rows, 0, lines, False)
            for index in range(math.floor(near / depth - 1e-6), math.floor(far / depth + 1e-6) + 1):
                t = (index + 0.5) * depth
                z = frame[0, 2] + t * (frame[1, 2] + v[0] * frame[3, 2]) - 0.5
                rise = t * v[1] * frame[3, 2]
                low = int(min(max(min(z - rise, z + count * rise), 0), tall)) // WIDTH * WIDTH
                high = min(
                    int(max(z - rise, z + count * rise, -2) + 1 + WIDTH) // WIDTH * WIDTH, tall
                )
                high = max(high, low)
                if mode:
                    layer[low : high + 2] = 0
                    _rows(layer, rows, count, z, rise, low, high, mode, 1 / t)
                    _turn(sums, layer, low, high, True)
                    _walk(block, paths, steps, (index + 1) * depth, low, high, sums, True)
                else:
                    sums[:] = 0
                    _walk(block, paths, steps, (index + 1) * depth, low, high, sums, False)
                    _turn(sums, layer, low, high, False)
                    layer[low], layer[high + 1] = 0, 0
                    _rows(layer, rows, count, z, rise, low, high, mode, 1.0)
            if not mode:
                _turn(by_ray, rows, 0, lines, True)
                for k in range(rays):
                    line, out = by_ray[k, :count], data[view, first + k]
                    _scale(frame, u[first + k], v, sides, line, line)
                    for row in range(count):
                        out[row] += line[row]
