"""Projection of a volume along rays in any direction: cone beams, and tilted parallel beams."""

from functools import partial
from typing import Any

import numpy as np

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.threads import get_num_threads, parallel, spans
from odl_nid._base.validate import Array
from odl_nid.operators.ray.beam import Beam
from odl_nid.operators.ray.halves import TOLERANCE

_PAD = 2


@kernel
def _walk(point: float, rate: float, count: int, stride: int) -> tuple[Any, ...]:
    """Describe a ray's motion along a side axis, mirrored if need be so that it moves forward.

    Returns its position at layer 0, its rate, 1/rate, the address of position 0 and the step in
    address, and the layers between which it is inside the grid.
    """
    base, inverse = 0, 1e30
    if abs(rate) * 1e3 < TOLERANCE:
        rate = 0.0
        if abs(point - np.rint(point)) < TOLERANCE:  # On a cell face: half to each side.
            point, inverse = np.rint(point) - 0.5, 1.0
        enter, leave = (-1e9, 1e9) if -1 < point < count else (1e9, -1e9)
    else:
        if rate < 0:
            point, rate, base, stride = (
                count - point,
                -rate,
                (count + 2 * _PAD - 1) * stride,
                -stride,
            )
        inverse = 1 / rate
        enter, leave = -point * inverse, (count - point) * inverse
    return point + _PAD, rate, inverse, base, stride, enter, leave


@kernel
def _visit(cells: Array, path: tuple[Any, ...], value: float, back: bool) -> float:
    """Return the sum along a path, or with ``back`` spread ``value`` along it."""
    address, stay_a, stay_b, count, step_a, step_b = path
    one, total = cells.dtype.type(1), 0.0
    for k in range(count):
        early, late = min(stay_a[k], stay_b[k]), max(stay_a[k], stay_b[k])
        start, end = np.uint64(address[k]), np.uint64(address[k] + step_a + step_b)
        middle = np.uint64(address[k] + (step_a if stay_a[k] < stay_b[k] else step_b))
        if back:
            cells[start] += value * early
            cells[middle] += value * (late - early)
            cells[end] += value * (one - late)
        else:
            total += (
                cells[start] * early + cells[middle] * (late - early) + cells[end] * (one - late)
            )
    return total


@kernel
def _cross_layers(
    padded: Array, axis: int, layers: tuple[int, int], frames: Array, u: Array, v: Array,
    sides: Array, data: Array, back: bool,
) -> None:  # fmt: skip
    """Trace, through some layers across ``axis``, the rays that run mostly along that axis.

    Within a layer a ray crosses at most one face of each side axis, so it meets up to three of
    four cells. ``frames[view]`` holds the rays' points and directions as affine maps of (u, v).
    """
    cells = borrowed(padded).reshape(-1)
    real = padded.dtype.type
    strides = (padded.shape[1] * padded.shape[2], padded.shape[2], 1)
    a, b = (axis + 1) % 3, (axis + 2) % 3
    longest = layers[1] - layers[0]
    address = np.empty(longest, np.int64)
    stay_a, stay_b = np.empty(longest, padded.dtype), np.empty(longest, padded.dtype)
    for view in range(len(frames)):
        p, d = frames[view, 0], frames[view, 1]
        for i in range(len(u)):
            for j in range(len(v)):
                way = (
                    d[0, 0] + u[i] * d[1, 0] + v[j] * d[2, 0],
                    d[0, 1] + u[i] * d[1, 1] + v[j] * d[2, 1],
                    d[0, 2] + u[i] * d[1, 2] + v[j] * d[2, 2],
                )
                x, y, z = abs(way[0]), abs(way[1]), abs(way[2])
                if axis != (0 if x >= y and x >= z else 1 if y >= z else 2):
                    continue
                depth = p[0, axis] + u[i] * p[1, axis] + v[j] * p[2, axis]
                rate_a, rate_b = way[a] / way[axis], way[b] / way[axis]
                pa = p[0, a] + u[i] * p[1, a] + v[j] * p[2, a] - depth * rate_a
                pb = p[0, b] + u[i] * p[1, b] + v[j] * p[2, b] - depth * rate_b
                pa, ra, ia, base_a, sa, in_a, out_a = _walk(
                    pa, rate_a, padded.shape[a] - 2 * _PAD, strides[a]
                )
                pb, rb, ib, base_b, sb, in_b, out_b = _walk(
                    pb, rate_b, padded.shape[b] - 2 * _PAD, strides[b]
                )
                enter, leave = max(in_a, in_b, layers[0]), min(out_a, out_b, layers[1])
                if enter >= leave:
                    continue
                first = int(enter)
                count = int(np.ceil(leave)) - first
                pitch = strides[axis]
                base = base_a + base_b + (first + _PAD) * pitch
                length = np.sqrt(sides[axis] ** 2 + (ra * sides[a]) ** 2 + (rb * sides[b]) ** 2)
                # A ray on an edge of four cells is two rays, each on a face between two of them.
                twins = 2 if ra == 0 and rb == 0 and ia == 1 and ib == 1 else 1
                if twins == 2:
                    ia, length = 1e30, length / 2
                for twin in range(twins):
                    for k in range(count):
                        qa, qb = pa + twin + ra * (first + k), pb + rb * (first + k)
                        fa, fb = np.floor(qa), np.floor(qb)
                        address[k] = base + k * pitch + np.int64(fa * sa + fb * sb)
                        ta, tb = (fa + 1 - qa) * ia, (fb + 1 - qb) * ib
                        stay_a[k], stay_b[k] = ta if ta < 1 else 1.0, tb if tb < 1 else 1.0
                    path = address, stay_a, stay_b, count, sa, sb
                    if back:
                        _visit(cells, path, real(length * data[view, i, j]), True)
                    else:
                        data[view, i, j] += length * _visit(cells, path, real(0), False)


class SpatialProjector:
    """The matrix of intersection lengths for a volume, and its transpose. Nothing is stored."""

    def __init__(self, beam: Beam, shape: tuple[int, ...], sides: Array) -> None:
        self.beam, self.shape, self.sides = beam, shape, sides
        u, v = beam.coordinates
        self.samples = (len(beam.frames), len(u), len(v))
        self.subrays = [(us.copy(), vs.copy()) for us in u.T for vs in v.T]

    def _trace(
        self, padded: Array, axis: int, layers: Any, views: slice, data: Array, back: bool
    ) -> None:
        sides = self.sides / len(self.subrays)
        for u, v in self.subrays:
            _cross_layers(
                padded, axis, layers, self.beam.frames[views], u, v, sides, data[views], back
            )

    def forward(self, volume: Array) -> Array:
        padded, data = np.pad(volume, _PAD), np.zeros(self.samples, volume.dtype)

        def project(span: tuple[int, int]) -> None:
            for axis, count in enumerate(self.shape):
                self._trace(padded, axis, (0, count), slice(*span), data, False)

        parallel(project, spans(len(data), 4 * get_num_threads()))
        return data

    def transpose(self, data: Array) -> Array:
        padded = np.zeros([count + 2 * _PAD for count in self.shape], data.dtype)
        for axis, count in enumerate(self.shape):
            # Threads own different layers, so no two write to one cell.
            spread = partial(self._trace, padded, axis, views=slice(None), data=data, back=True)
            parallel(spread, spans(count, get_num_threads()))
        return padded[(slice(_PAD, -_PAD),) * 3].copy()
