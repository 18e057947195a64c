"""Lower and upper bounds on the iterate."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from odl_nid._base.jit import kernel
from odl_nid._base.layout import Layout, to_numpy
from odl_nid._base.validate import Array

_REACHES = (1.0, 4.0, 64.0, 1e5)


def _at(bound: Any, k: int) -> Any:
    """Return a bound at one cell. A bound that is one number then costs no memory traffic."""
    return bound[k] if np.ndim(bound) else bound


@overload(_at)
def _compile_at(bound: Any, k: int) -> Any:
    def from_array(bound: Any, k: int) -> Any:
        return bound[k]

    def from_number(bound: Any, k: int) -> Any:
        return bound

    return from_array if isinstance(bound, types.Array) else from_number


@kernel
def _free_part(x: Array, low: Any, high: Any, gradient: Array, values: Array) -> Array:
    out = np.empty_like(values)
    for k in range(len(x)):
        held = ((x[k] <= _at(low, k)) & (gradient[k] >= 0)) | (
            (x[k] >= _at(high, k)) & (gradient[k] <= 0)
        )
        out[k] = values.dtype.type(0) if held else values[k]
    return out


@kernel
def _confine(x: Array, low: Any, high: Any, way: Array, reach: float) -> bool:
    """Cut ``way`` back to the bounds. Tell whether ``reach`` times the step would cross one."""
    blocked = np.int32(0)
    for k in range(len(x)):
        down, up, step = _at(low, k) - x[k], _at(high, k) - x[k], way[k]
        step = down if step < down else step
        step = up if step > up else step
        way[k] = step
        blocked |= np.int32((reach * step < down) | (reach * step > up))
    return blocked != 0


@kernel
def _clip(x: Array, low: Any, high: Any) -> None:
    for k in range(len(x)):
        value = _at(low, k) if x[k] < _at(low, k) else x[k]
        x[k] = _at(high, k) if value > _at(high, k) else value


def read_bounds(bounds: Any, layout: Layout) -> tuple[Array, Array]:
    """Return (lower, upper) as flat arrays, from a pair of numbers, images or None."""
    if bounds is None:
        bounds = None, None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), such as (0, None); got {bounds!r}")
    low, high = (
        np.full(layout.size, default if given is None else given, layout.dtype)
        if given is None or to_numpy(given).ndim == 0
        else layout.read("a bound", given)
        for given, default in zip(bounds, (-math.inf, math.inf))
    )
    if not np.all(low <= high):
        raise ValueError("the lower bound must not exceed the upper bound, and neither may be NaN")
    return low, high


class Box:
    """What a solver needs of its bounds. Without bounds, every method does nothing."""

    def __init__(self, bounds: Any, layout: Layout) -> None:
        low, high = read_bounds(bounds, layout)
        self.limits: tuple[Any, Any] | None = None
        if np.isfinite(low).any() or np.isfinite(high).any():
            even = (low == low[0]).all() and (high == high[0]).all()
            self.limits = (low[0], high[0]) if even else (low, high)

    def clip(self, x: Array) -> None:
        if self.limits:
            _clip(x, *self.limits)

    def free_part(self, x: Array, gradient: Array, values: Array) -> Array:
        """Return ``values``, with zeros where the gradient presses ``x`` against a bound."""
        return _free_part(x, *self.limits, gradient, values) if self.limits else values

    def confine(self, x: Array, way: Array) -> float:
        """Cut ``way`` so that x + way is feasible. Return a multiple of it that still is."""
        if not self.limits:
            return math.inf
        for reach, further in pairwise(_REACHES):
            if _confine(x, *self.limits, way, x.dtype.type(further)):
                return reach
        return _REACHES[-1]
