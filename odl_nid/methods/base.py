"""A method, the plan that holds its numbers, and the solution that it returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from msgspec import Meta
from odl.functionals import Functional

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.model.problem import Problem
from odl_nid.operators.resample import Average, resampled
from odl_nid.solvers.result import Status, Step

Finite = Annotated[float, Meta(ge=-1e300, le=1e300)]
Size = Annotated[float, Meta(ge=0, le=1e300)]
#: Makes a regulariser for the grid of a problem.
Term = Callable[[Problem], Functional]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices that all methods have. docs/choosing.md explains each."""

    noise: Size = 0.0
    contrast: Annotated[float, Meta(gt=0, le=1e300)] = 1.0
    tv_weight: Size = 0.0
    rounding: Size = 1.2e-3
    fine: bool = False
    rays_per_bin: Annotated[int, Meta(ge=1)] = 1
    unseen_normal: Annotated[tuple[Finite, ...], Meta(min_length=2, max_length=3)] | None = None
    nonnegative: bool = False
    levels: Annotated[tuple[Finite, ...], Meta(min_length=2)] | None = None
    levels_weight: Size = 0.0
    beam_hardening: tuple[Finite, Finite, Finite] | None = None
    misfit: Size = 0.0
    refit: bool = False
    noise_model: dict[str, Any] | None = None
    #: The series that was adapted to a scan: its ``file`` as text, and the ``note`` on its gain.
    series: dict[str, str] | None = None


@dataclass(frozen=True)
class Plan(Settings):
    """Every choice. A result lists them as ``choices``."""

    method: "Method"
    #: The method's own numbers.
    parameters: Mapping[str, float] = field(default_factory=dict)
    #: Where the misfit lies, if it is too large. It is no choice.
    place: str | None = None

    def choices(self) -> dict[str, Any]:
        """Return the plan as plain values."""
        common = {each.name: getattr(self, each.name) for each in fields(Settings)}
        if self.series is None:
            del common["series"]
        return {"method": self.method.name, **self.parameters, **common}

    @property
    def passes(self) -> int:
        """How often the learned series runs."""
        return round(self.parameters.get("passes", 0))

    @property
    def jump(self) -> float:
        """The difference between neighbouring cells across the strongest edge."""
        return self.contrast / 2 if self.fine else self.contrast

    def changed(self, **values: Any) -> Self:
        """Return a copy with other values for some of the settings or parameters."""
        parameters = {name: values.pop(name, value) for name, value in self.parameters.items()}
        return replace(self, parameters=parameters, **values)

    def scaled(self, factors: Mapping[str, float]) -> Self:
        now = self.choices()
        return self.changed(**{name: now[name] * factor for name, factor in factors.items()})

    def stronger(self, factor: float) -> Self:
        weights = "tv_weight", "levels_weight", *self.method.weights
        return self.scaled(dict.fromkeys(weights, factor))

    def bounded(self, problem: Problem) -> Problem:
        """Return ``problem`` with the bounds that the plan implies."""
        if self.levels:
            return problem.within(self.levels[0], self.levels[-1])
        return problem.within(0, math.inf) if self.nonnegative else problem

    def epsilon(self, problem: Problem) -> float:
        """Return TV's ε on the grid of ``problem``."""
        return (self.rounding * self.contrast / problem.side) ** 2 / (1 + self.fine)


@dataclass(frozen=True, eq=False)
class Solution:
    """A flat image on the grid of ``problem``, and the solves that led to it."""

    problem: Problem
    x: Array
    status: Status = Status.CONVERGED
    history: tuple[Step, ...] = ()
    #: The image that the first of those solves began at, and the last one's regulariser.
    origin: Array | None = None
    term: Term | None = None
    #: Each cell's expected error, from a method that knows it.
    error: Array | None = None
    #: What else the method needs to resume.
    state: Any = None

    @cached_property
    def projections(self) -> Array:
        return self.problem.project(self.x)

    @property
    def residual(self) -> Array:
        return self.projections - self.problem.data

    def moved_to(self, problem: Problem) -> "Solution":
        """Return the image as a start for another problem, whose grid has the same extent."""
        old, new = self.problem.domain, problem.domain
        x, origin = self.x, self.x if self.origin is None else self.origin
        if new.shape != old.shape:
            x, origin = (
                resampled(each.reshape(old.shape), old.space, new.space).ravel()
                for each in (x, origin)
            )
        return replace(self, problem=problem, x=np.clip(x, *problem.limits()), origin=origin)

    def on_grid_of(self, problem: Problem, values: Array) -> Array:
        """Return flat ``values`` of the solution's grid as an image on the problem's own."""
        if self.problem.domain.size != problem.domain.size:
            average = Average(problem.operator.domain)
            values = problem.domain.flat(average(self.problem.domain.element(values)))
        return values.reshape(problem.domain.shape)


class Latitude(NamedTuple):
    """What a choice may change, and what is known beforehand."""

    progress: Progress
    #: Whether it decides on x ≥ 0, and whether it may take a grid twice as fine.
    sign: bool = False
    fine_grid: bool = False
    #: Whether the problem's operator is the user's own, and no tangent of it.
    is_linear: bool = True
    #: The size of the volume that the problem is a sample of.
    whole_cells: int = 0
    #: The `Trial` of a first guess, and that of TV's best weight, if they have been made.
    first: Any = None
    tv: Any = None


class Method:
    """A way from a problem to an image, with the way to choose its numbers."""

    name: str
    #: Its parameters, and those of them that follow the strength.
    names: tuple[str, ...] = ()
    weights: tuple[str, ...] = ()
    #: Whether it can be posed on windows and on other grids than the problem's own.
    any_grid = True
    #: Whether a noise model makes a difference to it.
    weighs_samples = True
    #: About how many steps a solve counts.
    iterations = 1

    def __eq__(self, other: object) -> bool:
        """A plan that has been to a worker and back has a copy of its method."""
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(self.name)

    def suits(self, problem: Problem) -> bool:
        return True

    def choose(self, problem: Problem, stated: Plan, latitude: Latitude) -> Plan:
        """Return the method's plan. ``stated`` holds the levels, the hardening and x ≥ 0."""
        raise NotImplementedError

    def cautious(self, plan: Plan, problem: Problem) -> Plan:
        """Return the method's plan for an operator whose own errors outweigh the noise."""
        raise NotImplementedError

    def solve(
        self, problem: Problem, plan: Plan, progress: Progress, near: Array | None = None
    ) -> Solution:
        """Return the image. ``near`` is the plan's own image from a coarser grid."""
        raise NotImplementedError

    def is_iterative(self, plan: Plan) -> bool:
        """Tell whether the plan works through the operator itself, and so can `resume`."""
        return True

    def resume(self, solution: Solution, plan: Plan, progress: Progress) -> Solution:
        """Carry on after the outer loop has linearised the solution's problem anew."""
        raise NotImplementedError

    def final_term(self, solution: Solution, plan: Plan) -> Functional | None:
        """Return the term beside which the data term has the solution as its minimiser."""
        return solution.term(solution.problem) if solution.term else None

    def for_fewer_views(self, plan: Plan, share: float) -> Plan:
        """Return the plan for a share of the views. A weight follows the noise's pull."""
        return plan.stronger(share**0.5)
