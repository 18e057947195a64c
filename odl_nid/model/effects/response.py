"""Attenuation that is not proportional to the matter on a ray: beam hardening and scatter."""

from typing import Self

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame, fitted

_KNOTS = 65
_LEAST_SLOPE = 0.2


def _top_of(projections: Array) -> float:
    return float(np.abs(projections).max()) or 1.0


def _bends(values: Array, top: float) -> list[Array]:
    shares = values / top
    return [values * (shares - 3 / 4), values * (shares**2 - 3 / 5)]


class Response(Effect):
    """One rising curve takes the line integrals to the measured attenuation.

    Beam hardening and scatter both flatten it. The parameters are a table of measured values and
    their corrections, which keep the data's scale. Beyond it, the curve goes on straight.
    """

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return a parabola and a cubic of the projections, which hardly change their scale."""
        return _bends(projections, _top_of(projections))

    def describe(self) -> str:
        """Return by how much the densest rays read too low."""
        measured, true = fitted(self)
        fifth = len(true) // 5
        slope = (true[fifth] - true[0]) / (measured[fifth] - measured[0])
        lack = 1 - slope * (measured[-1] - measured[0]) / (true[-1] - true[0])
        if lack < 0:
            return f"the densest rays read {-lack:.0%} too high"
        return f"the densest rays read {lack:.0%} too low, as from beam hardening or scatter"

    def undo(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array]:
        """Look up the line integrals. The curve also stretches their noise."""
        measured, true = fitted(self)
        slopes = np.diff(true) / np.diff(measured)
        step = (measured[-1] - measured[0]) / (len(measured) - 1)
        knots = np.clip((data - measured[0]) / step, 0, len(slopes) - 1).astype(np.intp)
        slope = slopes.astype(data.dtype)[knots]
        start = (true[:-1] - slopes * measured[:-1]).astype(data.dtype)
        return start[knots] + slope * data, weights / slope**2

    def from_amounts(self, amounts: Array, data: Array, frame: Frame) -> Self:
        """Make the table, which must rise."""
        measured = np.linspace(0, _top_of(data), _KNOTS)
        bends = np.einsum("p,pk->k", amounts.ravel(), _bends(measured, measured[-1]))
        steps = np.maximum(np.diff(measured - bends), _LEAST_SLOPE * np.diff(measured))
        true = np.append(0, np.cumsum(steps))
        scale = np.vdot(data, data) / (np.vdot(data, np.interp(data, measured, true)) or 1)
        return self.with_parameters(np.array([measured, scale * true]))
