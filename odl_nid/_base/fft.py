"""Fourier transforms of eight real signals at once, as four complex ones in one SIMD vector.

SciPy's wheels use vectors of half that width, and copy each signal in and out. On AVX2 this is
about three times as fast. The algorithm is Stockham's, which needs no reordering.
"""

import cmath
from functools import lru_cache
from typing import Any

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from odl_nid._base.jit import kernel
from odl_nid._base.scratch import scratch_zeros
from odl_nid._base.simd import LANES, Emitter, emit, scale_lanes
from odl_nid._base.transpose import transposed, turn_block
from odl_nid._base.validate import Array

_RADICES = (8, 4, 2, 3, 5)
_TOGETHER = 2  # Columns that are transformed at once.


@lru_cache(16)
def plan_for(length: int) -> tuple[Array, Array]:
    """Return each pass's radix, and all their twiddle factors as (cos, cos, −sin, sin)."""
    radices, angles = [], []
    while length > 1:
        radix = next(each for each in _RADICES if length % each == 0)
        turns = np.outer(np.arange(length // radix), np.arange(1, radix)) / length
        radices.append(radix)
        angles.append(-2 * np.pi * turns.ravel())
        length //= radix
    cosines, sines = np.cos(np.concatenate(angles)), np.sin(np.concatenate(angles))
    return np.array(radices), np.stack([cosines, cosines, -sines, sines], 1).astype(np.float32)


def _swapped(e: Emitter, value: Any) -> Any:
    return e.shuffle(value, value, [k ^ 1 for k in range(LANES)])


def _plus_times(e: Emitter, total: Any, value: Any, factor: complex) -> Any:
    """Return ``total`` plus ``value`` times a constant."""
    if abs(factor.real) > 1e-9:
        total = e.muladd(value, value.type([factor.real] * LANES), total)
    if abs(factor.imag) > 1e-9:
        signed = value.type([-factor.imag, factor.imag] * (LANES // 2))
        total = e.muladd(_swapped(e, value), signed, total)
    return total


def _small_transform(e: Emitter, values: list[Any]) -> list[Any]:
    count = len(values)
    roots = [cmath.exp(-2j * cmath.pi * k / count) for k in range(count)]
    if count % 2 == 0:
        even, odd = (_small_transform(e, values[first::2]) for first in (0, 1))
        return [_plus_times(e, a, b, root) for a, b, root in zip(even * 2, odd * 2, roots)]
    pairs = [(k, values[k], values[-k]) for k in range(1, count // 2 + 1)]
    pairs = [(k, e.fadd(a, b), e.fsub(a, b)) for k, a, b in pairs]
    out = []
    for frequency in range(count):
        total = values[0]
        for k, both, _ in pairs:
            total = _plus_times(e, total, both, roots[k * frequency % count].real)
        for k, _, apart in pairs:
            total = _plus_times(e, total, apart, 1j * roots[k * frequency % count].imag)
        out.append(total)
    return out


def _one_pass(e: Emitter, radix: int, source: Any, target: Any, twiddles: Any, sizes: Any) -> None:
    groups, run = sizes
    whole = run.type
    with cgutils.for_range(e.builder, groups) as group:
        row = e.at(twiddles, e.mul(group.index, whole(4 * (radix - 1))))
        first, to = (e.mul(e.mul(group.index, run), whole(k)) for k in (1, radix))
        with cgutils.for_range_slice(e.builder, whole(0), run, whole(LANES)) as (i, _):
            places = [
                e.add(e.add(first, i), e.mul(e.mul(groups, run), whole(k))) for k in range(radix)
            ]
            for k, value in enumerate(_small_transform(e, [e.read(source, at) for at in places])):
                if k:
                    parts = (e.read(row, 4 * (k - 1) + 2 * part, 2) for part in (0, 1))
                    cosine, sine = (e.shuffle(p, p, [0, 1] * (LANES // 2)) for p in parts)
                    value = e.muladd(_swapped(e, value), sine, e.fmul(value, cosine))
                e.write(value, target, e.add(e.add(to, i), e.mul(run, whole(k))))


@intrinsic
def _pass(_: Any, radix: Any, source: Any, target: Any, twiddles: Any, sizes: Any) -> Any:
    def body(e: Emitter, radix: Any, source: Any, target: Any, twiddles: Any, sizes: Any) -> None:
        for each in _RADICES:
            with e.if_then(e.icmp_signed("==", radix, radix.type(each))):
                _one_pass(e, each, source, target, twiddles, cgutils.unpack_tuple(e.builder, sizes))

    return emit(body, radix, source, target, twiddles, sizes)


@kernel
def transform(values: Array, spare: Array, plan: tuple, run: int) -> tuple[Array, Array]:
    """Transform the flat ``values``, which hold ``run`` floats for each place along the signal.

    Both arrays are overwritten. Return the one that holds the spectrum, and the other. A second
    transform gives the signal back, reversed and times its length.
    """
    radices, twiddles = plan
    groups, used = radices.prod(), 0
    for radix in radices:
        groups //= radix
        _pass(radix, values, spare, twiddles[used:], (groups, run))
        values, spare, used, run = spare, values, used + groups * (radix - 1), run * radix
    return values, spare


@kernel
def aligned(size: int) -> Array:
    """Return room for so many floats, from the start of a cache line."""
    room = np.empty(size + 16, np.float32)
    first = (-np.int64(room.ctypes.data) % 64) // 4
    return room[first : first + size]


@kernel
def _filter_eight(planes: Array, gains: Array, plans: tuple, waves: Array) -> None:
    (_, rows, columns), run = planes.shape, _TOGETHER * LANES
    room = max(columns * LANES, rows * run)
    line, spare = aligned(room), aligned(room)
    for row in range(rows):
        for first in range(0, columns, LANES):
            at = min(first, columns - LANES)
            turn_block(planes, row * columns + at, rows * columns, line, at * LANES, LANES)
        line, spare = transform(line, spare, plans[1], LANES)
        for k in range(columns):
            to = (k // _TOGETHER * rows + row) * run + k % _TOGETHER * LANES
            scale_lanes(waves, to, line, k * LANES, np.float32(1 / (rows * columns)))
    for strip in range(len(waves)):
        own = waves[strip].reshape(-1)
        found, other = transform(own, line, plans[0], run)
        for row in range(rows):
            for k in range(_TOGETHER):
                column, at = min(strip * _TOGETHER + k, columns - 1), row * run + k * LANES
                scale_lanes(found, at, found, at, gains[min(column, columns - column), row])
        transform(found, other, plans[0], run)  # Twice as many passes end where they began.
    for row in range(rows):
        for k in range(columns):
            at = (k // _TOGETHER * rows + (rows - row) % rows) * run + k % _TOGETHER * LANES
            scale_lanes(line, (columns - k if k else 0) * LANES, waves, at, np.float32(1))
        line, spare = transform(line, spare, plans[1], LANES)
        for first in range(0, columns, LANES):
            at = min(first, columns - LANES)
            turn_block(line, at * LANES, LANES, planes, row * columns + at, rows * columns)


def filter_eight(planes: Array, gains: Array) -> None:
    """Filter eight planes in place. ``gains`` is even, and laid out like a result of ``rfft2``."""
    _, rows, columns = planes.shape
    with scratch_zeros((-(-columns // _TOGETHER), rows, _TOGETHER, LANES), np.float32) as waves:
        _filter_eight(planes, transposed(gains), (plan_for(rows), plan_for(columns)), waves)
