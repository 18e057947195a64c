"""Gaussian smoothing on all threads. It gives what SciPy's does, several times as fast."""

import math
from typing import Any

import numpy as np

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.validate import Array


@kernel
def _add_pair(out: Array, tap: float, first: Array, second: Array) -> None:
    for k in range(len(out)):
        out[k] += tap * (first[k] + second[k])


@kernel
def _across_lines(x: Array, taps: Array, sources: Array, out: Array, start: int, stop: int) -> None:
    x, out, radius = borrowed(x), borrowed(out), len(taps) - 1
    for line in range(start, stop):
        plane, i = divmod(line, x.shape[1])
        target, middle = out[plane, i], i + radius
        target[:] = 0
        for t in range(len(taps)):
            _add_pair(target, taps[t], x[plane, sources[middle - t]], x[plane, sources[middle + t]])


@kernel
def _along_lines(x: Array, taps: Array, sources: Array, out: Array, start: int, stop: int) -> None:
    x, out, radius, count = borrowed(x), borrowed(out), len(taps) - 1, x.shape[1]
    room = np.empty(len(sources), x.dtype)
    padded = borrowed(room)
    for line in range(start, stop):
        source, target, inner = x[line], out[line], padded[radius:]
        for k in range(count):
            inner[k] = source[k]
        for k in range(radius):
            padded[k], inner[count + k] = source[sources[k]], source[sources[radius + count + k]]
        target[:] = 0
        for t in range(len(taps)):
            _add_pair(target, taps[t], padded[radius - t :], padded[radius + t :])
    room[0] = 0  # Keeps the borrowed memory alive up to here.


def gaussian(x: Array, sigmas: Any, mode: Any = "symmetric", truncate: float = 4.0) -> Array:
    """Smooth the trailing axes by ``sigmas`` cells. ``mode`` continues the borders, as np.pad's."""
    x = np.require(x, requirements=["C", "W"])
    for axis, sigma in enumerate(sigmas, x.ndim - len(sigmas)):
        if radius := int(truncate * sigma + 0.5):
            x = _smooth_axis(x, axis, np.exp(-0.5 * (np.arange(radius + 1) / sigma) ** 2), mode)
    return x


def _smooth_axis(x: Array, axis: int, taps: Array, mode: Any) -> Array:
    taps[0] /= 2  # The middle tap is applied as a pair too.
    taps = (taps / (2 * taps.sum())).astype(x.dtype)
    count, inner, out = x.shape[axis], math.prod(x.shape[axis + 1 :]), np.empty_like(x)
    sources = np.pad(np.arange(count), len(taps) - 1, mode)
    apply, shape = (_along_lines, (count,)) if inner == 1 else (_across_lines, (count, inner))
    arguments = x.reshape(-1, *shape), taps, sources, out.reshape(-1, *shape)
    lines = spans(x.size // shape[-1], threads_for(x.size * len(taps) // 2))
    parallel(lambda span: apply(*arguments, *span), lines)
    return out
