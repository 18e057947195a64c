"""A penalty whose flux is given point by point."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator, PPoly

from odl_nid._base.validate import Array
from odl_nid.penalties.base import Penalty


@dataclass(frozen=True)
class SplinePenalty(Penalty):
    """The penalty whose flux ψ passes through zero and through the given points.

    Between them it is a cubic that never overshoots, and beyond the last it is constant, as that
    of total variation is. `learn` can fit the fluxes to examples.

    Parameters
    ----------
    knots : sequence of float
        Rising gradient magnitudes s.
    fluxes : sequence of float
        ψ(s) at each knot. None may be negative.

    Examples
    --------
    >>> nid.SplinePenalty([1, 2, 4], [1, 0.5, 0.1]).flux([2, 100]).tolist()
    [0.5, 0.1]
    """

    knots: Sequence[float]
    fluxes: Sequence[float]

    def __post_init__(self) -> None:
        knots, fluxes = np.array(self.knots, float), np.array(self.fluxes, float)
        if knots.ndim != 1 or knots.shape != fluxes.shape:
            raise ValueError(f"there are {knots.size} knots but {fluxes.size} fluxes")
        if not (np.isfinite(fluxes).all() and np.all(fluxes >= 0)):
            raise ValueError(f"the fluxes must be finite and not negative, got {fluxes.tolist()}")
        if not (np.isfinite(knots).all() and np.all(np.diff(knots) > 0) and knots.max() > 0):
            raise ValueError(f"the knots must be finite and rise, got {knots.tolist()}")
        if knots[0] < 0 or knots[0] == 0 < fluxes[0]:
            raise ValueError("knots are magnitudes of zero or more, and the flux at zero is zero")
        object.__setattr__(self, "knots", tuple(knots.tolist()))
        object.__setattr__(self, "fluxes", tuple(fluxes.tolist()))

    @cached_property
    def _flux(self) -> PPoly:
        """The flux is odd, which gives it a slope at zero. The last piece is constant."""
        first = int(self.knots[0] == 0)
        knots, fluxes = self.knots[first:], self.fluxes[first:]
        spline = PchipInterpolator(
            [-knots[0], 0, *knots, 2 * knots[-1]], [-fluxes[0], 0, *fluxes, fluxes[-1]]
        )
        return PPoly(spline.c[:, 1:], spline.x[1:])

    @cached_property
    def _integral(self) -> PPoly:
        return self._flux.antiderivative()

    def value(self, s2: Array) -> Array:
        return 2 * self._integral(np.sqrt(s2))

    def diffusivity(self, s2: Array) -> Array:
        s = np.maximum(np.sqrt(np.asarray(s2, dtype=float)), 1e-12 * self._flux.x[1])
        return self._flux(s) / s

    @property
    def flux_lipschitz(self) -> float:
        """Such a cubic is at most three times as steep as its chord."""
        places = self._flux.x
        return 3 * float(np.max(np.abs(np.diff(self._flux(places)) / np.diff(places))))
