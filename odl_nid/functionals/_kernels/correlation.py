"""The kernel of the filter bank: many small correlations of one flat, padded image."""

from typing import Any

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.simd import Emitter, emit, has_wide_registers
from odl_nid._base.validate import Array

# A tile's sums stay in registers: so many vectors of so many cells, for so many filters.
_VECTORS, _LANES, _OUTPUTS = (2, 16, 8) if has_wide_registers() else (3, 8, 4)
_WIDTH = _VECTORS * _LANES


@intrinsic
def _tile(_: Any, source: Any, offsets: Any, weights: Any, out: Any, places: Any) -> Any:
    def body(e: Emitter, source: Any, offsets: Any, weights: Any, out: Any, places: Any) -> None:
        at, taps, to, pitch = cgutils.unpack_tuple(e.builder, places)
        cells = e.at(source, at)
        zero, starts = e.splat(source.type.pointee(0.0), _LANES), range(0, _WIDTH, _LANES)
        totals = [
            [cgutils.alloca_once_value(e.builder, zero) for _ in starts] for _ in range(_OUTPUTS)
        ]
        with cgutils.for_range(e.builder, taps) as tap:
            shifted = e.at(cells, e.item(offsets, tap.index))
            values = [e.read(shifted, start, _LANES) for start in starts]
            row = e.at(weights, e.mul(tap.index, taps.type(_OUTPUTS)))
            for k, sums in enumerate(totals):
                weight = e.splat(e.item(row, k), _LANES)
                for value, total in zip(values, sums):
                    e.store(e.muladd(value, weight, e.load(total)), total)
        for k, sums in enumerate(totals):
            line = e.at(out, e.add(to, e.mul(pitch, pitch.type(k))))
            for start, total in zip(starts, sums):
                e.write(e.load(total), line, start)

    return emit(body, source, offsets, weights, out, places)


@kernel
def correlate(
    source: Array, offsets: Array, weights: Array, count: int, out: Array, to: int
) -> None:
    """Set out[k, to + i] to Σ_t weights[t, k]·source[i + offsets[t]], for i up to ``count``."""
    source, offsets, weights = borrowed(source), borrowed(offsets), borrowed(weights)
    pitch = out.shape[1]
    for first in range(0, count, _WIDTH):
        at = min(first, count - _WIDTH)
        for group in range(len(weights)):
            places = at, len(offsets), group * _OUTPUTS * pitch + to + at, pitch
            _tile(source, offsets, weights[group], out, places)


@kernel
def add_shifted(parts: Array, shifts: Array, out: Array) -> None:
    for k in range(len(shifts)):
        part, target = parts[k], out[shifts[k] :]
        for i in range(len(part)):
            target[i] += part[i]


def in_tiles(weights: Array) -> Array:
    """Return (taps, outputs) as (groups, taps, _OUTPUTS)."""
    padded = np.pad(weights, ((0, 0), (0, -weights.shape[1] % _OUTPUTS)))
    return np.ascontiguousarray(padded.reshape(len(weights), -1, _OUTPUTS).swapaxes(0, 1))


class Taps:
    """``filters`` on runs of ``count`` cells of a flat image whose axes have these ``strides``.

    A run's responses lie in the columns `inner` of an array from `new_responses`.
    """

    LEAST = _WIDTH

    def __init__(self, filters: Array, strides: list[int], count: int) -> None:
        offsets = np.tensordot(strides, np.indices(filters.shape[1:]), 1).astype(np.int64)
        # The transpose sums over the later axes first, so that each load serves several outputs.
        offsets = offsets.reshape(len(offsets) if offsets.ndim > 1 else 1, -1)
        filters = filters.reshape(len(filters), *offsets.shape)
        self.offsets, self.shifts, self.count = offsets.ravel(), offsets[:, 0].copy(), count
        #: How many cells beyond a run's end it reads.
        self.reach, self.margin = int(offsets[-1, -1]), int(offsets[0, -1])
        self.inner = slice(self.margin, self.margin + count)
        rows = np.arange(len(filters))[:, None] * (count + 2 * self.margin)
        self.back_offsets = (rows + self.margin - offsets[0]).ravel()
        self.forth = in_tiles(filters.reshape(len(filters), -1).T)
        self.back = in_tiles(filters.swapaxes(1, 2).reshape(-1, len(offsets)))

    @property
    def arrays(self) -> tuple[Any, ...]:
        """What a kernel needs to do both correlations itself."""
        both = self.offsets, self.forth, self.back_offsets, self.back
        return *both, self.shifts, self.count, self.margin

    def new_responses(self) -> Array:
        shape = len(self.forth) * _OUTPUTS, self.count + 2 * self.margin
        return np.zeros(shape, self.forth.dtype)

    def respond(self, run: Array, responses: Array) -> None:
        correlate(run, self.offsets, self.forth, self.count, responses, self.margin)

    def add_transpose(self, responses: Array, run: Array) -> None:
        parts = np.empty((len(self.back) * _OUTPUTS, self.count + self.margin), run.dtype)
        correlate(responses.ravel(), self.back_offsets, self.back, parts.shape[1], parts, 0)
        add_shifted(parts, self.shifts, run)
