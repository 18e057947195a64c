"""Kernels for squared gradient magnitudes, and for the divergence that is their exact adjoint.

Images are (channels, n0, n1, n2), with axes of length 1 standing in for missing dimensions. A
stencil is a row of signs, one per axis: +1 for the forward difference and −1 for the backward one.
``factors`` holds 1/h² per axis.
"""

import numpy as np

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.validate import Array


@kernel
def _add_squares(out: Array, first: Array, second: Array, factor: float) -> None:
    for k in range(len(out)):
        out[k] += factor * (first[k] - second[k]) ** 2


@kernel
def squared_magnitudes(x: Array, signs: Array, factors: Array, start: int, out: Array) -> None:
    """Fill ``out`` (rows, n1, stencils, n2) for the rows from ``start``."""
    x, out = borrowed(x), borrowed(out)
    channels, n0, n1, n2 = x.shape
    for row in range(len(out)):
        i = start + row
        for j in range(n1):
            for s in range(len(signs)):
                target = out[row, j, s]
                target[:] = 0
                beside_i, beside_j = i + signs[s, 0], j + signs[s, 1]
                for c in range(channels):
                    line = x[c, i, j]
                    if 0 <= beside_i < n0:
                        _add_squares(target, x[c, beside_i, j], line, factors[0])
                    if 0 <= beside_j < n1:
                        _add_squares(target, x[c, i, beside_j], line, factors[1])
                    along = target[:-1] if signs[s, 2] > 0 else target[1:]
                    _add_squares(along, line[1:], line[:-1], factors[2])


@kernel
def add(out: Array, values: Array) -> None:
    for k in range(len(out)):
        out[k] += values[k]


@kernel
def _add_flow(
    out: Array, stiffness: Array, conductance: Array, here: Array, there: Array, factor: float
) -> None:
    for k in range(len(out)):
        out[k] += factor * conductance[k] * (here[k] - there[k])
        stiffness[k] += factor * abs(conductance[k])


@kernel
def add_outflow(
    x: Array,
    slopes: Array,
    signs: Array,
    factors: Array,
    start: int,
    stop: int,
    out: Array,
    stiffness: Array,
) -> None:
    """Add Σ over stencils of ∇*(φ∇x) to some rows of ``out``. ``slopes`` is (n0, n1, stencils, n2).

    The conductance of the face between two cells is the sum of the φ whose stencil crosses it.
    A cell's ``stiffness`` gains the conductances of its faces.
    """
    x, slopes, out, stiffness = borrowed(x), borrowed(slopes), borrowed(out), borrowed(stiffness)
    channels, n0, n1, n2 = x.shape
    conductance = np.empty(n2, x.dtype)
    for i in range(start, stop):
        for j in range(n1):
            for axis, way in ((0, -1), (0, 1), (1, -1), (1, 1)):
                p, q = (i + way, j) if axis == 0 else (i, j + way)
                if 0 <= p < n0 and 0 <= q < n1:
                    conductance[:] = 0
                    for s in range(len(signs)):
                        add(
                            conductance,
                            slopes[i, j, s] if signs[s, axis] == way else slopes[p, q, s],
                        )
                    for c in range(channels):
                        _add_flow(
                            out[c, i, j],
                            stiffness[c, i, j],
                            conductance,
                            x[c, i, j],
                            x[c, p, q],
                            factors[axis],
                        )
            conductance[:] = 0
            for s in range(len(signs)):
                line = slopes[i, j, s]
                add(conductance[:-1], line[:-1] if signs[s, 2] > 0 else line[1:])
            for c in range(channels):
                line, target, stiff = x[c, i, j], out[c, i, j], stiffness[c, i, j]
                _add_flow(target[:-1], stiff[:-1], conductance, line[:-1], line[1:], factors[2])
                _add_flow(target[1:], stiff[1:], conductance, line[1:], line[:-1], factors[2])
