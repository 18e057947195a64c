"""Medians of many columns at once."""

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
