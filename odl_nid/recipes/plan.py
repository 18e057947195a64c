"""What a reconstruction consists of, once everything is chosen."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

from odl_nid.model.problem import LinearProblem
from odl_nid.recipes import fitted

if TYPE_CHECKING:
    from odl_nid.recipes.families.base import Family

# Programs may read these from the choices of any method.
_ALWAYS_LISTED = {"edge_weight": 0.0, "edge_jump": 0.0, "reach": 3.0, "rounds": 0}


@dataclass(frozen=True)
class Plan:
    """Every choice. docs/choosing.md explains each; a result lists them as ``choices``."""

    family: "Family"
    noise: float = 0.0
    contrast: float = 1.0
    tv_weight: float = 0.0
    rounding: float = fitted.ROUNDING
    #: The family's own choices. Those whose names end in "_weight" follow the strength.
    knobs: Mapping[str, float] = field(default_factory=dict)
    fine: bool = False
    rays_per_bin: int = 1
    unseen_normal: tuple[float, ...] | None = None
    nonnegative: bool = False
    levels: tuple[float, ...] | None = None
    levels_weight: float = 0.0
    beam_hardening: tuple[float, float, float] | None = None
    misfit: float = 0.0
    refit: bool = False

    def choices(self) -> dict[str, Any]:
        """Return the plan as plain values."""
        choices: dict[str, Any] = {"method": self.family.name}
        for each in fields(self)[1:]:
            value = getattr(self, each.name)
            choices |= {**_ALWAYS_LISTED, **value} if each.name == "knobs" else {each.name: value}
        return choices | {"rounds": round(choices["rounds"])}

    def changed(self, **values: Any) -> "Plan":
        """Return the plan with other values for some of its fields or knobs."""
        knobs = {name: values.pop(name, value) for name, value in self.knobs.items()}
        return replace(self, knobs=knobs, **values)

    def stronger(self, factor: float) -> "Plan":
        values = {**vars(self), **self.knobs}
        return self.changed(**{k: factor * v for k, v in values.items() if k.endswith("_weight")})

    def bounded(self, problem: LinearProblem) -> LinearProblem:
        """Return ``problem`` with the bounds that this plan implies."""
        if self.levels:
            return problem.within(self.levels[0], self.levels[-1])
        return problem.within(0, math.inf) if self.nonnegative else problem

    def epsilon(self, problem: LinearProblem) -> float:
        """Return TV's ε on the grid of ``problem``."""
        return (self.rounding * self.contrast / problem.side) ** 2 / (1 + self.fine)
