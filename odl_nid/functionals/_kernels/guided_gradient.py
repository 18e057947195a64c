"""The kernel of guided TV: gradients at the corners where 2, 4 or 8 cells meet.

A Walsh-Hadamard transform of the cells around a corner gives their mean, one difference per axis,
and what is left (twist). Arrays are laid out as in stencil.py. Each real axis has a bit in the
index of a cell around the corner, and the last axis has the highest.
"""

import math
from typing import Any

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from scipy.linalg import hadamard

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.simd import LANES, Emitter, emit
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.arrangement import Arrangement

# Twist is charged only enough to rule out a checkerboard. More would blur slanted edges.
TWIST = 0.5


def corner_offsets(view: Arrangement) -> tuple[int, ...]:
    """Return the ways from the first cell around a corner to each of them."""
    strides = [math.prod(view.shape[axis + 1 :]) for axis in view.axes]
    return tuple(
        sum(stride for bit, stride in enumerate(strides) if m >> bit & 1)
        for m in range(2 ** len(strides))
    )


def _hadamard(e: Emitter, rows: list[Any]) -> list[Any]:
    """The transform is its own transpose."""
    rows, gap = list(rows), 1
    while gap < len(rows):
        for m in range(len(rows)):
            if not m & gap:
                pair = rows[m], rows[m + gap]
                rows[m], rows[m + gap] = e.fadd(*pair), e.fsub(*pair)
        gap *= 2
    return rows


def _corners(width: int) -> Any:
    def body(
        e: Emitter, x: Any, metric: Any, offsets: Any, numbers: Any, places: Any, out: Any
    ) -> None:
        at, own, n, size, channels, to, pitch = cgutils.unpack_tuple(e.builder, places)
        steps = cgutils.unpack_tuple(e.builder, offsets)
        count, ndim = len(steps), len(steps).bit_length() - 1
        *rates, epsilon, root, weight, rate2 = (
            e.splat(e.item(numbers, k), width) for k in range(count + 4)
        )
        across, along, *tilts = (
            e.read(metric, e.add(own, e.mul(n, n.type(k))), width) for k in range(2 + ndim)
        )
        zero = across.type([0.0] * width)

        def flows(channel: Any) -> tuple[list[Any], Any]:
            """Return half the derivative of s² by each row of the transform, and s²."""
            cells = e.at(x, e.add(at, e.mul(channel, size)))
            block = _hadamard(e, [e.read(cells, step, width) for step in steps])
            slopes = [e.fmul(rate, row) for rate, row in zip(rates, block)]
            normal, s2, flow = zero, zero, [zero]
            for axis, tilt in enumerate(tilts):
                normal = e.muladd(tilt, slopes[1 << axis], normal)
            for m in range(1, count):
                if m & (m - 1):
                    pull = e.fmul(e.fmul(across, zero.type([TWIST] * width)), slopes[m])
                else:
                    pull = e.fsub(
                        e.fmul(along, slopes[m]), e.fmul(tilts[m.bit_length() - 1], normal)
                    )
                s2 = e.muladd(pull, slopes[m], s2)
                flow.append(e.fmul(pull, rates[m]))
            return flow, s2

        def line(index: Any) -> Any:
            return e.add(to, e.mul(pitch, pitch.type(index) if type(index) is int else index))

        def put(channel: Any, flow: list[Any]) -> None:
            first = e.mul(channel, channel.type(count))
            for m, share in enumerate(_hadamard(e, [e.fmul(each, factor) for each in flow])):
                e.write(share, out, line(e.add(first, channel.type(m + 2))))

        flow, s2 = flows(at.type(0))
        total = cgutils.alloca_once_value(e.builder, s2)
        with cgutils.for_range(e.builder, channels, start=channels.type(1)) as channel:
            e.store(e.fadd(e.load(total), flows(channel.index)[1]), total)
        s2 = e.load(total)
        s2 = e.select(e.fcmp_ordered("<", s2, zero), zero, s2)
        length = e.sqrt(e.fadd(epsilon, s2))
        factor = e.fdiv(weight, length)
        e.write(e.fdiv(s2, e.fadd(length, root)), out, line(0))
        e.write(e.fmul(e.fmul(factor, rate2), e.fadd(across, along)), out, line(1))
        put(at.type(0), flow)
        with cgutils.for_range(e.builder, channels, start=channels.type(1)) as channel:
            put(channel.index, flows(channel.index)[0])

    @intrinsic
    def typed(
        _: Any, x: Any, metric: Any, offsets: Any, numbers: Any, places: Any, out: Any
    ) -> Any:
        return emit(body, x, metric, offsets, numbers, places, out)

    return typed


