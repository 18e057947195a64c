"""Step rules. Each returns the accepted multiple of the proposed step with its point, or None."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

from odl_nid._base.validate import positive

_TRIALS = 60
Found = tuple[float, Any] | None


class Line(Protocol):
    """An objective along a ray. Its points, ``origin`` among them, have a ``value``."""

    origin: Any

    def at(self, step: float) -> Any: ...

    def slope(self, point: Any) -> float: ...


def _fraction(name: str, value: float) -> None:
    if positive(name, value) >= 1:
        raise ValueError(f"{name} must be below 1, got {value:g}")


def _decreases(line: Line, point: Any, promised: float) -> bool:
    return math.isfinite(point.value) and point.value - line.origin.value <= promised


@dataclass(frozen=True)
class Armijo:
    """Shorten the step by ``shrink`` until it gives ``decrease`` (μ) of what the slope promises."""

    decrease: float
    shrink: float

    def __post_init__(self) -> None:
        _fraction("decrease", self.decrease)
        _fraction("shrink", self.shrink)

    def __call__(self, line: Line, slope: float, shortest: float, longest: float) -> Found:
        step = 1.0
        while step >= max(shortest, 1e-60):
            point = line.at(step)
            if _decreases(line, point, self.decrease * step * slope):
                return step, point
            step *= self.shrink
        return None


@dataclass(frozen=True)
class Wolfe:
    """Find a step that meets the Armijo rule and flattens the slope to ``curvature`` (ρ) times.

    A step that is too short grows. One that ends on a bound needs the Armijo rule only.
    """

    decrease: float
    curvature: float

    def __post_init__(self) -> None:
        _fraction("decrease", self.decrease)
        _fraction("curvature", self.curvature)
        if self.curvature <= self.decrease:
            raise ValueError(
                f"curvature ({self.curvature:g}) must exceed decrease ({self.decrease:g})"
            )

    def __call__(self, line: Line, slope: float, shortest: float, longest: float) -> Found:
        low, low_value, low_slope = 0.0, line.origin.value, slope
        high = high_value = math.inf
        step = 1.0
        for _ in range(_TRIALS):
            point = line.at(step)
            if not _decreases(line, point, self.decrease * step * slope):
                high, high_value = step, point.value
            elif (now := line.slope(point)) >= self.curvature * slope or step >= longest:
                return step, point
            else:
                low, low_value, low_slope = step, point.value, now
            del point  # Its arrays go before the next trial's are made.
            width = high - low
            if width < shortest:
                return None
            if math.isinf(high):
                step = min(4 * step, longest)
                continue
            # The minimum of the parabola through both ends, kept well inside the bracket.
            bend = high_value - low_value - low_slope * width
            guess = -low_slope * width / (2 * bend) if 0 < bend < math.inf else 0.1
            step = low + width * min(max(guess, 0.1 if low else 0.01), 0.7)
        return None
