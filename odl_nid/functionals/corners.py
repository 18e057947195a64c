"""The kernel of guided TV: gradients at the corners where 2, 4 or 8 cells meet.

A Walsh-Hadamard transform of the cells around a corner gives their mean, one difference per axis,
and what is left (twist). Arrays are laid out as in stencil.py. ``bits`` gives each axis its bit in
the index of a cell around the corner, or 0 for an axis of length 1.
"""

import numpy as np

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.validate import Array

# Twist is charged only enough to rule out a checkerboard. More would blur slanted edges.
_TWIST = 0.5


@kernel
def _hadamard(block: Array) -> None:
    """Transform the rows in place. The transform is its own transpose."""
    gap = 1
    while gap < len(block):
        for m in range(len(block)):
            if not m & gap:
                low, high = block[m], block[m + gap]
                for k in range(len(low)):
                    low[k], high[k] = low[k] + high[k], low[k] - high[k]
        gap *= 2


@kernel
def _add(out: Array, values: Array) -> None:
    for k in range(len(out)):
        out[k] += values[k]


@kernel
def _add_product(out: Array, factor: float, first: Array, second: Array) -> None:
    for k in range(len(out)):
        out[k] += factor * first[k] * second[k]


@kernel
def guided_rows(
    x: Array, metric: Array, bits: Array, rates: Array, epsilon: float, weight: float,
    start: int, stop: int, gradient: Array, stiffness: Array,
) -> float:  # fmt: skip
    """Add the gradient and stiffness of some rows. Return their sum of √(ε + s²) − √ε.

    ``metric[i, j]`` holds the lines a², b² and m_0, m_1, …, with s² = b²·|∇|² − (m·∇)² + a²·twist².
    ``rates`` turns each row of the transform into a derivative.
    """
    x, metric, gradient, stiffness = (
        borrowed(x),
        borrowed(metric),
        borrowed(gradient),
        borrowed(stiffness),
    )
    real = x.dtype.type
    channels, count, n = len(x), len(rates), metric.shape[3]
    blocks = np.empty((channels, count, n), x.dtype)
    flows = np.empty((channels, count, n), x.dtype)
    normal, s2, stiff = np.empty(n, x.dtype), np.empty(n, x.dtype), np.empty(n, x.dtype)
    root, rate2, total = real(np.sqrt(epsilon)), real(np.sum(rates[1:] ** 2) / 2), 0.0
    for i in range(max(start - 1, 0), min(stop, len(metric))):
        for j in range(metric.shape[1]):
            across, along = metric[i, j, 0], metric[i, j, 1]
            s2[:] = 0
            for c in range(channels):
                block, flow = blocks[c], flows[c]
                for m in range(count):
                    line = x[
                        c, i + (m & bits[0] > 0), j + (m & bits[1] > 0), int(m & bits[2] > 0) :
                    ]
                    target = block[m]
                    for k in range(n):
                        target[k] = line[k]
                _hadamard(block)
                normal[:], flow[:] = 0, 0
                for axis in range(metric.shape[2] - 2):
                    _add_product(normal, rates[1 << axis], metric[i, j, 2 + axis], block[1 << axis])
                axis = 0
                for m in range(1, count):
                    if m & (m - 1):
                        _add_product(flow[m], real(_TWIST) * rates[m] ** 2, across, block[m])
                    else:
                        _add_product(flow[m], rates[m] ** 2, along, block[m])
                        _add_product(flow[m], -rates[m], metric[i, j, 2 + axis], normal)
                        axis += 1
                    _add_product(s2, real(1), flow[m], block[m])
            subtotal = 0.0
            for k in range(n):
                size = s2[k] if s2[k] > 0 else real(0)
                length = np.sqrt(real(epsilon) + size)
                subtotal += size / (length + root)
                s2[k] = real(weight) / length
                stiff[k] = s2[k] * rate2 * (across[k] + along[k])
            total += subtotal if i >= start else 0.0
            for c in range(channels):
                flow = flows[c]
                for m in range(1, count):
                    line = flow[m]
                    for k in range(n):
                        line[k] *= s2[k]
                _hadamard(flow)
                for m in range(count):
                    row, column, first = (
                        i + (m & bits[0] > 0),
                        j + (m & bits[1] > 0),
                        int(m & bits[2] > 0),
                    )
                    if start <= row < stop:
                        _add(gradient[c, row, column, first : first + n], flow[m])
                        _add(stiffness[c, row, column, first : first + n], stiff)
    return total
