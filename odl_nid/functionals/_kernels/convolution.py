"""The network's convolution, on float32 features whose last axis is contiguous.

Each run of a few cells keeps 16 sums in registers, while it goes through all inputs of all taps.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from odl_nid._base.jit import kernel
from odl_nid._base.simd import Emitter, emit, has_wide_registers
from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.validate import Array

_OUTPUTS = 16
_CELLS = 12 if has_wide_registers() else 6
_MULTIPLY_ADDS_PER_PASS = 64  # They take about as long as a pass takes for one value.


@intrinsic
def _sum_taps(_: Any, out: Any, source: Any, taps: Any, bias: Any, places: Any, sizes: Any) -> Any:
    """Compute a run of cells. ``places`` index the four arrays, and ``sizes`` hold the strides."""

    def body(e: Emitter, out: Any, source: Any, taps: Any, bias: Any, *tuples: Any) -> None:
        places, sizes = (cgutils.unpack_tuple(e.builder, each) for each in tuples)
        out, source, taps, bias = map(e.at, (out, source, taps, bias), places)
        width, inputs, outputs, line = sizes
        number = ir.IntType(64)
        first = e.read(bias, 0, _OUTPUTS)
        sums = [cgutils.alloca_once_value(e.builder, first) for _ in range(_CELLS)]
        run = e.mul(width, inputs)  # The taps of one row follow each other in memory.
        with cgutils.for_range(e.builder, width) as row:
            start = e.at(source, e.mul(row.index, line))
            cells = [e.at(start, e.mul(inputs, number(cell))) for cell in range(_CELLS)]
            of_row = e.at(taps, e.mul(e.mul(row.index, run), number(_OUTPUTS)))
            with cgutils.for_range(e.builder, run) as tap:
                weights = e.read(of_row, e.mul(tap.index, number(_OUTPUTS)), _OUTPUTS)
                for cell, total in zip(cells, sums):
                    value = e.splat(e.item(cell, tap.index), _OUTPUTS)
                    e.store(e.muladd(value, weights, e.load(total)), total)
        for cell, total in enumerate(sums):
            e.write(e.load(total), out, e.mul(outputs, number(cell)))

    return emit(body, out, source, taps, bias, places, sizes)


@kernel
def _copy_row(line: Array, row: Array, reach: int, least: float, repeat_edge: bool) -> None:
    """Fill a padded line with a row's features, raised to ``least``."""
    inputs, values = row.shape[1], row.ravel()
    inner = line[reach * inputs :]
    for k in range(len(values)):
        inner[k] = max(values[k], np.float32(least))
    if repeat_edge:
        for k in range(reach * inputs):
            line[k] = inner[k % inputs]
            inner[len(values) + k] = inner[len(values) - inputs + k % inputs]


@kernel
def _convolve_rows(
    out: Array, planes: Array, taps: Array, bias: Array, least: float, repeat_edge: bool, span: Any
) -> None:
    rows, inputs, width = planes.shape[1], planes.shape[3], taps.shape[1]
    columns, outputs, reach = out.shape[1], out.shape[2], width // 2
    lines = np.zeros((width, (columns + 2 * reach) * inputs), np.float32)
    sizes = width, inputs, outputs, lines.shape[1]
    for index in range(*span):
        plane, row = divmod(index, rows)
        for tap in range(width):
            near = row + tap - reach
            if repeat_edge or 0 <= near < rows:
                near = min(max(near, 0), rows - 1)
                _copy_row(lines[tap], planes[plane, near], reach, least, repeat_edge)
            else:
                lines[tap] = 0
        for block in range(len(taps)):
            for start in range(0, columns, _CELLS):
                column = min(start, columns - _CELLS)
                target = (index * columns + column) * outputs + block * _OUTPUTS
                places = target, column * inputs, block * taps[0].size, block * _OUTPUTS
                _sum_taps(out, lines, taps, bias, places, sizes)


def convolve(
    features: Array,
    weights: Array,
    bias: Array | None = None,
    rectify: bool = False,
    repeat_edge: bool = False,
) -> Array:
    """Return the correlation that a `Network` asks for."""
    planes = np.ascontiguousarray(features, np.float32).reshape(-1, *features.shape[-3:])
    count, rows, columns, _ = planes.shape
    outputs = weights.shape[-1]
    whole = -(-outputs // _OUTPUTS) * _OUTPUTS
    padded, offsets = np.zeros((*weights.shape[:3], whole), np.float32), np.zeros(whole, np.float32)
    padded[..., :outputs] = weights
    offsets[:outputs] = 0 if bias is None else bias
    taps = padded.reshape(*weights.shape[:3], -1, _OUTPUTS).transpose(3, 0, 1, 2, 4).copy()
    out = np.empty((count * rows, max(columns, _CELLS), whole), np.float32)
    least = 0.0 if rectify else -np.inf
    threads = threads_for(count * rows * columns * taps.size // _MULTIPLY_ADDS_PER_PASS)
    parallel(
        lambda span: _convolve_rows(out, planes, taps, offsets, least, repeat_edge, span),
        spans(count * rows, threads),
    )
    return out[:, :columns, :outputs].reshape(*features.shape[:-1], outputs)
