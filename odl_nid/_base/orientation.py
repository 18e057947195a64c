"""The one conversion between ODL's (x, y, z) order and images as viewers show them."""

import numpy as np

from odl_nid._base.jit import kernel
from odl_nid._base.layout import Element, to_numpy
from odl_nid._base.simd import LANES
from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.transpose import turn_block
from odl_nid._base.validate import Array

_STRIP = 16  # Rows whose cache lines are filled together.


@kernel
def _turn(values: Array, out: Array, start: int, stop: int) -> None:
    columns, rows, slices = values.shape
    for top in range(start, stop, _STRIP):
        for left in range(0, columns, 2 * LANES):
            for y in range(top, min(top + _STRIP, stop)):
                for first in range(0, slices, LANES):
                    z = min(first, slices - LANES)  # The last block may overlap the one before it.
                    for x in (min(left, columns - LANES), min(left + LANES, columns - LANES)):
                        at, to = (
                            (x * rows + y) * slices + z,
                            (z * rows + rows - 1 - y) * columns + x,
                        )
                        turn_block(values, at, rows * slices, out, to, rows * columns)


def to_image(x: Element) -> Array:
    """Return values in ODL's (x, y) or (x, y, z) order as viewers show them.

    The result is (row, column) or (slice, row, column), with x to the right and row 0 on top.
    """
    values = to_numpy(x)
    if values.ndim not in (2, 3):
        raise ValueError(f"an image has 2 or 3 dimensions, got shape {values.shape}")
    if values.ndim == 3 and values.dtype == np.float32 and min(values.shape[::2]) >= LANES:
        values = np.require(values, requirements=["C", "W"])
        out = np.empty(values.shape[::-1], np.float32)
        parallel(lambda span: _turn(values, out, *span), spans(len(out[0]), threads_for(out.size)))
        return out
    return np.ascontiguousarray(values.T[..., ::-1, :])
