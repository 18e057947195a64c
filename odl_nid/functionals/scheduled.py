"""Functionals that change with the iteration."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial

import odl
from odl.functionals import Functional

from odl_nid._base.layout import Element, Space
from odl_nid._base.validate import nonnegative, whole
from odl_nid.functionals.base import Gradient
from odl_nid.functionals.schedules import Schedule, as_schedule


@dataclass
class Moment:
    """The iteration that a solver is at, and the scheduled functionals evaluated during it."""

    n: int
    seen: list["ScheduledFunctional"] = field(default_factory=list)


_moment: ContextVar[Moment | None] = ContextVar("moment", default=None)


@contextmanager
def at_iteration(n: int) -> Iterator[Moment]:
    """Evaluate scheduled functionals at ``n``, also inside terms that a solver cannot look into."""
    moment = Moment(n)
    token = _moment.set(moment)
    try:
        yield moment
    finally:
        _moment.reset(token)


class ScheduledFunctional(Functional):
    """A functional that is ``functional_at(n)`` at iteration n.

    The solvers of this package advance it once per accepted step, wherever it stands in the
    objective. Anywhere else it has its value at n = 0, and using its gradient there warns that the
    schedule is frozen. Give ODL's own solvers ``at(n)``.
    """

    def __init__(self, space: Space, functional_at: Callable[[int], Functional]) -> None:
        if not callable(functional_at) or isinstance(functional_at, odl.Operator):
            raise TypeError(f"expected a function from n to a Functional, got {functional_at!r}")
        super().__init__(space, linear=False)
        self._functional_at = functional_at
        # The schedules that are known to be all that moves; None for an arbitrary function.
        self._schedules: tuple[Callable[[int], float], ...] | None = None

    @staticmethod
    def weighted(functional: Functional, weight: Callable[[int], float]) -> "ScheduledFunctional":
        """Return ``weight(n) * functional``."""
        schedule = as_schedule("weight", weight)
        scheduled = ScheduledFunctional(functional.domain, partial(_weighted, functional, schedule))
        scheduled._schedules = (schedule,)
        return scheduled

    def at(self, n: int) -> Functional:
        """Return the plain functional of iteration ``n``."""
        return frozen(self._step(whole("the iteration", n, 0)), n)

    def _step(self, n: int) -> Functional:
        """Like `at`, but the result may hold further scheduled functionals."""
        functional = self._functional_at(n)
        if not isinstance(functional, Functional):
            raise TypeError(f"the schedule gave {functional!r} at n={n}, not an ODL Functional")
        if functional.domain != self.domain:
            raise ValueError(
                f"the schedule gave a functional on {functional.domain!r} at n={n}, "
                f"not on {self.domain!r}"
            )
        return functional

    def _moving(self, n: int) -> bool | None:
        """Tell whether the functional still changes after ``n``; None if only trying can tell."""
        known = [each for each in self._schedules or () if isinstance(each, Schedule)]
        if any(each._moving(n) for each in known):
            return True
        return False if self._schedules and len(known) == len(self._schedules) else None

    def _now(self) -> Functional:
        if (moment := _moment.get()) is None:
            return self.at(0)
        moment.seen.append(self)
        return self._step(moment.n)

    def _call(self, x: Element) -> float:
        return self._now()(x)

    def _call_gradient(self, x: Element) -> Element:
        self._warn_if_frozen("gradient")
        return self._now().gradient(x)

    def _warn_if_frozen(self, what: str) -> None:
        if _moment.get() is None and self._moving(0) is not False:
            warnings.warn(
                f"this {what} leaves the schedule frozen at n=0; use .at(n) for a plain "
                "functional, or one of odl_nid's solvers to advance the schedule",
                stacklevel=3,
            )

    def _hessian(self, x: Element) -> odl.Operator:
        return self._now().gradient.derivative(x)

    @property
    def gradient(self) -> odl.Operator:
        """The gradient at the solver's iteration, or at n = 0 outside a solver."""
        return Gradient(self)

    @property
    def proximal(self) -> Callable[..., odl.Operator]:
        """The proximal at the same iteration as `gradient`. ``at(n).proximal`` is that of n."""
        self._warn_if_frozen("proximal")
        return self._now().proximal


def _weighted(functional: Functional, weight: Callable[[int], float], n: int) -> Functional:
    return nonnegative(f"the weight at n={n}", weight(n)) * functional


def frozen(functional: Functional, n: int) -> Functional:
    """Return ``functional`` with every schedule in it held at iteration ``n``."""
    return _Frozen(functional, n) if holds_schedule(functional) else functional


def holds_schedule(node: object) -> bool:
    if isinstance(node, ScheduledFunctional):
        return True
    if not isinstance(node, Functional) or isinstance(node, _Frozen):
        return False
    return any(holds_schedule(child) for child in vars(node).values())


class _Frozen(Functional):
    def __init__(self, functional: Functional, n: int) -> None:
        super().__init__(functional.domain, linear=False)
        self._functional, self._n = functional, n

    def _call(self, x: Element) -> float:
        with at_iteration(self._n):
            return self._functional(x)

    def _call_gradient(self, x: Element) -> Element:
        with at_iteration(self._n):
            return self._functional.gradient(x)

    def _hessian(self, x: Element) -> odl.Operator:
        with at_iteration(self._n):
            return self._functional.gradient.derivative(x)

    @property
    def gradient(self) -> odl.Operator:
        return Gradient(self)
