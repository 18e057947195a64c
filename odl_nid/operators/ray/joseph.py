"""Joseph's method in a volume, for rays in any direction, with an exact transpose.

A ray is sampled once in each layer across the axis along which it mostly runs, between the four
nearest cells. Eight layers make one SIMD vector, and neighbours in memory are read in pairs.
"""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.simd import INT32, LANES, Emitter
from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.validate import Array
from odl_nid.operators.ray.beam import Beam

#: The order of a volume's axes, for each axis that rays can run along.
_ORDERS = (0, 1, 2), (1, 0, 2), (2, 0, 1)


def _corners(e: Emitter, cells: Any, layer: Any, line: Any, sizes: Any) -> tuple[Any, Any]:
    """Return the addresses of two pairs of cells in each of eight layers, and the ray's shares."""
    reals, wholes = ir.VectorType(cells.type.pointee, LANES), ir.VectorType(INT32, LANES)
    area, pitch = sizes
    layers = e.fadd(e.splat(e.sitofp(layer, reals.element)), reals(list(map(float, range(LANES)))))
    offsets, shares = e.mul(wholes(list(range(LANES))), e.splat(e.trunc(area, INT32))), []
    for k, stride in enumerate((e.trunc(pitch, INT32), INT32(1))):
        start, rate, last = (e.splat(each) for each in line[3 * k : 3 * k + 3])
        place, zero = e.muladd(layers, rate, start), reals([0.0] * LANES)
        # Beyond the grid, a ray stays in the border of zeros.
        place = e.select(e.fcmp_ordered(">", place, zero), place, zero)
        place = e.select(e.fcmp_ordered("<", place, last), place, last)
        cell = e.fptosi(place, wholes)
        shares.append(e.fsub(place, e.sitofp(cell, reals)))
        offsets = e.add(offsets, e.mul(cell, e.splat(stride)))
    near = e.at(cells, e.mul(layer, area))
    each = [e.zext(e.extract_element(offsets, INT32(k)), layer.type) for k in range(LANES)]
    return [[e.at(row, at) for at in each] for row in (near, e.at(near, pitch))], shares


# The order of four pairs in a vector from which single shuffles part first and second cells.
_HALVES = (0, 1, 4, 5), (2, 3, 6, 7)
_FIRSTS = 0, 2, 8, 10, 4, 6, 12, 14


def _sampled(e: Emitter, rows: Any, shares: Any) -> Any:
    def between(low: Any, high: Any, share: Any) -> Any:
        return e.muladd(e.fsub(high, low), share, low)

    lines = []
    for row in rows:
        one, other = (e.join([e.read(row[k], 0, 2) for k in half]) for half in _HALVES)
        low, high = (e.shuffle(one, other, [k + second for k in _FIRSTS]) for second in (0, 1))
        lines.append(between(low, high, shares[1]))
    return between(lines[0], lines[1], shares[0])


def _spread(e: Emitter, rows: Any, shares: Any, value: Any) -> None:
    far = e.fmul(value, shares[0])
    for row, amount in zip(rows, (e.fsub(value, far), far)):
        second = e.fmul(amount, shares[1])
        first = e.fsub(amount, second)
        for k, address in enumerate(row):
            e.add_to(e.shuffle(first, second, [k, k + LANES]), address)


