"""Kernels for squared gradient magnitudes, and for the divergence that is their exact adjoint.

Images are (channels, n0, n1, n2), with axes of length 1 standing in for missing dimensions. A
stencil is a row of signs, one per axis: +1 for the forward difference and −1 for the backward one.
``factors`` holds 1/h² per axis. At a border, a cell stands in for its missing neighbour.
"""

import numpy as np

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.validate import Array


@kernel
def _pad(line: Array, padded: Array) -> None:
    """Copy a line and repeat its ends, so that loops over its neighbours need no special cases."""
    for k in range(len(line)):
        padded[k + 1] = line[k]
    padded[0], padded[-1] = line[0], line[-1]


@kernel
def squared_magnitudes(x: Array, signs: Array, factors: Array, start: int, out: Array) -> None:
    """Fill ``out`` (rows, n1, stencils, n2) for the rows from ``start``."""
    x, out = borrowed(x), borrowed(out)
    channels, n0, n1, n2 = x.shape
    f0, f1, f2 = factors[0], factors[1], factors[2]
    padded = np.empty(n2 + 2, x.dtype)
    for row in range(len(out)):
        i = start + row
        for j in range(n1):
            for c in range(channels):
                line = x[c, i, j]
                _pad(line, padded)
                for s in range(len(signs)):
                    p = x[c, min(max(i + signs[s, 0], 0), n0 - 1), j]
                    q = x[c, i, min(max(j + signs[s, 1], 0), n1 - 1)]
                    r, target = padded[1 + signs[s, 2] :], out[row, j, s]
                    for k in range(n2):
                        a, b, d = p[k] - line[k], q[k] - line[k], r[k] - line[k]
                        square = f0 * a * a + f1 * b * b + f2 * d * d
                        target[k] = target[k] + square if c else square


@kernel
def _conduct(slopes: Array, signs: Array, axis: int, low: int, high: int, out: Array) -> None:
    """Give each face between two lines the sum of the φ whose stencil crosses it.

    ``low`` and ``high`` are the lines' places in ``slopes``.
    """
    n, count = len(out), len(signs)
    for s in range(0, count, 2):
        t = min(s + 1, count - 1)
        first = slopes[(low if signs[s, axis] > 0 else high) + s * n :]
        second = slopes[(low if signs[t, axis] > 0 else high) + t * n :]
        for k in range(n):
            pair = first[k] + second[k] if t > s else first[k]
            out[k] = out[k] + pair if s else pair


@kernel
def outflow(
    x: Array, slopes: Array, signs: Array, factors: Array, start: int, stop: int, out: Array,
    stiffness: Array,
) -> None:  # fmt: skip
    """Fill some rows of ``out`` with Σ over stencils of ∇*(φ∇x).

    ``slopes`` holds φ as a flat (n0, n1, stencils, n2), and one spare item. A cell's ``stiffness``
    is the sum of the conductances of its faces. It is left out if that array is empty.
    """
    x, slopes, out, stiffness = borrowed(x), borrowed(slopes), borrowed(out), borrowed(stiffness)
    channels, n0, n1, n2 = x.shape
    f0, f1, f2 = factors[0], factors[1], factors[2]
    padded, along = np.empty(n2 + 2, x.dtype), np.zeros(n2 + 1, x.dtype)
    # Each face is worked out once: those ahead of one line are those behind the next.
    faces0, faces1 = np.zeros((2, n1, n2), x.dtype), np.zeros((3, n2), x.dtype)
    step1 = len(signs) * n2
    step0 = n1 * step1
    for i in range(max(start - 1, 0), stop):
        for j in range(n1):
            at = i * step0 + j * step1
            behind0, ahead0 = faces0[1 - i % 2, j], faces0[i % 2, j]
            if i + 1 < n0:
                _conduct(slopes, signs, 0, at, at + step0, ahead0)
            else:
                ahead0[:] = 0
            if i < start:
                continue
            behind1, ahead1 = faces1[1 - j % 2 if j else 2], faces1[j % 2 if j + 1 < n1 else 2]
            if j + 1 < n1:
                _conduct(slopes, signs, 1, at, at + step1, ahead1)
            _conduct(slopes, signs, 2, at, at + 1, along[1:])
            along[-1] = 0
            for c in range(channels):
                line, flow = x[c, i, j], out[c, i, j]
                _pad(line, padded)
                u, v = x[c, max(i - 1, 0), j], x[c, min(i + 1, n0 - 1), j]
                for k in range(n2):
                    flow[k] = f0 * (
                        behind0[k] * (line[k] - u[k]) + ahead0[k] * (line[k] - v[k])
                    ) + f2 * (
                        along[k] * (line[k] - padded[k]) + along[k + 1] * (line[k] - padded[k + 2])
                    )
                u, v = x[c, i, max(j - 1, 0)], x[c, i, min(j + 1, n1 - 1)]
                for k in range(n2 if n1 > 1 else 0):
                    flow[k] += f1 * (behind1[k] * (line[k] - u[k]) + ahead1[k] * (line[k] - v[k]))
            for c in range(len(stiffness)):
                stiff = stiffness[c, i, j]
                for k in range(n2):
                    stiff[k] = (
                        f0 * (abs(behind0[k]) + abs(ahead0[k]))
                        + f1 * (abs(behind1[k]) + abs(ahead1[k]))
                        + f2 * (abs(along[k]) + abs(along[k + 1]))
                    )
