"""Swapping two axes in memory, in blocks of 8×8. NumPy's own copy is several times slower."""

from typing import Any

import numpy as np
from numba.extending import intrinsic

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.simd import LANES, Emitter, emit
from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.validate import Array

_TILE = 64


@intrinsic
def turn_block(_: Any, source: Any, at: Any, pitch: Any, target: Any, to: Any, step: Any) -> Any:
    """Copy an 8×8 block, transposed. Its rows lie ``pitch`` apart, and then ``step`` apart."""

    def body(e: Emitter, source: Any, at: Any, pitch: Any, target: Any, to: Any, step: Any) -> None:
        rows = [e.read(source, e.add(at, e.mul(pitch, pitch.type(k)))) for k in range(LANES)]
        for k, row in enumerate(e.transpose(rows)):
            e.write(row, target, e.add(to, e.mul(step, step.type(k))))

    return emit(body, source, at, pitch, target, to, step)


@kernel
def _turn_tiles(source: Array, out: Array, start: int, stop: int) -> None:
    source, out = borrowed(source), borrowed(out)
    _, rows, columns = source.shape
    down, across = -(-rows // _TILE), -(-columns // _TILE)
    for tile in range(start, stop):
        plane, place = divmod(tile, down * across)
        top, left = place // across * _TILE, place % across * _TILE
        bottom, right = min(top + _TILE, rows), min(left + _TILE, columns)
        if bottom - top < LANES or right - left < LANES:
            for j in range(left, right):
                for i in range(top, bottom):
                    out[plane, j, i] = source[plane, i, j]
            continue
        base = plane * rows * columns
        for column in range(left, right, LANES):
            j = min(column, right - LANES)  # The last block may overlap the one before it.
            for row in range(top, bottom, LANES):
                i = min(row, bottom - LANES)
                turn_block(source, base + i * columns + j, columns, out, base + j * rows + i, rows)


def transposed(values: Array) -> Array:
    """Return a contiguous copy with the last two axes swapped."""
    *outer, rows, columns = values.shape
    source = np.require(values, requirements=["C", "W"]).reshape(-1, rows, columns)
    out = np.empty((len(source), columns, rows), values.dtype)
    tiles = len(source) * -(-rows // _TILE) * -(-columns // _TILE)
    parallel(lambda span: _turn_tiles(source, out, *span), spans(tiles, threads_for(values.size)))
    return out.reshape(*outer, columns, rows)


def last_axis_first(values: Array) -> Array:
    """Return a contiguous copy of (a, b, c) as (c, a, b)."""
    return transposed(values.reshape(-1, values.shape[-1])).reshape(-1, *values.shape[:-1])


def first_axis_last(values: Array) -> Array:
    """Undo `last_axis_first`."""
    return transposed(values.reshape(len(values), -1)).reshape(*values.shape[1:], -1)
