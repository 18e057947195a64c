"""Adaptive NID."""

from collections.abc import Callable
from functools import partial

from odl.functionals import Functional

from odl_nid._base.validate import finite, positive
from odl_nid.functionals.scheduled import ScheduledFunctional
from odl_nid.functionals.schedules import Sigmoid, as_schedule
from odl_nid.functionals.sums import Sum

Blend = Sum  # Stored pickles name it so.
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
    blend = Sum(share * tv, (1 - share) * (nid if scale == 1 else nid * scale))
    # ODL's own bound for F(ζ·f) grows with ζ where it should with ζ².
    blend.grad_lipschitz = share * tv.grad_lipschitz + (1 - share) * scale**2 * nid.grad_lipschitz
    return blend
