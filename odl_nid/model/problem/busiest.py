"""The part of an image or a scan that has the most detail."""

from typing import Any

import numpy as np
from scipy import ndimage

from odl_nid._base.gaussian import gaussian
from odl_nid._base.validate import Array

#: A range of cells along each axis of a grid.
Window = tuple[Any, ...]


def busiest(detail: Array, shape: tuple[int, ...]) -> Window:
    """Return the window of at most this shape in which the sum of ``detail`` is largest."""
    sizes = np.minimum(shape, detail.shape)
    sums = ndimage.uniform_filter(detail, sizes, mode="constant")
    middle = np.unravel_index(np.argmax(sums), sums.shape)
    starts = np.clip(middle - sizes // 2, 0, detail.shape - sizes)
    return tuple(slice(int(start), int(start + size)) for start, size in zip(starts, sizes))


def edges_in(image: Array) -> Array:
    """Return the squared gradient of the image, smoothed so that noise counts little."""
    smooth = gaussian(image, np.full(image.ndim, 2.0))
    axes = [axis for axis, count in enumerate(image.shape) if count > 1]
    return sum((np.gradient(smooth, axis=axis) ** 2 for axis in axes), np.zeros_like(smooth))


def detail_by_row(data: Array, weights: Array) -> Array:
    """Return how much each detector row, the last axis, changes from column to column."""
    usable = (weights[:, 1:] > 0) & (weights[:, :-1] > 0)
    return np.sum((np.diff(data, axis=1) * usable) ** 2, axis=(0, 1), dtype=float)