_many_corners, _one_corner = _corners(LANES), _corners(1)


@kernel
def _add_both(out: Array, first: Array, second: Array) -> None:
    for k in range(len(out)):
        out[k] += first[k] + second[k]


@kernel
def guided_rows(
    x: Array, metric: Array, offsets: tuple[int, ...], numbers: Array, start: int, stop: int,
    room: Array, gradient: Array, stiffness: Array,
) -> float:  # fmt: skip
    """Fill some rows of the gradient and stiffness. Return their sum of √(ε + s²) − √ε.

    ``metric[i, j]`` holds the lines a², b² and m_0, m_1, …, with s² = b²·|∇|² − (m·∇)² + a²·twist².
    ``offsets`` leads to the cells around a corner. ``numbers`` turns each row of the transform into
    a derivative, and ends with ε, √ε, the weight and half the sum of those factors' squares.
    ``room`` takes a line of corners, with a zero at each end: their values, their stiffness, and
    their pull on each cell around them.
    """
    x, metric, room = borrowed(x), borrowed(metric), borrowed(room)
    gradient, stiffness = borrowed(gradient), borrowed(stiffness)
    channels, n0, n1, n2 = x.shape
    count, n, total, cleared = len(offsets), n2 - 1, 0.0, start
    for i in range(max(start - 1, 0), min(stop, len(metric))):
        gradient[:, cleared : min(i + 2, stop)] = 0
        stiffness[:, cleared : min(i + 2, stop)] = 0
        cleared = i + 2
        for j in range(metric.shape[1]):
            at, own = (i * n1 + j) * n2, (i * metric.shape[1] + j) * metric.shape[2] * n
            for first in range(0, n, LANES if n >= LANES else 1):
                k = min(first, n - LANES) if n >= LANES else first
                places = at + k, own + k, n, n0 * n1 * n2, channels, k + 1, room.shape[1]
                if n >= LANES:
                    _many_corners(x, metric, offsets, numbers, places, room)
                else:
                    _one_corner(x, metric, offsets, numbers, places, room)
            values = room[0]
            for k in range(len(values) if i >= start else 0):
                total += values[k]
            for m in range(count // 2):
                row, column = i + (m & 1), j + (m >> 1)
                for c in range(channels if start <= row < stop else 0):
                    own_line = 2 + c * count + m
                    after, before = room[own_line, 1:], room[own_line + count // 2]
                    _add_both(gradient[c, row, column], after, before)
                    _add_both(stiffness[c, row, column], room[1, 1:], room[1])
    return total


class CornerField:
    """What the kernel squares, in plain NumPy, as (derivatives, channels, corners...)."""

    def __init__(self, view: Arrangement, rates: Array, metric: Array) -> None:
        self.view, self.mix = view, rates[:, None] * hadamard(len(rates))
        self.across, self.along, *self.tilts = np.moveaxis(metric, 2, 0)
        self.cells: list[Any] = []
        for m in range(len(rates)):
            starts = [m >> view.axes.index(k) & 1 if k in view.axes else 0 for k in range(3)]
            self.cells.append((..., *(slice(a, a + n) for a, n in zip(starts, self.along.shape))))

    def field(self, x: Array) -> Array:
        image = self.view.enter(x)
        return np.tensordot(self.mix, [image[cells] for cells in self.cells], 1)

    def transpose(self, field: Array) -> Array:
        image = np.zeros((field.shape[1], *self.view.shape))
        for cells, share in zip(self.cells, np.tensordot(self.mix.T, field, 1)):
            image[cells] += share
        return self.view.leave(image)

    def metric(self, field: Array) -> Array:
        out = TWIST * self.across * field
        out[0] = 0
        normal = sum(tilt * field[1 << axis] for axis, tilt in enumerate(self.tilts))
        for axis, tilt in enumerate(self.tilts):
            out[1 << axis] = self.along * field[1 << axis] - tilt * normal
        return out
