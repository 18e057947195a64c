"""Named numbers and arrays as one vector that a search can move within a box."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from odl.functionals import Functional

from odl_nid._base.layout import Space
from odl_nid._base.validate import Array

Build = Callable[..., Functional]
Ranges = Mapping[str, tuple[float | None, float | None]]

_STEPS_IN_RANGE = 8


class _Parameter(NamedTuple):
    """It moves from its start in octaves, or else by multiples of ``step``."""

    start: Array
    low: float
    high: float
    step: float | None

    @staticmethod
    def read(name: str, given: Any, ends: Any) -> "_Parameter":
        start = np.asarray(given)
        if start.dtype.kind not in "iuf" or not start.size or not np.isfinite(start).all():
            raise ValueError(f"the start of {name} must be finite real numbers, got {given!r}")
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise ValueError(f"the range of {name} must be a pair (low, high), got {ends!r}")
        low = -math.inf if ends[0] is None else float(ends[0])
        high = math.inf if ends[1] is None else float(ends[1])
        if not (low <= start.min() and start.max() <= high and low < high):
            raise ValueError(f"the start of {name}, {given!r}, must lie within its range {ends!r}")
        step = None
        if low <= 0 and math.isfinite(high - low):
            step = (high - low) / _STEPS_IN_RANGE
        elif start.min() < 0 or not start.any():
            step = float(np.abs(start).max() or 1) / 4
        return _Parameter(start.astype(float), low, high, step)

    def at(self, moves: Array) -> Any:
        moves = moves.reshape(self.start.shape)
        value = self.start * 2.0**moves if self.step is None else self.start + moves * self.step
        value = np.clip(value, self.low, self.high)
        return value if self.start.ndim else float(value)

    def moves_to(self, value: float) -> Array:
        if self.step is not None:
            return np.ravel((value - self.start) / self.step)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.start > 0, np.log2(max(value, 0) / self.start), 0).ravel()


class Parameters:
    """Zero is the start. A positive value moves in octaves, and a zero among them stays zero.

    A value whose finite range reaches zero moves in eighths of that range. Any other with a
    negative entry, or with only zeros, moves in quarters of its largest entry, or of 1.
    """

    def __init__(
        self, build: Build, start: Mapping[str, Any], space: Space, ranges: Ranges | None = None
    ) -> None:
        if isinstance(build, Functional) or not callable(build):
            raise TypeError(
                f"build must be a function from the parameters to a Functional, got {build!r}"
            )
        if not isinstance(start, Mapping) or not start:
            raise TypeError(f"start must name the parameters, as in {{'weight': 1}}; got {start!r}")
        ranges = ranges or {}
        if unknown := [name for name in ranges if name not in start]:
            raise ValueError(f"ranges names {unknown[0]!r}, which has no start")
        self._build, self._space = build, space
        self._each = {
            name: _Parameter.read(name, value, ranges.get(name, (None, None)))
            for name, value in start.items()
        }
        self.count = len(self.names())
        #: The least and the greatest point.
        self.box = (
            np.concatenate([each.moves_to(each.low) for each in self._each.values()]),
            np.concatenate([each.moves_to(each.high) for each in self._each.values()]),
        )

    def at(self, point: Array) -> dict[str, Any]:
        ends = np.cumsum([each.start.size for each in self._each.values()])
        parts = zip(self._each.items(), np.split(point, ends[:-1]))
        return {name: each.at(moves) for (name, each), moves in parts}

    def names(self) -> list[str]:
        """Return the name of each entry of the vector."""
        return [name for name, each in self._each.items() for _ in range(each.start.size)]

    def functional(self, point: Array) -> Functional:
        functional = self._build(**self.at(point))
        if not isinstance(functional, Functional):
            raise TypeError(f"build must return an ODL Functional, got {functional!r}")
        if functional.domain != self._space:
            raise ValueError(
                f"build gives a functional on {functional.domain!r}, but the images are in "
                f"{self._space!r}"
            )
        return functional
