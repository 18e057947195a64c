"""A weighted sum of penalties, evaluated fast whatever their formulas.

On large float32 arrays each penalty is sampled once into a table of cubics, indexed by the leading
bits of s². Tables add, so K penalties cost one look-up, and a user's penalty costs what a built-in
one does. Each cubic is checked against the formula. Where one is off, as at a kink, the table
holds NaN and those cells go to the formula itself. So do small and float64 arrays.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from odl_nid._base.jit import kernel
from odl_nid._base.simd import INT32, Emitter, emit
from odl_nid._base.validate import Array
from odl_nid.penalties.base import Penalty

_SHIFT = 19  # Keeps the exponent and 4 of the 23 mantissa bits: 16 bins per octave.
_BINS = 1 << (31 - _SHIFT)
_WIDTH = 16
_ALL: Any = slice(None)
_TOLERANCE = 1e-6
_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
_PROBES = np.array([0, 0.5, 1 - 2.0**-_SHIFT])


class Sampled:
    """A penalty, and its table once that is needed."""

    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty

    @cached_property
    def table(self) -> Array:
        """For p and for φ, each bin's four coefficients in the position within the bin."""
        places = np.append(_NODES, _PROBES)
        with np.errstate(all="ignore"):
            edges = (np.arange(_BINS + 1, dtype=np.uint32) << _SHIFT).view(np.float32).astype(float)
            usable = np.isfinite(edges[1:])
            s2 = (edges[:-1] + places[:, None] * np.diff(edges))[:, usable]
            table = np.full((2, _BINS, 4), np.nan, np.float32)
            # φ matters through the flux s·φ, and an error counts against the largest flux so far.
            for k, (curve, scale) in enumerate(
                [(self.penalty.value, np.ones(1)), (self.penalty.diffusivity, np.sqrt(s2[-1]))]
            ):
                values = np.broadcast_to(curve(s2.ravel()), s2.size).reshape(s2.shape)
                cubics = np.einsum("cn,nb->cb", np.linalg.inv(np.vander(_NODES)), values[:4])
                error = np.abs(np.einsum("pc,cb->pb", np.vander(_PROBES, 4), cubics) - values[4:])
                size = np.fmax.accumulate(np.abs(values).max(axis=0) * scale)
                cubics[:, ~(error.max(axis=0) * scale <= _TOLERANCE * size)] = np.nan
                table[k, usable] = cubics.T
        return table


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
def look_up(table: Array, s2: Array, replace: bool) -> tuple[float, Array]:
    """Return the table's sum over ``s2``, and the cells that it does not cover.

    With ``replace``, the cells that it covers are overwritten by their results.
    """
    found, rows = np.empty(1024, np.float32), np.empty(1024, np.int32)
    missed = np.empty(0, np.int64)
    total: Any = 0.0
    count = 0
    for first in range(0, s2.size, len(found)):
        given = s2[first : first + len(found)]
        whole = len(given) - len(given) % _WIDTH
        for at in range(0, whole, _WIDTH):
            _find_rows(given, rows, at)
        for at in range(0, whole, _WIDTH):
            _cubics(table, rows, given, found, at)
        found[whole:] = np.nan
        subtotal = 0.0
        for k in range(len(given)):
            subtotal += found[k]
        if abs(subtotal) < np.inf:
            total += subtotal
        else:
            if not missed.size:
                missed = np.empty(s2.size - first, np.int64)
            for k in range(len(given)):
                if abs(found[k]) < np.inf:
                    total += found[k]
                else:
                    found[k], missed[count] = given[k], first + k
                    count += 1
        for k in range(len(given) if replace else 0):
            given[k] = found[k]
    return total, missed[:count]


class Curve:
    """Σ weight·p(s²), for pairs of a sampled penalty and its weight."""

    def __init__(self, terms: Sequence[tuple[Sampled, float]], tabulate: bool) -> None:
        self.terms = terms
        self.table: Any = None
        if tabulate:
            with np.errstate(all="ignore"):
                self.table = sum(np.float32(weight) * term.table for term, weight in terms)

    def total(self, s2: Array, cell_weights: Any = 1.0) -> float:
        """Return the sum over ``s2``."""
        total, cells = 0.0, _ALL
        if self.table is not None:
            total, cells = look_up(self.table[0], s2, False)
            if not cells.size:
                return total
        return total + float(np.sum(self._formula("value", s2[cells]) * cell_weights))

    def differentiate(self, s2: Array, cell_weights: Any = 1.0) -> Array:
        """Overwrite each cell of ``s2`` with the derivative there, and return it."""
        cells = _ALL
        if self.table is not None:
            cells = look_up(self.table[1], s2, True)[1]
            if not cells.size:
                return s2
        s2[cells] = self._formula("diffusivity", s2[cells]) * cell_weights
        return s2

    def _formula(self, name: str, s2: Array) -> Any:
        # Formulas get float64, as they do for the table, so that none loses digits or overflows.
        given = s2.astype(float, copy=False)
        given.flags.writeable = False
        return sum(weight * getattr(term.penalty, name)(given) for term, weight in self.terms)