def _tracer(back: bool) -> Any:
    """Return the intrinsic that sums along a ray, or that spreads a value along it."""

    @intrinsic
    def trace(_: Any, volume: Any, layers: Any, line: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            e, array = Emitter(builder), context.make_array(volume)(context, builder, values[0])
            (first, stop), line = (cgutils.unpack_tuple(builder, each) for each in values[1:3])
            _, rows, pitch = cgutils.unpack_tuple(builder, array.shape)
            sizes, value = (e.mul(rows, pitch), pitch), e.splat(values[3])
            total = cgutils.alloca_once_value(builder, value.type([0.0] * LANES))
            with cgutils.for_range_slice(builder, first, stop, first.type(LANES)) as (layer, _):
                corners = _corners(e, array.data, layer, line, sizes)
                if back:
                    _spread(e, *corners, value)
                else:
                    e.store(e.fadd(e.load(total), _sampled(e, *corners)), total)
            sums = e.load(total)
            for gap in (4, 2, 1):
                sums = e.fadd(sums, e.shuffle(sums, sums, [k ^ gap for k in range(LANES)]))
            return e.extract_element(sums, INT32(0))

        return value(volume, layers, line, value), generate

    return trace


_sum_along, _spread_along = _tracer(False), _tracer(True)


@kernel
def _aim(frame: Array, u: float, v: Array, limits: tuple, out: Array) -> None:
    """Describe a column's rays: along each side axis the place in layer 0 and its rate, and then
    the layers between which each is inside the grid, and its length in one layer.
    """
    real, (sides, last_a, last_b, wins_ties) = out.dtype.type, limits
    p, d = frame[0], frame[1]
    for j in range(len(v)):
        x = d[0, 0] + u * d[1, 0] + v[j] * d[2, 0]
        y = d[0, 1] + u * d[1, 1] + v[j] * d[2, 1]
        z = d[0, 2] + u * d[1, 2] + v[j] * d[2, 2]
        is_own = (abs(x) > abs(y)) | (wins_ties[0] & (abs(x) == abs(y)))
        is_own &= (abs(x) > abs(z)) | (wins_ties[1] & (abs(x) == abs(z)))
        depth = p[0, 0] + u * p[1, 0] + v[j] * p[2, 0] - 0.5
        a = p[0, 1] + u * p[1, 1] + v[j] * p[2, 1] + 0.5 - depth * (y / x)
        b = p[0, 2] + u * p[1, 2] + v[j] * p[2, 2] + 0.5 - depth * (z / x)
        out[0, j], out[1, j], out[2, j], out[3, j] = a, y / x, b, z / x
        out[4, j] = -1e9 if is_own else 1e9
    for j in range(len(v)):
        a, rate_a, b, rate_b = out[0, j], out[1, j], out[2, j], out[3, j]
        over_a, over_b = real(1) / (rate_a + real(1e-20)), real(1) / (rate_b + real(1e-20))
        ends = -a * over_a, (last_a - a) * over_a, -b * over_b, (last_b - b) * over_b
        out[4, j] = max(max(min(ends[0], ends[1]), min(ends[2], ends[3])), out[4, j])
        out[5, j] = min(max(ends[0], ends[1]), max(ends[2], ends[3]))
        out[6, j] = np.sqrt(sides[0] ** 2 + (rate_a * sides[1]) ** 2 + (rate_b * sides[2]) ** 2)


@kernel
def _sweep(
    volume: Array, layers: tuple, rays: tuple, limits: tuple, data: Array, back: bool
) -> None:
    """Trace the rays that run mostly along the first axis, through a multiple of eight layers."""
    volume, data, (frames, u, v) = borrowed(volume), borrowed(data), rays
    aims = np.empty((7, len(v)), volume.dtype)
    low, high = volume.dtype.type(layers[0]), volume.dtype.type(layers[1] - 1)
    for view in range(len(frames)):
        for i in range(len(u)):
            _aim(frames[view], u[i], v, limits, aims)
            for j in range(len(v)):
                enter, leave = aims[4, j], aims[5, j]
                if not (enter <= leave and enter <= high and leave >= low):
                    continue
                first = int(max(enter, low))
                count = (int(min(leave, high)) - first) // LANES * LANES + LANES
                first = min(first, layers[1] - count)
                line = aims[0, j], aims[1, j], limits[1], aims[2, j], aims[3, j], limits[2]
                run, length = (first, first + count), aims[6, j]
                if back:
                    _spread_along(volume, run, line, length * data[view, i, j])
                else:
                    data[view, i, j] += length * _sum_along(volume, run, line, length)


class JosephProjector:
    def __init__(self, beam: Beam, shape: tuple[int, ...], sides: Array) -> None:
        self.beam, self.shape, self.sides = beam, shape, sides
        u, v = beam.coordinates
        self.subrays = [(us.copy(), vs.copy()) for us in u.T for vs in v.T]
        corners = np.array([(1, a, b) for a in (u.min(), u.max()) for b in (v.min(), v.max())])
        ways = corners @ beam.frames[:, 1]
        most = np.abs(ways).max(axis=1)
        least = np.abs(ways).min(axis=1) * (np.ptp(np.sign(ways), axis=1) == 0)
        #: For each axis, the views that may have rays along it.
        self.views = [
            np.flatnonzero(each) for each in (most >= 0.999 * least.max(axis=1)[:, None]).T
        ]

    def _padded(self, axis: int, dtype: Any) -> tuple[Array, Array]:
        """Return zeros with ``axis`` first, and the cells among them in the volume's own order."""
        count, rows, columns = (self.shape[k] for k in _ORDERS[axis])
        padded = np.zeros((-(-count // LANES) * LANES, rows + 3, columns + 3), dtype)
        return padded, padded[:count, 1:-2, 1:-2].transpose(np.argsort(_ORDERS[axis]))

    def _trace(
        self, padded: Array, axis: int, views: Array, data: Array, back: bool, runs: tuple[int, int]
    ) -> None:
        order, real = list(_ORDERS[axis]), padded.dtype.type
        frames = np.ascontiguousarray(self.beam.frames[views][..., order])
        sides = tuple(map(real, self.sides[order] / len(self.subrays)))
        ties = axis < order[1], axis < order[2]
        limits = sides, real(padded.shape[1] - 2), real(padded.shape[2] - 2), ties
        for u, v in self.subrays:
            _sweep(padded, (LANES * runs[0], LANES * runs[1]), (frames, u, v), limits, data, back)

    def _threads(self) -> int:
        return threads_for(int(np.prod(self.beam.shape)) * max(self.shape) // 8)

    def forward(self, volume: Array) -> Array:
        data = np.zeros(self.beam.shape, volume.dtype)

        def project(padded: Array, axis: int, views: Array) -> None:
            part = data[views]
            self._trace(padded, axis, views, part, False, (0, len(padded) // LANES))
            data[views] = part

        for axis, views in enumerate(self.views):
            if len(views):
                padded, cells = self._padded(axis, volume.dtype)
                cells[...] = volume
                shares = [views[a:b] for a, b in spans(len(views), 4 * self._threads())]
                parallel(partial(project, padded, axis), shares)
        return data

    def transpose(self, data: Array) -> Array:
        volume = np.zeros(self.shape, data.dtype)
        for axis, views in enumerate(self.views):
            if len(views):
                padded, cells = self._padded(axis, data.dtype)
                # Threads own different layers, so no two write to one cell.
                spread = partial(self._trace, padded, axis, views, data[views], True)
                parallel(spread, spans(len(padded) // LANES, self._threads()))
                volume += cells
        return volume
