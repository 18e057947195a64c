"""Projection of a volume along rays in any direction: cone beams, and tilted parallel beams."""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.simd import INT32, Emitter, emit
from odl_nid._base.threads import get_num_threads, parallel, spans
from odl_nid._base.validate import Array
from odl_nid.operators.ray.beam import Beam
from odl_nid.operators.ray.halves import TOLERANCE

_PAD = 2
_RUN = 8  # Layers that are traced as one vector.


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


@intrinsic
def _trace(_: Any, places: Any, shares: Any, at: Any, layer: Any, line: Any, walks: Any) -> Any:
    """Store the path through _RUN layers from ``layer``, as two items per layer.

    ``places`` gets the first and the middle cell, and ``shares`` how far through the layer the ray
    leaves each of them. ``line`` is (address at layer 0, step per layer).
    """

    def body(
        e: Emitter, places: Any, shares: Any, at: Any, layer: Any, line: Any, walks: Any
    ) -> None:
        reals, longs = (ir.VectorType(kind, _RUN) for kind in (ir.DoubleType(), layer.type))
        integers, one = ir.VectorType(INT32, _RUN), reals([1.0] * _RUN)

        def narrow(number: Any) -> Any:
            return e.splat(e.trunc(number, INT32), _RUN)

        def product(first: Any, second: Any) -> Any:
            return e.mul(e.sext(first, longs), e.sext(second, longs))

        layers = e.add(narrow(layer), integers(list(range(_RUN))))
        base, pitch = e.extract_value(line, 0), e.extract_value(line, 1)
        address, stays, steps = e.add(e.splat(base, _RUN), product(layers, narrow(pitch))), [], []
        for side in range(2):
            *numbers, step = (e.extract_value(walks, [side, k]) for k in range(4))
            start, rate, inverse = (e.splat(number, _RUN) for number in numbers)
            position = e.muladd(rate, e.sitofp(layers, reals), start)
            cell = e.fptosi(position, integers)
            stay = e.fmul(e.fsub(e.fadd(e.sitofp(cell, reals), one), position), inverse)
            stays.append(e.select(e.fcmp_ordered("<", stay, one), stay, one))
            steps.append(e.splat(step, _RUN))
            address = e.add(address, product(cell, narrow(step)))
        sooner, kind = e.fcmp_ordered("<", *stays), ir.VectorType(shares.type.pointee, _RUN)
        middle = e.add(address, e.select(sooner, *steps))
        early, late = (e.fptrunc(e.select(sooner, *pair), kind) for pair in (stays, stays[::-1]))
        in_turn = [k // 2 + k % 2 * _RUN for k in range(2 * _RUN)]
        e.write(e.shuffle(address, middle, in_turn), places, at)
        e.write(e.shuffle(early, late, in_turn), shares, at)

    return emit(body, places, shares, at, layer, line, walks)


@kernel
def _visit(cells: Array, path: tuple[Any, ...], value: float, back: bool) -> float:
    """Return the sum along a path, or with ``back`` spread ``value`` along it.

    A negative place ends the path. A loop of known length would be compiled to gather
    instructions, which on many processors are several times slower than plain loads.
    """
    places, shares, diagonal = path
    total, k, one = 0.0, np.uint64(0), np.uint64(1)
    while places[k] >= 0:
        start, middle = np.uint64(places[k]), np.uint64(places[k + one])
        end, early, late = np.uint64(places[k] + diagonal), shares[k], shares[k + one]
        k += one + one
        if back:
            cells[start] += value * early
            cells[middle] += value * (late - early)
            cells[end] += value - value * late
        else:
            first, second, third = cells[start], cells[middle], cells[end]
            total += third + early * (first - second) + late * (second - third)
    return total


@kernel
def _cross_layers(
    padded: Array, axis: int, layers: tuple[int, int], frames: Array, u: Array, v: Array,
    sides: Array, room: tuple[Array, Array], data: Array, back: bool,
) -> None:  # fmt: skip
    """Trace, through some layers across ``axis``, the rays that run mostly along that axis.

    Within a layer a ray crosses at most one face of each side axis, so it meets up to three of
    four cells. ``frames[view]`` holds the rays' points and directions as affine maps of (u, v).
    """
    cells = borrowed(padded).reshape(-1)
    real = padded.dtype.type
    strides = (padded.shape[1] * padded.shape[2], padded.shape[2], 1)
    a, b = (axis + 1) % 3, (axis + 2) % 3
    places, shares = borrowed(room[0]), borrowed(room[1])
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
                line = base_a + base_b + _PAD * strides[axis], strides[axis]
                length = np.sqrt(sides[axis] ** 2 + (ra * sides[a]) ** 2 + (rb * sides[b]) ** 2)
                # A ray on an edge of four cells is two rays, each on a face between two of them.
                twins = 2 if ra == 0 and rb == 0 and ia == 1 and ib == 1 else 1
                if twins == 2:
                    ia, length = 1e30, length / 2
                for twin in range(twins):
                    walks = (pa + twin, ra, ia, sa), (pb, rb, ib, sb)
                    for k in range(0, count, _RUN):
                        _trace(places, shares, 2 * k, first + k, line, walks)
                    places[2 * count] = -1
                    path = places, shares, sa + sb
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
        size = 2 * (self.shape[axis] + _RUN)
        room = np.empty(size, np.int64), np.empty(size, padded.dtype)
        for u, v in self.subrays:
            _cross_layers(
                padded, axis, layers, self.beam.frames[views], u, v, sides, room, data[views], back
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
