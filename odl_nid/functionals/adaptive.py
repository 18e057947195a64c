"""Adaptive NID."""

from collections.abc import Callable
from functools import partial

import numpy as np
import odl
from odl.functionals import Functional
from odl.functionals.functional import FunctionalSum

from odl_nid._base.validate import Array, finite, positive
from odl_nid.functionals.base import ArrayFunctional, Evaluation
from odl_nid.functionals.scheduled import ScheduledFunctional
from odl_nid.functionals.schedules import Sigmoid, as_schedule

_OMEGA = Sigmoid(1.0, 0.2, midpoint=100, width=20)


class AdaptiveNID(ScheduledFunctional):
    """A-NID: ω(n)·tv(f) + (1 − ω(n))·nid(ζ(n)·f).

    Parameters
    ----------
    tv, nid : Functional
        The convex regulariser to start with and the one to move to. Either may be scheduled.
    omega : float or callable
        ω(n), from 0 to 1. The convergence theorem needs it to stay above a positive floor.
    zeta : float or callable
        ζ(n) > 0. Raising it lowers the gradient magnitudes at which ``nid`` sharpens.
    """

    def __init__(
        self,
        tv: Functional,
        nid: Functional,
        omega: float | Callable[[int], float] = _OMEGA,
        zeta: float | Callable[[int], float] = 1.0,
    ) -> None:
        for name, part in (("tv", tv), ("nid", nid)):
            if not isinstance(part, Functional):
                raise TypeError(f"{name} must be an ODL Functional, got {part!r}")
        if tv.domain != nid.domain:
            raise ValueError(f"tv is on {tv.domain!r} but nid is on {nid.domain!r}")
        self._omega, self._zeta = as_schedule("omega", omega), as_schedule("zeta", zeta)
        super().__init__(tv.domain, partial(_blend, tv, nid, self._omega, self._zeta))
        self._schedules = (self._omega, self._zeta)
        first = self._step(0)
        if self._moving(0) is False:
            self.grad_lipschitz = first.grad_lipschitz

    @property
    def omega(self) -> Callable[[int], float]:
        """The schedule ω."""
        return self._omega

    @property
    def zeta(self) -> Callable[[int], float]:
        """The schedule ζ."""
        return self._zeta


class _Blended(ArrayFunctional):
    """The blend on arrays, which is what a proximal is solved with."""

    def __init__(
        self, tv: ArrayFunctional, nid: ArrayFunctional, share: float, zeta: float
    ) -> None:
        super().__init__(tv.domain)
        self._terms = [(tv, share, 1.0), (nid, 1 - share, zeta)]

    def _evaluate(self, x: Array) -> Evaluation:
        value, gradient, stiffness = 0.0, np.zeros_like(x), np.zeros_like(x)
        for functional, weight, scale in self._terms:
            term = functional._evaluate(scale * x)
            value += weight * term.value
            gradient += weight * scale * term.gradient
            if term.stiffness is not None:
                stiffness += weight * scale**2 * term.stiffness
        return Evaluation(value, gradient, stiffness)

    def _concavity(self) -> float:
        return sum(weight * scale**2 * each._concavity() for each, weight, scale in self._terms)


class Blend(FunctionalSum):
    """The blend as an ODL sum, which the solvers take apart, with the proximal that ODL's lacks."""

    def __init__(
        self, tv: ArrayFunctional, nid: ArrayFunctional, share: float, zeta: float
    ) -> None:
        super().__init__(share * tv, (1 - share) * (nid if zeta == 1 else nid * zeta))
        self._parts = tv, nid, share, zeta

    @property
    def proximal(self) -> Callable[..., odl.Operator]:
        return _Blended(*self._parts).proximal


def _blend(
    tv: Functional,
    nid: Functional,
    omega: Callable[[int], float],
    zeta: Callable[[int], float],
    n: int,
) -> Functional:
    share, scale = finite(f"omega({n})", omega(n)), positive(f"zeta({n})", zeta(n))
    if not 0 <= share <= 1:
        raise ValueError(f"omega must lie from 0 to 1, but omega({n}) is {share:g}")
    if isinstance(tv, ArrayFunctional) and isinstance(nid, ArrayFunctional):
        blend = Blend(tv, nid, share, scale)
    else:
        blend = share * tv + (1 - share) * (nid if scale == 1 else nid * scale)
    # ODL's own bound for F(ζ·f) grows with ζ where it should with ζ².
    blend.grad_lipschitz = share * tv.grad_lipschitz + (1 - share) * scale**2 * nid.grad_lipschitz
    return blend
