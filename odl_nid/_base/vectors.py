"""Sums and updates of flat arrays, on all threads where they are long enough to gain."""

from collections.abc import Callable
from typing import Any

import numpy as np

from odl_nid._base.jit import kernel
from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.validate import Array


def in_parts(function: Callable[..., Any], first: Array, *others: Any) -> list[Any]:
    """Call a kernel on matching parts of flat arrays. Other arguments are passed on whole."""
    if (threads := threads_for(len(first))) == 1:
        return [function(first, *others)]

    def run(span: tuple[int, int]) -> Any:
        part = slice(*span)
        return function(*(a[part] if isinstance(a, np.ndarray) else a for a in (first, *others)))

    return parallel(run, spans(len(first), threads))


@kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(first.size):
        total += np.float64(first[k]) * np.float64(second[k])
    return total


def dot(first: Array, second: Array) -> float:
    """Sum of products in float64. BLAS would start threads of its own and sum in float32."""
    return sum(in_parts(_dot, first, second))


@kernel
def add_up(values: Array) -> float:
    """Sum in float64."""
    total = 0.0
    for k in range(values.size):
        total += values[k]
    return total


@kernel
def _add_multiple(out: Array, factor: float, values: Array) -> None:
    scale = out.dtype.type(factor)
    for k in range(len(out)):
        out[k] += scale * values[k]


def add_multiple(out: Array, factor: float, values: Array) -> None:
    """Add factor·values to ``out``."""
    in_parts(_add_multiple, out, factor, values)


@kernel
def _move(out: Array, start: Array, step: float, way: Array) -> None:
    factor = start.dtype.type(step)
    for k in range(len(out)):
        out[k] = start[k] + factor * way[k]


def moved(start: Array, step: float, way: Array) -> Array:
    """Return start + step·way, in the type of ``start``."""
    out = np.empty_like(start)
    in_parts(_move, out, start, step, way)
    return out
