"""Attenuation that is not proportional to the matter on a ray: beam hardening and scatter."""

from typing import Self

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame, is_round

_KNOTS = 65
_LEAST_SLOPE = 0.2
_LEAST_BEND = 4e-3  # of the projections' size
_WIDE = 40  # columns


class Response(Effect):
    """One rising curve takes the line integrals to the measured attenuation.

    Beam hardening and scatter both flatten it. The parameters are a table of measured values and
    their corrections, which keep the data's scale. Beyond it, the curve goes on straight.
    """

    _is_linear = False
    _held = 1
    _first_patterns = [1]

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return the projections, which set the scale, and their powers."""
        shares = projections / self._top(projections)
        return [shares, shares**2, shares**3]

    @staticmethod
    def _top(projections: Array) -> float:
        return float(np.abs(projections).max()) or 1.0

    def describe(self) -> str:
        """Return by how much the densest rays read too low."""
        measured, true = self._fitted
        fifth = len(true) // 5
        slope = (true[fifth] - true[0]) / (measured[fifth] - measured[0])
        lack = 1 - slope * (measured[-1] - measured[0]) / (true[-1] - true[0])
        if lack < 0:
            return f"the densest rays read {-lack:.0%} too high"
        return f"the densest rays read {lack:.0%} too low, as from beam hardening or scatter"

    def undo(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array]:
        """Look up the line integrals. The curve also stretches their noise."""
        measured, true = self._fitted
        slopes = np.diff(true) / np.diff(measured)
        step = (measured[-1] - measured[0]) / (len(measured) - 1)
        knots = np.clip((data - measured[0]) / step, 0, len(slopes) - 1).astype(np.intp)
        slope = slopes.astype(data.dtype)[knots]
        start = (true[:-1] - slopes * measured[:-1]).astype(data.dtype)
        return start[knots] + slope * data, weights / slope**2

    def _may_hide(self, projections: Array, frame: Frame) -> bool:
        """A round object's own layers would explain any curve."""
        return not is_round(projections)

    def _shows(self, scores: Array, frame: Frame) -> bool:
        return False

    def _matters(self, projections: Array, weights: Array, frame: Frame) -> bool:
        """Physics only flattens the curve, and a regulariser tends to do the opposite."""
        change = self.undo(projections, weights, frame)[0] - projections
        size = np.sum(weights * projections**2, dtype=float)
        change -= np.sum(weights * change * projections, dtype=float) / size * projections
        is_flatter = np.sum(weights * change * projections**2, dtype=float) > 0
        # In a narrow shadow most rays graze an edge, and the cells' own errors look like a curve.
        widths = np.sum(projections > 0.1 * projections.max(), axis=1)
        least = _LEAST_BEND * max(_WIDE / (np.median(widths.max(axis=1)) or 1), 1)
        return bool(is_flatter and np.sum(weights * change**2) > least**2 * size)

    def _moved(self, change: Array, projections: Array, frame: Frame) -> Self:
        top = self._top(projections)
        if self.parameters is None:
            measured = true = np.linspace(0, top, _KNOTS)
        else:
            measured, true = self.parameters
        # The fit gives the data as a function of the projections, and the table needs the inverse.
        lines = np.linspace(-0.5 * top, 2 * top, 5 * _KNOTS)
        within = np.clip(lines / top, 0, 1)
        linear, square, cube = change.ravel()
        slopes = 1 + (linear + 2 * square * within + 3 * cube * within**2) / top
        seen = np.cumsum(np.maximum(slopes, _LEAST_SLOPE)) * (lines[1] - lines[0])
        seen -= np.interp(0, lines, seen)
        steps = np.maximum(
            np.diff(true := np.interp(true, seen, lines)), _LEAST_SLOPE * np.diff(measured)
        )
        return self._with(np.array([measured, true[0] + np.append(0, np.cumsum(steps))]))
