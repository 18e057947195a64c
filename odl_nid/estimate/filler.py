"""Filler: what a program wrote where it had no data, as after turning or deskewing a picture."""

import numpy as np
from scipy import ndimage

from odl_nid._base.validate import Array

_LEAST_SHARE = 0.002  # of the picture
_SUDDEN = 3.0  # The step at the filler's rim, over the next one inward.


def filler_in(channels: Array) -> Array:
    """Return the areas of one exact value that touch the border of an array (channels, ...).

    Filler ends suddenly, in values that vary. A flat background or a saturated sky, which the
    picture approaches by degrees or leaves for another flat area, is data.
    """
    filler = np.zeros(channels.shape[1:], bool)
    if filler.ndim < 2 or min(filler.shape[-2:]) < 3:
        return filler
    border = ~np.pad(np.ones(np.subtract(filler.shape[-2:], 2), bool), 1)
    values, counts = np.unique(
        channels[..., border].reshape(len(channels), -1), axis=1, return_counts=True
    )
    value = values[:, np.argmax(counts)].reshape(-1, *[1] * filler.ndim)
    is_same = np.all(channels == value, axis=0)
    cores = ndimage.binary_erosion(is_same, np.ones((3, 3)), border_value=1, axes=(-2, -1))
    areas = ndimage.binary_propagation(cores & border, mask=is_same)
    if not _LEAST_SHARE <= areas.mean() < 1:
        return filler
    rim = ndimage.binary_dilation(areas) & ~areas
    distances = np.nan_to_num(np.abs(channels - value)).sum(axis=0)
    nearby = ndimage.maximum_filter(distances, 3)[rim]
    step, onward = np.median(distances[rim]), np.median(nearby - distances[rim])
    return areas if step > _SUDDEN * onward > 0 else filler
