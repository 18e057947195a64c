"""The designed flux of the paper's NID 3."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BPoly, PPoly

from odl_nid._base.validate import Array, positive
from odl_nid.penalties.base import Penalty


@dataclass(frozen=True)
class DesignedFlux(Penalty):
    """A flux that falls on the given intervals of gradient magnitude, and rises elsewhere.

    The flux is one twice differentiable piecewise polynomial with slope 1 at zero, so the value
    and the diffusivity are an exact pair.

    Parameters
    ----------
    intervals : sequence of (start, stop)
        The ranges of backward diffusion, in value per length. They must not touch.
    drop : float
        The fraction of the flux that is lost across each interval, below 1.
    recovery : float
        The fraction of that loss that is regained before the next interval.
    """

    intervals: Sequence[tuple[float, float]]
    drop: float = 0.7
    recovery: float = 0.5

    def __post_init__(self) -> None:
        if np.ndim(self.intervals) != 2 or np.shape(self.intervals)[1] != 2:
            raise ValueError(f"intervals must be a list of (start, stop), got {self.intervals!r}")
        name = "each end of an interval"
        pairs = sorted((positive(name, a), positive(name, b)) for a, b in self.intervals)
        for start, stop in pairs:
            if stop <= start:
                raise ValueError(f"the interval ({start:g}, {stop:g}) must end after its start")
        for before, after in zip(pairs, pairs[1:]):
            if after[0] <= before[1]:
                raise ValueError(f"the intervals {before} and {after} overlap; merge or part them")
        if positive("drop", self.drop) >= 1:
            raise ValueError(f"with drop={self.drop:g} the flux would turn negative; stay below 1")
        positive("recovery", self.recovery)
        object.__setattr__(self, "intervals", tuple(pairs))

    @cached_property
    def _flux(self) -> PPoly:
        """ψ of s measured in units of the first interval's start, which keeps it well scaled."""
        ends = np.ravel(self.intervals) / self.intervals[0][0]
        knots = [[0.0, 1.0, 0.0]]  # ψ, ψ′ and ψ″
        peak = 0.5
        for _ in self.intervals:
            trough = peak * (1 - self.drop)
            knots += [[peak, 0.0, 0.0], [trough, 0.0, 0.0]]
            peak = trough + self.recovery * (peak - trough)
        # Beyond the last interval the slope settles at a small positive constant.
        last = ends[-1]
        slope = 0.1 * trough / last
        knots.append([trough + slope * last / 2, slope, 0.0])
        curve = PPoly.from_bernstein_basis(BPoly.from_derivatives([0, *ends, 2 * last], knots))
        line = np.zeros((len(curve.c), 1))
        line[-2:, 0] = slope, knots[-1][0]
        curve.extend(line, np.array([3 * last]))
        return curve

    def value(self, s2: Array) -> Array:
        unit = self.intervals[0][0]
        return 2 * unit**2 * self._flux.antiderivative()(np.sqrt(s2) / unit)

    def diffusivity(self, s2: Array) -> Array:
        s = np.maximum(np.sqrt(np.asarray(s2, dtype=float)) / self.intervals[0][0], 1e-100)
        return self._flux(s) / s

    @property
    def flux_lipschitz(self) -> float:
        # Each piece is steepest at its middle or at an end.
        knots = self._flux.x
        return float(np.abs(self._flux(np.append(knots, (knots[1:] + knots[:-1]) / 2), 1)).max())
