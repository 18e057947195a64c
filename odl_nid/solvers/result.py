"""What a solver returns."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from odl_nid._base.layout import Element


class Status(StrEnum):
    """How a solve ended. Each member equals its lower-case name as a string."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    STOPPED = "stopped"
    LINE_SEARCH_FAILED = "line_search_failed"
    NON_FINITE = "non_finite"
    INEXACT_ADJOINT = "inexact_adjoint"


_MESSAGES = {
    Status.CONVERGED: "the gradient is within the tolerance, or no step above rounding gains",
    Status.MAX_ITER: "the iteration limit was reached; raise max_iter to go on",
    Status.STOPPED: "stop returned true, or the callback raised StopIteration",
    Status.LINE_SEARCH_FAILED: "no step lowers the objective; test it with check_gradient",
    Status.NON_FINITE: "the objective or its gradient is not finite; check the data and the start",
    Status.INEXACT_ADJOINT: "an operator's adjoint is inexact; test it with check_adjoint",
}


class Step(NamedTuple):
    """One iteration, from f_n to f_{n+1}."""

    #: T_{n+1}(f_{n+1}).
    value: float
    #: The norm of its gradient, without the cells that a bound holds.
    gradient_norm: float
    #: t_n in f_{n+1} = f_n − t_n·v_n; for L-BFGS, the multiple of the quasi-Newton step.
    step: float
    #: Evaluations of the objective in the line search.
    evaluations: int
    #: The Barzilai-Borwein step τ_n from which the search started.
    tau: float
    #: Whether T_{n+1}(f_{n+1}) − T_n(f_{n+1}) ≤ μ·t_n·‖v_n‖²; None without a schedule.
    schedule_ok: bool | None


@dataclass(frozen=True)
class Result:
    """The outcome of a solve."""

    #: The last good iterate, an element of the objective's domain.
    x: Element = field(repr=False)
    status: Status
    #: One `Step` per iteration.
    history: tuple[Step, ...] = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the status is ``converged``."""
        return self.status is Status.CONVERGED

    @property
    def iterations(self) -> int:
        """The number of iterations."""
        return len(self.history)

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return _MESSAGES[self.status]
