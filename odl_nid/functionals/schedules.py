"""Schedules: functions from the iteration count to a number."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from odl_nid._base.validate import finite, positive


class Schedule(ABC):
    """A schedule that can tell when it has stopped moving."""

    @abstractmethod
    def __call__(self, n: int) -> float:
        """Return the value at iteration ``n``."""

    @abstractmethod
    def _moving(self, n: int) -> bool: ...


@dataclass(frozen=True)
class Constant(Schedule):
    """Always ``value``."""

    value: float

    def __post_init__(self) -> None:
        finite("value", self.value)

    def __call__(self, n: int) -> float:
        return float(self.value)

    def _moving(self, n: int) -> bool:
        return False


@dataclass(frozen=True)
class Sigmoid(Schedule):
    """A logistic curve from ``start`` to ``end``, half way at iteration ``midpoint``.

    It counts as settled 12 times ``width`` after the midpoint, when 6e-6 of the way is left.
    """

    start: float
    end: float
    midpoint: float
    width: float

    def __post_init__(self) -> None:
        for name in ("start", "end", "midpoint"):
            finite(name, getattr(self, name))
        positive("width", self.width)

    def __call__(self, n: int) -> float:
        progress = (1 + math.tanh((n - self.midpoint) / (2 * self.width))) / 2
        low, high = sorted((self.start, self.end))
        return float(min(max(self.start * (1 - progress) + self.end * progress, low), high))

    def _moving(self, n: int) -> bool:
        return self.start != self.end and n < self.midpoint + 12 * self.width


@dataclass(frozen=True)
class Geometric(Schedule):
    """From ``start`` to ``end`` by equal factors over ``steps`` iterations, then constant."""

    start: float
    end: float
    steps: int

    def __post_init__(self) -> None:
        for name in ("start", "end", "steps"):
            positive(name, getattr(self, name))

    def __call__(self, n: int) -> float:
        if n >= self.steps:
            return float(self.end)
        return float(self.start * (self.end / self.start) ** (n / self.steps))

    def _moving(self, n: int) -> bool:
        return self.start != self.end and n < self.steps


def as_schedule(name: str, given: float | Callable[[int], float]) -> Callable[[int], float]:
    """Return a callable as it is, and a number as a constant schedule."""
    return given if callable(given) else Constant(finite(name, given))
