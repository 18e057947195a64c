"""The inner loops of 2-D projection: rays crossing a band of rows, eight images at once.

A band is an array (ROWS, columns + 2·MARGIN, LANES). Its rays run down the rows with a slope from
0 to 1, so in each row a ray meets one cell and perhaps its right neighbour. A ray is
(column at the top of row 0, slope, 1/slope), in cells. The zero margins make clipping needless.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from odl_nid._base.jit import kernel
from odl_nid._base.simd import INT32, LANES, Emitter, emit
from odl_nid._base.validate import Array

ROWS = 32
MARGIN = ROWS + 2
_BATCH = 16


@intrinsic
def _trace(_: Any, cells: Any, shares: Any, at: Any, ray: Any, first: Any, pitch: Any) -> Any:
    """For each row, store the ray's first cell and the share of the row's length spent in it."""

    def body(
        e: Emitter, cells: Any, shares: Any, at: Any, ray: Any, first: Any, pitch: Any
    ) -> None:
        start, slope, inverse = (e.splat(e.extract_value(ray, k), ROWS) for k in range(3))
        reals, integers = start.type, ir.VectorType(INT32, ROWS)
        one = reals([1.0] * ROWS)
        position = e.muladd(slope, reals([float(k) for k in range(ROWS)]), start)
        column = e.fptosi(position, integers)
        share = e.fmul(e.fsub(e.fadd(e.sitofp(column, reals), one), position), inverse)
        e.write(e.select(e.fcmp_ordered("<", share, one), share, one), shares, at)
        first, pitch = (e.splat(e.trunc(value, INT32), ROWS) for value in (first, pitch))
        cell = e.add(e.add(column, first), e.mul(pitch, integers(list(range(ROWS)))))
        e.write(e.mul(cell, integers([LANES] * ROWS)), cells, at)

    return emit(body, cells, shares, at, ray, first, pitch)


def _steps(e: Emitter, band: Any, cells: Any, shares: Any, at: Any) -> Any:
    """Yield each row's cell address and share."""
    cells, shares = e.at(cells, at), e.at(shares, at)
    for row in range(ROWS):
        yield e.at(band, e.item(cells, row)), e.splat(e.item(shares, row))


@intrinsic
def _gather(_: Any, band: Any, cells: Any, shares: Any, at: Any, sums: Any, slot: Any) -> Any:
    def body(e: Emitter, band: Any, cells: Any, shares: Any, at: Any, sums: Any, slot: Any) -> None:
        chains: list[Any] = []  # Four running sums hide the latency of an addition.
        for cell, share in _steps(e, band, cells, shares, at):
            left, right = e.read(cell), e.read(cell, LANES)
            value = e.muladd(share, e.fsub(left, right), right)
            chains.append(e.fadd(chains.pop(0), value) if len(chains) == 4 else value)
        e.add_to(e.fadd(e.fadd(*chains[:2]), e.fadd(*chains[2:])), sums, slot)

    return emit(body, band, cells, shares, at, sums, slot)


@intrinsic
def _scatter(_: Any, band: Any, cells: Any, shares: Any, at: Any, sums: Any, slot: Any) -> Any:
    def body(e: Emitter, band: Any, cells: Any, shares: Any, at: Any, sums: Any, slot: Any) -> None:
        value = e.read(sums, slot)
        for cell, share in _steps(e, band, cells, shares, at):
            left = e.fmul(value, share)
            e.add_to(left, cell)
            e.add_to(e.fsub(value, left), cell, LANES)

    return emit(body, band, cells, shares, at, sums, slot)


@kernel
def new_band(columns: int, like: Array) -> Array:
    """Return a zero band that starts on a cache line."""
    # An odd width keeps the rows from competing for the same cache sets.
    width = (columns + 2 * MARGIN + LANES) | 1
    size = ROWS * width * LANES
    room = np.zeros(size + 16, like.dtype)
    skip = (-np.int64(room.ctypes.data) % 64) // room.itemsize
    return room[skip : skip + size].reshape(ROWS, width, LANES)


@kernel
def cross_band(band: Array, top: int, columns: int, rays: Array, sums: Array, back: bool) -> None:
    """Add the band's line integrals to ``sums`` (rays, LANES), or with ``back`` the transpose."""
    real = band.dtype.type
    cells = np.empty(_BATCH * ROWS, np.int32)
    shares = np.empty(_BATCH * ROWS, band.dtype)
    slots = np.empty(_BATCH, np.int64)
    for batch in range(0, len(rays), _BATCH):
        count = 0
        for r in range(batch, min(batch + _BATCH, len(rays))):
            slope = rays[r, 1]
            start = rays[r, 0] + slope * top + MARGIN
            if start + slope * ROWS > MARGIN - 1 and start < columns + MARGIN:
                first = int(start)
                ray = (real(start - first), real(slope), real(rays[r, 2]))
                _trace(cells, shares, count * ROWS, ray, first, band.shape[1])
                slots[count] = r * LANES
                count += 1
        if back:
            for k in range(count):
                _scatter(band, cells, shares, k * ROWS, sums, slots[k])
        else:
            for k in range(count):
                _gather(band, cells, shares, k * ROWS, sums, slots[k])
