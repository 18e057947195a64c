"""Single pixels that stand far out of a mean view, which a linear filter would smear.

Arrays are (columns, rows).
"""

import numpy as np
from scipy import ndimage

from odl_nid._base.validate import Array

#: What a pixel holds beyond the cubic through its neighbours.
_UNEVEN = np.array([1, -4, 6, -4, 1]) / 6
_STANDS_OUT = 4.0  # times the unevenness that the object and the other pixels add
_ALONE = 0.85  # of the unevenness nearby


def _filtered(values: Array, taps: Array = _UNEVEN) -> Array:
    return ndimage.correlate1d(values, taps, axis=-2, mode="mirror")


def specks_of(mean: Array, waves: Array, mirrored: Array) -> tuple[Array, Array]:
    """Return the offsets of the pixels that stand out, and each row's gain in log-likelihood.

    The object's own unevenness shows in the ``waves`` if it turns, and in the ``mirrored`` mean
    view if it is round.
    """
    uneven, size = _filtered(mean), np.sum(_UNEVEN**2)
    offsets = _filtered(uneven) / size
    is_alone = size * offsets**2 > _ALONE * _filtered(uneven**2, np.ones(7))
    turning = _filtered(np.mean(_filtered(waves) ** 2, axis=0), np.ones(5) / 5)
    opposite = ndimage.maximum_filter1d(_filtered(mirrored) ** 2, 3, axis=0)
    usual = 10 * np.percentile(uneven**2, 25, axis=0)
    ratios = offsets**2 / (np.maximum(np.maximum(turning, opposite), usual) + 1e-300)
    found = is_alone & (ratios > _STANDS_OUT**2)
    return found * offsets, np.sum(found * (ratios / 2 - np.log(len(mean))), axis=0)
