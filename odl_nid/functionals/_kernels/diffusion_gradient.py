"""One pass over an image: magnitudes, penalties and flow, in blocks that stay in the cache."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.threads import get_num_threads, parallel, spans
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.arrangement import Arrangement
from odl_nid.functionals._kernels.differences import Stencils, outflow, squared_magnitudes
from odl_nid.functionals._kernels.penalty_sum import Curve
from odl_nid.functionals._kernels.penalty_table import look_up

_BLOCK = 1 << 15  # Magnitudes per block.
_LEAD = 1 << 16  # Magnitudes that the calling thread does in the time that others take to wake.


@kernel
def _reach(start: int, stop: int, flow: Array) -> tuple[int, int]:
    """Return the rows whose magnitudes a block needs: a flow needs one more on either side."""
    return (max(start - 1, 0), min(stop + 1, flow.shape[1])) if len(flow) else (start, stop)


@kernel
def _weigh(values: Array, weights: Array, start: int, stop: int) -> float:
    """Multiply the values of some rows' stencils by their cells' weights, and return their sum."""
    total, cells = 0.0, weights.shape[1]
    stencils = len(values) // ((stop - start) * cells)
    for line in range((stop - start) * stencils):
        own, factors = values[line * cells : (line + 1) * cells], weights[start + line // stencils]
        subtotal = np.float32(0)
        for k in range(cells):
            own[k] *= factors[k]
            subtotal += own[k]
        total += float(subtotal)
    return total


@kernel
def _from_table(
    x: Array, stencils: Stencils, factors: Array, table: Array, weights: Array, blocks: Array,
    with_value: bool, totals: Array, flow: Array, stiffness: Array,
) -> None:  # fmt: skip
    """Do `Sweep._from_curves` for some blocks, and give up at one that the table does not cover."""
    x, table, per_row = borrowed(x), borrowed(table), x[0, 0].size * len(stencils)
    room = np.empty((np.max(blocks[:, 1] - blocks[:, 0]) + 2) * per_row, x.dtype)
    for k in range(len(blocks)):
        start, stop = blocks[k]
        low, high = _reach(start, stop, flow)
        s2 = room[: (high - low) * per_row]
        squared_magnitudes(x, stencils, factors[0], low, high, s2)
        own = s2[(start - low) * per_row : (stop - low) * per_row if with_value else 0]
        own = own.copy() if len(weights) else own
        total, missed = look_up(table[0], own, len(weights) > 0)
        if missed.size or look_up(table[1], s2 if len(flow) else s2[:0], True)[1].size:
            return
        if len(weights):
            total = _weigh(own, weights, start, stop)
            _weigh(s2, weights, low, high)
        if len(flow):
            outflow(x, s2, stencils, factors[1], start, stop, flow, stiffness)
        totals[k] = total


class Sweep:
    """``weight`` times the mean over stencils of ½ Σ curve(scale²·|∇x|²), for (scale², curve)."""

    def __init__(
        self,
        view: Arrangement,
        dtype: Any,
        stencils: Stencils,
        curves: list[tuple[float, Curve]],
        weight: float,
        cell_weights: Array | None,
    ) -> None:
        self.stencils, self.curves, self.cell_weights = stencils, curves, cell_weights
        self.weight = weight / len(stencils)
        self.factors = np.outer([1, self.weight], view.sides**-2).astype(dtype)
        self.plain = len(curves) == 1 and curves[0][0] == 1
        self.table = curves[0][1].table if self.plain else None
        rows, *plane = view.shape
        self.row_shape = (len(stencils), *plane)
        in_rows = np.empty(0) if cell_weights is None else cell_weights
        self.in_rows = in_rows.reshape(-1, math.prod(plane)).astype(dtype)
        size = rows * math.prod(self.row_shape)
        # Blocks are kept thick enough for their two extra rows to matter little.
        count = min(-(-size // _BLOCK), math.isqrt(rows))
        self.blocks, self.lead = np.array(spans(rows, count)), _LEAD * count // size

    def __call__(self, x: Array, flow: Array, stiffness: Array, with_value: bool = True) -> float:
        """Return the value. Fill ``flow`` with the gradient and ``stiffness``, unless empty."""
        totals = np.full(len(self.blocks), np.nan)

        def from_table(run: slice) -> None:
            blocks, outputs = self.blocks[run], (totals[run], flow, stiffness)
            _from_table(
                x,
                self.stencils,
                self.factors,
                self.table,
                self.in_rows,
                blocks,
                with_value,
                *outputs,
            )

        def from_curves(k: int) -> None:
            start, stop = self.blocks[k]
            totals[k] = self._from_curves(x, start, stop, flow, stiffness, with_value)

        if self.table is not None:
            shares = spans(len(totals) - self.lead, get_num_threads())
            edges = [0, *(self.lead + stop for _, stop in shares)]
            parallel(from_table, [slice(*run) for run in pairwise(edges)])
        if left := [k for k, total in enumerate(totals.tolist()) if math.isnan(total)]:
            parallel(from_curves, left)
        return sum(totals.tolist()) * self.weight / 2

    def _from_curves(
        self, x: Array, start: int, stop: int, flow: Array, stiffness: Array, with_value: bool
    ) -> float:
        low, high = _reach(start, stop, flow)
        per_row = math.prod(self.row_shape)
        s2, total = np.empty((high - low) * per_row, x.dtype), 0.0
        squared_magnitudes(x, self.stencils, self.factors[0], low, high, s2)
        own = s2[(start - low) * per_row : (stop - low) * per_row]
        for scale2, curve in self.curves if with_value else ():
            total += curve.total(own if self.plain else scale2 * own, self._weights(start, stop))
        if len(flow):
            slopes = self._slopes(s2, self._weights(low, high))
            outflow(x, slopes, self.stencils, self.factors[1], start, stop, flow, stiffness)
        return total

    def _slopes(self, s2: Array, weights: Any) -> Array:
        if self.plain:
            return self.curves[0][1].differentiate(s2, weights)
        return np.sum([c * curve.differentiate(c * s2, weights) for c, curve in self.curves], 0)

    def _weights(self, start: int, stop: int) -> Any:
        if self.cell_weights is None:
            return 1.0
        shape = (stop - start, *self.row_shape)
        return np.broadcast_to(self.cell_weights[start:stop, None], shape).ravel()
