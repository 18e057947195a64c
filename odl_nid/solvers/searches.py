"""Step rules, which choose how far to go along a direction."""

import math
from dataclasses import dataclass
from typing import Any

from odl_nid._base.validate import positive

_TRIALS = 60


class Ray:
    """The objective along x + t·d, where d is the step that a solver proposes.

    Trying a step costs no projection.
    """

    def __init__(self, line: Any, slope: float, shortest: float, longest: float) -> None:
        #: Steps below ``shortest`` are lost in rounding. Those up to ``longest`` keep the bounds.
        self.shortest, self.longest = shortest, longest
        self._line, self._first_slope = line, slope
        self._latest: tuple[float, Any] | None = None

    def _point(self, step: float) -> Any:
        if step == 0:
            return self._line.origin
        if self._latest is None or self._latest[0] != step:
            self._latest = None  # Its arrays go before the next trial's are made.
            self._latest = step, self._line.at(step)
        return self._latest[1]

    def value(self, step: float) -> float:
        """Return the objective at t = ``step``."""
        return self._point(step).value

    def slope(self, step: float) -> float:
        """Return its derivative with respect to t, which is negative at zero."""
        return self._line.slope(self._point(step)) if step else self._first_slope


class StepRule:
    """Chooses the length of each step of a solver. A subclass gives `step`."""

    #: μ, the share of the promised decrease that a schedule may take back. See `Step`.
    decrease: float = 1e-4

    def step(self, ray: Ray) -> float | None:
        """Return the multiple t of the proposed step to take, or None if there is none.

        ``ray.value(t)`` and ``ray.slope(t)`` give the objective and its derivative along the step.
        t = 1 is the solver's own guess. A t below ``ray.shortest`` is lost in rounding, and one
        above ``ray.longest`` would leave the bounds, and is cut back to it.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method step(self, ray)")

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def _fraction(name: str, value: float) -> None:
    if positive(name, value) >= 1:
        raise ValueError(f"{name} must be below 1, got {value:g}")


def _decreases(ray: Ray, step: float, decrease: float) -> bool:
    value = ray.value(step)
    return math.isfinite(value) and value - ray.value(0) <= decrease * step * ray.slope(0)


@dataclass(frozen=True)
class Armijo(StepRule):
    """Shorten the step by ``shrink`` until it gives ``decrease`` (μ) of what the slope promises."""

    decrease: float = 1e-4
    shrink: float = 0.5

    def __post_init__(self) -> None:
        _fraction("decrease", self.decrease)
        _fraction("shrink", self.shrink)

    def step(self, ray: Ray) -> float | None:
        step = 1.0
        while step >= max(ray.shortest, 1e-60):
            if _decreases(ray, step, self.decrease):
                return step
            step *= self.shrink
        return None


@dataclass(frozen=True)
class Wolfe(StepRule):
    """Find a step that meets the Armijo rule and flattens the slope to ``curvature`` (ρ) times.

    A step that is too short grows. One that ends on a bound needs the Armijo rule only.
    """

    decrease: float = 1e-4
    curvature: float = 0.9

    def __post_init__(self) -> None:
        _fraction("decrease", self.decrease)
        _fraction("curvature", self.curvature)
        if self.curvature <= self.decrease:
            raise ValueError(
                f"curvature ({self.curvature:g}) must exceed decrease ({self.decrease:g})"
            )

    def step(self, ray: Ray) -> float | None:
        low, low_value, low_slope = 0.0, ray.value(0), ray.slope(0)
        high = high_value = math.inf
        step = 1.0
        for _ in range(_TRIALS):
            if not _decreases(ray, step, self.decrease):
                high, high_value = step, ray.value(step)
            elif (now := ray.slope(step)) >= self.curvature * ray.slope(0) or step >= ray.longest:
                return step
            else:
                low, low_value, low_slope = step, ray.value(step), now
            width = high - low
            if width < ray.shortest:
                return None
            if math.isinf(high):
                step = min(4 * step, ray.longest)
                continue
            # The minimum of the parabola through both ends, kept well inside the bracket.
            bend = high_value - low_value - low_slope * width
            guess = -low_slope * width / (2 * bend) if 0 < bend < math.inf else 0.1
            step = low + width * min(max(guess, 0.1 if low else 0.01), 0.7)
        return None
