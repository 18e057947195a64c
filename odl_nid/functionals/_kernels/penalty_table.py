"""Tables of cubics for penalties, indexed by the leading bits of s² in float32.

A table has a half for p and one for φ. Each row holds a bin's four coefficients in the position
within the bin, and is checked against the formula. A bin that is off, as at a kink, is split: its
row holds NaN and then the number of the first of its finer rows, which follow the last bin. Any
other row that is off is all NaN.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.simd import INT32, Emitter, emit
from odl_nid._base.validate import Array
from odl_nid._base.vectors import add_up
from odl_nid.penalties.base import Penalty

_SHIFT = 19  # Keeps the exponent and 4 of the 23 mantissa bits: 16 bins per octave.
_BINS = 1 << (31 - _SHIFT)
_FINITE_BINS = (255 << (23 - _SHIFT)) - 1
_FINE_SHIFT = 13
_PIECES = 1 << (_SHIFT - _FINE_SHIFT)
_MOST_SPLIT = 256  # A formula that is off in more bins is noisy, and splitting would not help.
_WIDTH = 16
_TOLERANCE = 1e-6
_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2


class _Coarse(NamedTuple):
    """The rows of all bins, the error allowed in each, and the bins worth splitting."""

    rows: Array
    allowed: Array
    rough: Array


class Sampled:
    """A penalty, and its table once that is needed."""

    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty
        self._split = b"", np.empty((2, 0, 4), np.float32)

    @cached_property
    def coarse(self) -> _Coarse:
        """The table before any bin is split."""
        cubics, error, size = self._fit(np.arange(_FINITE_BINS), _SHIFT)
        allowed = _TOLERANCE * np.fmax.accumulate(size, axis=1)
        rows = np.full((2, _BINS, 4), np.nan, np.float32)
        rows[:, :_FINITE_BINS] = np.where((error <= allowed)[..., None], cubics, np.nan)
        rough = np.flatnonzero(((allowed < error) & (error < np.inf)).any(axis=0))
        return _Coarse(rows, allowed, rough)

    def fine(self, bins: Array) -> Array:
        """Return the finer rows of ``bins``. A schedule asks for the same ones at every step."""
        key, rows = self._split
        if key != bins.tobytes():
            pieces = (bins[:, None] * _PIECES + np.arange(_PIECES)).ravel()
            cubics, error, _ = self._fit(pieces, _FINE_SHIFT)
            good = error <= self.coarse.allowed[:, pieces // _PIECES]
            rows = np.where(good[..., None], cubics, np.nan)
            self._split = bins.tobytes(), rows
        return rows

    @np.errstate(all="ignore")
    def _fit(self, bins: Array, shift: int) -> tuple[Array, Array, Array]:
        """Return the cubics, their errors and the sizes of what they fit, for p and for φ."""
        low, high = (np.array([bins, bins + 1], np.uint32) << shift).view(np.float32).astype(float)
        probes = np.array([0, 0.5, 1 - 2.0**-shift])
        s2 = low + np.append(_NODES, probes)[:, None] * (high - low)
        formulas = self.penalty.value, self.penalty.diffusivity
        values = np.array([np.broadcast_to(f(s2.ravel()), s2.size) for f in formulas], float)
        values = values.reshape(2, *s2.shape)
        cubics = np.einsum("cn,knb->kbc", np.linalg.inv(np.vander(_NODES)), values[:, :4])
        cubics = cubics.astype(np.float32)
        error = np.abs(np.einsum("pc,kbc->kpb", np.vander(probes, 4), cubics) - values[:, 4:])
        error[~np.isfinite(error)] = np.nan
        scale = np.array([np.ones_like(high), np.sqrt(high)])  # φ matters through the flux s·φ.
        return cubics, error.max(axis=1) * scale, np.abs(values).max(axis=1) * scale


@np.errstate(all="ignore")
def tabulate(terms: Sequence[tuple[Sampled, float]]) -> Array:
    """Return the table of Σ weight·penalty."""
    table: Any = sum(np.float32(weight) * term.coarse.rows for term, weight in terms)
    bins = np.unique(np.concatenate([term.coarse.rough for term, _ in terms]))
    if not 0 < len(bins) <= _MOST_SPLIT:
        return table
    halves, which = np.nonzero(np.isnan(table[:, bins, 0]))
    table[halves, bins[which], 1] = _BINS + _PIECES * which
    fine: Any = sum(np.float32(weight) * term.fine(bins) for term, weight in terms)
    return np.concatenate([table, fine], axis=1)


@intrinsic
def _find_rows(_: Any, s2: Any, rows: Any, at: Any) -> Any:
    def body(e: Emitter, s2: Any, rows: Any, at: Any) -> None:
        bits = e.read(e.bitcast(s2, INT32.as_pointer()), at, _WIDTH)
        shifted = e.lshr(bits, bits.type([_SHIFT - 2] * _WIDTH))
        e.write(e.and_(shifted, bits.type([(_BINS - 1) * 4] * _WIDTH)), rows, at)

    return emit(body, s2, rows, at)


@intrinsic
def _cubics(_: Any, table: Any, rows: Any, s2: Any, out: Any, at: Any) -> Any:
    def body(e: Emitter, table: Any, rows: Any, s2: Any, out: Any, at: Any) -> None:
        reals = ir.VectorType(ir.FloatType(), _WIDTH)
        bits = e.read(e.bitcast(s2, INT32.as_pointer()), at, _WIDTH)
        place = e.sitofp(e.and_(bits, bits.type([(1 << _SHIFT) - 1] * _WIDTH)), reals)
        place = e.fmul(place, reals([2.0**-_SHIFT] * _WIDTH))
        found = [e.read(table, e.item(e.at(rows, at), lane), 4) for lane in range(_WIDTH)]
        total, *lower = e.transpose([e.join(found[k::4]) for k in range(4)])
        for coefficient in lower:
            total = e.muladd(total, place, coefficient)
        e.write(total, out, at)

    return emit(body, table, rows, s2, out, at)


@kernel
def _look_up_one(table: Array, s2: Any) -> Any:
    bits, shift = np.float32(s2).view(np.int32), _SHIFT
    row = (bits >> shift) & (_BINS - 1)
    if np.isnan(table[row, 0]) and not np.isnan(table[row, 1]):
        shift = _FINE_SHIFT
        row = int(table[row, 1]) + ((bits >> shift) & (_PIECES - 1))
    place = np.float32(bits & ((1 << shift) - 1)) / np.float32(1 << shift)
    return ((table[row, 0] * place + table[row, 1]) * place + table[row, 2]) * place + table[row, 3]


@kernel
def look_up(table: Array, s2: Array, replace: bool) -> tuple[float, Array]:
    """Return the sum over ``s2`` of one half of a table, and the cells that it does not cover.

    With ``replace``, the cells that it covers are overwritten by their results.
    """
    table, found, rows = borrowed(table), np.empty(1024, np.float32), np.empty(1024, np.int32)
    missed = np.empty(0, np.int64)
    total, count = 0.0, 0
    for first in range(0, s2.size, len(found)):
        given = s2[first : first + len(found)]
        whole = len(given) - len(given) % _WIDTH
        for at in range(0, whole, _WIDTH):
            _find_rows(given, rows, at)
        for at in range(0, whole, _WIDTH):
            _cubics(table, rows, given, found, at)
        found[whole:] = np.nan
        subtotal = add_up(found[: len(given)])
        if np.isnan(subtotal):
            for k in range(len(given)):
                if np.isnan(found[k]):
                    found[k] = _look_up_one(table, given[k])
            subtotal = add_up(found[: len(given)])
        if abs(subtotal) < np.inf:
            total += subtotal
        else:
            if not missed.size:
                missed = np.empty(s2.size - first, np.int64)
            for k in range(len(given)):
                if abs(found[k]) < np.inf:
                    total += float(found[k])
                else:
                    found[k], missed[count] = given[k], first + k
                    count += 1
        for k in range(len(given) if replace else 0):
            given[k] = found[k]
    return total, missed[:count]
