"""A weighted sum of penalties, evaluated fast whatever their formulas.

On large float32 arrays each penalty is sampled once into a table. Tables add, so K penalties cost
one look-up, and a user's penalty costs what a built-in one does. Cells that the table does not
cover, as at a jump, go to the formula itself. So do small and float64 arrays.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from odl_nid._base.jit import kernel
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.penalty_table import Sampled, look_up, tabulate

_ALL: Any = slice(None)


@kernel
def _rows(table: Array, s2: Array, weights: Array) -> float:
    total = 0.0
    for k in range(len(s2)):
        part, missed = look_up(table, s2[k], False)
        total += np.nan if missed.size else weights[k] * part
    return total


class Curve:
    """Σ weight·p(s²), for pairs of a sampled penalty and its weight."""

    def __init__(self, terms: Sequence[tuple[Sampled, float]], tabulated: bool) -> None:
        self.terms = terms
        self.table: Any = tabulate(terms) if tabulated else None

    def total(self, s2: Array, cell_weights: Any = 1.0) -> float:
        """Return the sum over ``s2``."""
        total, cells = 0.0, _ALL
        if self.table is not None and not np.ndim(cell_weights):
            total, cells = look_up(self.table[0], s2, False)
            if not cells.size:
                return total
        return total + float(np.sum(self._formula("value", s2[cells]) * cell_weights))

    def rows_total(self, s2: Array, row_weights: Array, cell_weights: Array) -> float:
        """Return the weighted sum over rows of cells. With a table, a cell weighs 1 or holds 0."""
        if self.table is not None and math.isfinite(total := _rows(self.table[0], s2, row_weights)):
            return total
        values = self._formula("value", s2.ravel()).reshape(s2.shape)
        return float(np.sum(row_weights[:, None] * values * cell_weights))

    def differentiate(self, s2: Array, cell_weights: Any = 1.0) -> Array:
        """Overwrite each cell of ``s2`` with the derivative there, and return it."""
        cells = _ALL
        if self.table is not None and not np.ndim(cell_weights):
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
