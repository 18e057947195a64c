"""Medians of many columns at once."""

import numpy as np
from scipy import ndimage

from odl_nid._base.transpose import transposed
from odl_nid._base.validate import Array


def sorted_columns(values: Array) -> Array:
    """Return each column sorted, as a row. That is several times quicker than NumPy's medians."""
    rows = transposed(values)
    rows.sort()
    return rows


def column_medians(values: Array) -> Array:
    """Return the medians along the first axis."""
    rows, count = sorted_columns(values.reshape(len(values), -1)), len(values)
    return ((rows[:, (count - 1) // 2] + rows[:, count // 2]) / 2).reshape(values.shape[1:])


def running_medians(values: Array, width: int) -> Array:
    """Return the medians of ``width`` neighbours along the second axis, whose ends are repeated.

    SciPy is several times quicker on one long line than along an axis.
    """
    lines, half = np.moveaxis(values, 1, -1), width // 2
    padded = np.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(half, half)], "edge")
    medians = ndimage.median_filter(padded.ravel(), width).reshape(padded.shape)
    return np.moveaxis(medians[..., half : half + lines.shape[-1]], -1, 1)
