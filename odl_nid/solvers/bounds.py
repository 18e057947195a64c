"""Lower and upper bounds on the iterate."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from odl.functionals import Functional, IndicatorBox

from odl_nid._base.jit import kernel
from odl_nid._base.layout import Layout, to_numpy
from odl_nid._base.validate import Array
from odl_nid._base.vectors import in_parts
from odl_nid.solvers.expression import Argument, Leaf, leaves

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
def _is_held(value: float, low: float, high: float, slope: float) -> bool:
    return ((value <= low) & (slope >= 0)) | ((value >= high) & (slope <= 0))


@kernel
def _descent(out: Array, x: Array, low: Any, high: Any, gradient: Array) -> None:
    for k in range(len(x)):
        held = _is_held(x[k], _at(low, k), _at(high, k), gradient[k])
        out[k] = out.dtype.type(0) if held else -gradient[k]


@kernel
def _hold(values: Array, x: Array, low: Any, high: Any, gradient: Array) -> None:
    for k in range(len(x)):
        held = _is_held(x[k], _at(low, k), _at(high, k), gradient[k])
        values[k] = values.dtype.type(0) if held else values[k]


@kernel
def _confine(x: Array, low: Any, high: Any, way: Array) -> Any:
    """Cut ``way`` back to the bounds. Set bit k if ``_REACHES[k + 1]`` steps would cross one."""
    real, blocked = x.dtype.type, np.int32(0)
    for k in range(len(x)):
        down, up, step = _at(low, k) - x[k], _at(high, k) - x[k], way[k]
        step = down if step < down else step
        step = up if step > up else step
        way[k] = step
        near, far, last = (
            real(_REACHES[1]) * step,
            real(_REACHES[2]) * step,
            real(_REACHES[3]) * step,
        )
        blocked |= np.int32((near < down) | (near > up))
        blocked |= np.int32(2) * np.int32((far < down) | (far > up))
        blocked |= np.int32(4) * np.int32((last < down) | (last > up))
    return blocked


@kernel
def _clip(x: Array, low: Any, high: Any) -> None:
    for k in range(len(x)):
        value = _at(low, k) if x[k] < _at(low, k) else x[k]
        x[k] = _at(high, k) if value > _at(high, k) else value


def compact(bound: Any) -> Any:
    """Return a bound that is the same everywhere as one number."""
    return bound.flat[0] if np.all(bound == bound.flat[0]) else bound


def _for_each_part(bounds: Any, layout: Layout) -> list[Any] | None:
    """Return one part's bounds after the other, if that is how they were given."""
    count = len(layout.parts)
    if not count or not isinstance(bounds, tuple | list):
        return None

    if any(_is_pair(each) for each in bounds):
        if len(bounds) != count:
            raise ValueError(f"the space has {count} parts, but there are {len(bounds)} bounds")
        return list(bounds)
    if len(bounds) == 2 and any(isinstance(e, list) and len(e) == count for e in bounds):
        sides = [e if isinstance(e, list) else _in_parts(e, layout) for e in bounds]
        return list(zip(*sides, strict=True))
    return None


def _is_pair(given: Any) -> bool:
    """A tuple of two images is one bound on two channels, and no pair."""
    is_two = isinstance(given, tuple) and len(given) == 2
    return is_two and any(each is None or np.isscalar(each) for each in given)


def _in_parts(bound: Any, layout: Layout) -> list[Any]:
    if bound is None or np.isscalar(bound):
        return [bound] * len(layout.parts)
    pieces = layout.split(layout.read("a bound", bound))
    return [piece.reshape(part.shape) for piece, part in zip(pieces, layout.parts)]


def read_bounds(bounds: Any, layout: Layout) -> tuple[Any, Any]:
    """Return (lower, upper) from numbers, images or None. Each is a number or a flat array."""
    if each := _for_each_part(bounds, layout):
        sides = zip(*(read_bounds(given, part) for given, part in zip(each, layout.parts)))
        low, high = (
            np.concatenate([np.broadcast_to(e, part.size) for e, part in zip(side, layout.parts)])
            for side in sides
        )
        return compact(low.astype(layout.dtype)), compact(high.astype(layout.dtype))
    if bounds is None:
        bounds = None, None
    if isinstance(bounds, IndicatorBox):
        bounds = bounds.lower, bounds.upper
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), such as (0, None); got {bounds!r}")
    if layout.is_complex and any(each is not None for each in bounds):
        raise ValueError("complex values have no order, so a complex space takes no bounds")
    low, high = (
        layout.dtype.type(default if given is None else given)
        if given is None or to_numpy(given).ndim == 0
        else compact(layout.read("a bound", given))
        for given, default in zip(bounds, (-math.inf, math.inf))
    )
    if not np.all(low <= high):
        raise ValueError("the lower bound must not exceed the upper bound, and neither may be NaN")
    return low, high


def is_bound(leaf: Leaf) -> bool:
    return isinstance(leaf.functional, IndicatorBox)


def bounds_in(objective: Functional, bounds: Any, layout: Layout) -> tuple[Any, Any]:
    """Like `read_bounds`, narrowed by the indicator terms of ``objective``."""
    return narrowed(objective, *read_bounds(bounds, layout), layout)


def narrowed(objective: Functional, low: Any, high: Any, layout: Layout) -> tuple[Any, Any]:
    for box, weight, (operators, gain, shift) in filter(
        is_bound, leaves(objective, 1.0, Argument())
    ):
        if operators or weight < 0 or not np.all(gain):
            raise ValueError(f"{box!r} can only bound the image itself; use ODL's pdhg for others")
        ends = [(end + (0 if shift is None else shift)) / gain for end in read_bounds(box, layout)]
        low, high = np.maximum(low, np.minimum(*ends)), np.minimum(high, np.maximum(*ends))
    if not np.all(low <= high):
        raise ValueError("no image lies within all the bounds and indicator terms")
    return compact(np.asarray(low, layout.dtype)), compact(np.asarray(high, layout.dtype))


class Box:
    """What a solver needs of its bounds, given as `read_bounds` returns them."""

    def __init__(self, low: Any, high: Any) -> None:
        bounded = np.isfinite(low).any() or np.isfinite(high).any()
        self.limits: tuple[Any, Any] | None = (low, high) if bounded else None

    def clip(self, x: Array) -> None:
        if self.limits:
            in_parts(_clip, x, *self.limits)

    def descent(self, x: Array, gradient: Array) -> Array:
        """Return the negative gradient, with zeros where it presses ``x`` against a bound."""
        if not self.limits:
            return -gradient
        in_parts(_descent, out := np.empty_like(gradient), x, *self.limits, gradient)
        return out

    def hold(self, x: Array, gradient: Array, values: Array) -> None:
        """Set ``values`` to zero where the gradient presses ``x`` against a bound."""
        if self.limits:
            in_parts(_hold, values, x, *self.limits, gradient)

    def confine(self, x: Array, way: Array) -> float:
        """Cut ``way`` so that x + way is feasible. Return a multiple of it that still is."""
        if not self.limits:
            return math.inf
        blocked = max(in_parts(_confine, x, *self.limits, way))
        return _REACHES[len(_REACHES) - 1 - blocked.bit_count()]
