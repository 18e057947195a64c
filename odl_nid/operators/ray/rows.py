"""From the slices of a volume to the level detector rows that see them."""

from typing import Any

import numpy as np
from scipy import sparse

from odl_nid._base.validate import Array
from odl_nid.operators.ray.halves import TOLERANCE


def rows_from_slices(heights: Array, slices: int, dtype: Any) -> Any:
    """Return the matrix that takes slices to detector rows, or None if it is the identity.

    ``heights`` (rows, rays per row) is in cells. A ray between two slices sees half of each.
    """
    hit = np.floor(heights[..., None] + [-TOLERANCE, TOLERANCE]).reshape(len(heights), -1)
    row, k = np.nonzero((hit >= 0) & (hit < slices))
    if len(heights) == slices and (hit == np.arange(slices)[:, None]).all():
        return None
    shares = np.full(len(row), 1 / hit.shape[1], dtype)
    return sparse.csr_array((shares, (row, hit[row, k].astype(int))), (len(heights), slices))


def mix_last_axis(matrix: Any, values: Array) -> Array:
    mixed = (matrix @ values.reshape(-1, values.shape[-1]).T).T
    return np.ascontiguousarray(mixed).reshape(*values.shape[:-1], -1)
