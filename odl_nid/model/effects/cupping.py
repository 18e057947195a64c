"""Telling fitted rings from the cupping of an object that is nearly round and nearly centred.

An image cannot: either adds about the same to a pixel in every view, and a fit prefers the flatter
image. But a detector's faults know nothing of the shadow, and in the air they show as they are.
"""

import numpy as np
from scipy import ndimage

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Frame, bends_of, outer_air
from odl_nid.model.effects.rings import means_by_parts

_ENOUGH_AIR, _SPECK = 16, 5  # pixels in a row
_BEYOND_AIR = 6.0  # times the air's own unevenness
_STEEP = 4.0  # times the mean view's mean slope


def _without_specks(values: Array) -> Array:
    return ndimage.median_filter(values, _SPECK, mode="mirror", axes=1)


def is_cupping(offsets: Array, data: Array, weights: Array, frame: Frame) -> bool:
    """Tell whether broad ``offsets`` are far larger in the shadow than the air makes likely."""
    profile = means_by_parts(data, weights, 1)
    air = outer_air(profile[0])[None]
    if not frame.has_air or air.all() or air.sum(axis=1).mean() * frame.spans[0] < _ENOUGH_AIR:
        return False
    broad = _without_specks(offsets)
    # A blemish that covers less than a quarter of the shadow does not count.
    size = np.percentile(np.abs(broad[~air] - np.median(broad[air])), 75)
    return bool(size > _BEYOND_AIR * profile[air].std())


def specks_of(offsets: Array, data: Array, weights: Array) -> Array:
    """Return the offsets of single pixels that stand out, except at edges that stay put."""
    slopes = np.abs(np.gradient(_without_specks(means_by_parts(data, weights, 1)), axis=1))
    is_edge = ndimage.maximum_filter1d(slopes, 2 * _SPECK - 1, axis=1) > _STEEP * slopes.mean()
    broad = _without_specks(offsets)
    specks = offsets - broad
    return np.where((np.abs(specks) > bends_of(broad)) & ~is_edge, specks, 0)
