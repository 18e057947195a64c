"""Checks of arguments, with errors that name the argument and its value."""

import math
import operator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def finite(name: str, value: Any) -> float:
    """Return ``value`` as a finite float."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {number}")
    return number


def positive(name: str, value: Any) -> float:
    """Return ``value`` as a finite float above zero."""
    if (number := finite(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, got {number:g}")
    return number


def nonnegative(name: str, value: Any) -> float:
    """Return ``value`` as a finite float of zero or more."""
    if (number := finite(name, value)) < 0:
        raise ValueError(f"{name} must not be negative, got {number:g}")
    return number


def whole(name: str, value: Any, least: int) -> int:
    """Return ``value`` as an integer of at least ``least``."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}")
    return number


def one_of(name: str, value: Any, options: Any) -> None:
    """Refuse a ``value`` that is not among ``options``."""
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(str, options))}; got {value!r}")


def distinct_levels(levels: Any) -> Array:
    """Return material values sorted, refusing fewer than two different ones."""
    values = np.unique([finite("each of levels", level) for level in np.ravel(levels)])
    if values.size < 2:
        raise ValueError(f"levels must hold at least two different values, got {values.tolist()}")
    return values
