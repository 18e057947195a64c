"""The numbers that a regulariser is built from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, Self

from odl_nid.model.problem import LinearProblem
from odl_nid.recipes import fitted


class Unit(Enum):
    """What a knob is measured in."""

    WEIGHT = auto()  # Like TV's weight. It follows the strength, and may be zero.
    JUMP = auto()  # A difference between neighbouring cells.
    VALUE = auto()  # A value of the image.
    SHARE = auto()  # A plain number that may be zero.
    NUMBER = auto()


@dataclass(frozen=True, kw_only=True)
class Settings:
    """docs/choosing.md explains each field."""

    noise: float = 0.0
    contrast: float = 1.0
    tv_weight: float = 0.0
    rounding: float = fitted.ROUNDING
    #: The family's own choices.
    knobs: Mapping[str, float] = field(default_factory=dict)
    fine: bool = False
    rays_per_bin: int = 1
    unseen_normal: tuple[float, ...] | None = None
    nonnegative: bool = False
    levels: tuple[float, ...] | None = None
    levels_weight: float = 0.0

    @property
    def passes(self) -> int:
        """How often the learned series runs. With none, a functional is minimised."""
        return round(self.knobs.get("passes", 0))

    def changed(self, **values: Any) -> Self:
        """Return a copy with other values for some of the fields or knobs."""
        knobs = {name: values.pop(name, value) for name, value in self.knobs.items()}
        return replace(self, knobs=knobs, **values)

    def size_of(self, unit: Unit) -> float:
        """Return what the first value of a knob in this unit is a multiple of."""
        jump = self.contrast / 2 if self.fine else self.contrast
        return {Unit.WEIGHT: self.tv_weight, Unit.JUMP: jump, Unit.VALUE: self.contrast}.get(
            unit, 1
        )

    def bounded(self, problem: LinearProblem) -> LinearProblem:
        """Return ``problem`` with the bounds that these settings imply."""
        if self.levels:
            return problem.within(self.levels[0], self.levels[-1])
        return problem.within(0, math.inf) if self.nonnegative else problem

    def epsilon(self, problem: LinearProblem) -> float:
        """Return TV's ε on the grid of ``problem``."""
        return (self.rounding * self.contrast / problem.side) ** 2 / (1 + self.fine)
