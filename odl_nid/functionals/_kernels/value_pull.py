"""A pull on each cell that depends on its own value, linearly between evenly spaced knots."""

from typing import Any

import numpy as np

from odl_nid._base.jit import kernel
from odl_nid._base.validate import Array


@kernel
def _place(value: Any, low: Any, rate: Any, last: int) -> tuple[Any, Any]:
    """Return the knot below a value, and how far beyond that it lies, in steps between knots."""
    place = np.minimum(np.maximum((value - low) * rate, np.float32(0)), np.float32(last))
    knot = max(min(np.int32(place), np.int32(last - 1)), np.int32(0))  # Also for NaN.
    return knot, place - np.float32(knot)


@kernel
def subtract_pull(x: Array, pulls: Array, low: float, high: float, out: Array) -> None:
    """The knots reach from ``low`` to ``high``, and beyond them the pull stays as it is."""
    last = len(pulls) - 1
    start, rate = np.float32(low), np.float32(last / (high - low))
    for i in range(len(x)):
        knot, share = _place(x[i], start, rate, last)
        out[i] -= pulls[knot] + share * (pulls[knot + 1] - pulls[knot])


@kernel
def pull_backward(
    x: Array, slope: Array, pulls: Array, low: float, high: float, by_x: Array
) -> Array:
    """Differentiate −⟨slope, pull⟩. Add to ``by_x``, and return the result for the knots."""
    last, by_pulls = len(pulls) - 1, np.zeros(len(pulls))
    start, rate = np.float32(low), np.float32(last / (high - low))
    for i in range(len(x)):
        knot, share = _place(x[i], start, rate, last)
        by_pulls[knot] -= (1 - share) * slope[i]
        by_pulls[knot + 1] -= share * slope[i]
        if low < x[i] < high:
            by_x[i] -= slope[i] * rate * (pulls[knot + 1] - pulls[knot])
    return by_pulls
