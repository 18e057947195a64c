"""Pictures as inverse problems."""

import math
from functools import reduce
from typing import Any

import numpy as np
import odl

from odl_nid._base.layout import to_numpy
from odl_nid._base.validate import Array
from odl_nid.operators.blur import Blur
from odl_nid.recipes.outcome import Reconstruction
from odl_nid.recipes.reconstruct import reconstruct


def gaussian_psf(sigma: float, shape: tuple[int, ...]) -> Array:
    """Return a Gaussian PSF for an image of ``shape``, cut off at four standard deviations."""
    if 2 * math.ceil(2 * sigma) + 1 > min(shape):
        raise ValueError(
            f"the PSF, a Gaussian of width {sigma:g}, is larger than the image {shape}"
        )
    radius = min(max(round(4 * sigma), 1), (min(shape) - 1) // 2)
    line = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return reduce(np.multiply.outer, [line] * len(shape))


def restore(
    channels: Array, alpha: Array | None, psf: Array | None, **options: Any
) -> tuple[Array, Reconstruction]:
    """Deblur, or without a PSF denoise, an array (channels, ...).

    Wholly transparent pixels may hold anything, so they are left out of the fit, and unchanged.
    """
    shape = channels.shape[1:]
    grid = odl.uniform_discr([0] * len(shape), shape, shape, dtype="float32")
    space, data = (grid ** len(channels), channels) if len(channels) > 1 else (grid, channels[0])
    seen = alpha > 0 if alpha is not None and alpha.any() else np.ones(shape, bool)
    operator = odl.IdentityOperator(space) if psf is None else Blur(space, psf)
    result = reconstruct(operator, data, weights=np.broadcast_to(seen, data.shape), **options)
    return np.where(seen, to_numpy(result.x), channels), result
