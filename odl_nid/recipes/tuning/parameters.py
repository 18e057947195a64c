"""Named numbers and arrays as one vector that a search can move freely."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from odl.functionals import Functional

from odl_nid._base.layout import Space
from odl_nid._base.validate import Array

Build = Callable[..., Functional]


class Parameters:
    """Zero is the start. A positive value moves in octaves, and a zero among them stays zero.

    A value with a negative entry, or with only zeros, moves in quarters of its largest entry, or
    of 1.
    """

    def __init__(self, build: Build, start: Mapping[str, Any], space: Space) -> None:
        if isinstance(build, Functional) or not callable(build):
            raise TypeError(
                f"build must be a function from the parameters to a Functional, got {build!r}"
            )
        if not isinstance(start, Mapping) or not start:
            raise TypeError(f"start must name the parameters, as in {{'weight': 1}}; got {start!r}")
        self._build, self._space = build, space
        self._start = {name: _numbers(name, value) for name, value in start.items()}
        self.count = sum(value.size for value in self._start.values())

    def at(self, point: Array) -> dict[str, Any]:
        values, used = {}, 0
        for name, start in self._start.items():
            moves = point[used : used + start.size].reshape(start.shape)
            used += start.size
            if start.min() >= 0 and start.any():
                value = start * 2.0**moves
            else:
                value = start + moves * (np.abs(start).max() or 1) / 4
            values[name] = value if start.ndim else float(value)
        return values

    def names(self) -> list[str]:
        """Return the name of each entry of the vector."""
        return [name for name, start in self._start.items() for _ in range(start.size)]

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


def _numbers(name: str, value: Any) -> Array:
    values = np.asarray(value)
    if values.dtype.kind not in "iuf" or not values.size or not np.isfinite(values).all():
        raise ValueError(f"the start of {name} must be finite real numbers, got {value!r}")
    return values.astype(float)
