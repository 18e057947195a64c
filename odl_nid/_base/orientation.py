"""The one conversion between ODL's (x, y, z) order and images as viewers show them."""

import numpy as np

from odl_nid._base.layout import Element, to_numpy
from odl_nid._base.transpose import last_axis_first, transposed
from odl_nid._base.validate import Array

_LARGE = 1 << 22  # Cells from which NumPy's own transpose is slow.


def to_image(x: Element) -> Array:
    """Return values in ODL's (x, y) or (x, y, z) order as viewers show them.

    The result is (row, column) or (slice, row, column), with x to the right and row 0 on top.
    """
    values = to_numpy(x)
    if values.ndim not in (2, 3):
        raise ValueError(f"an image has 2 or 3 dimensions, got shape {values.shape}")
    if values.ndim == 3 and values.dtype == np.float32 and values.size > _LARGE:
        return transposed(last_axis_first(values[:, ::-1].copy()))
    return np.ascontiguousarray(values.T[..., ::-1, :])
