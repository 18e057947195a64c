"""Pictures as inverse problems."""

from skimage.util import img_as_float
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


def _restored(image: Any, psf: Any, channel_axis: int | None, options: dict[str, Any]) -> Array:
    values = np.asarray(image)
    if values.dtype.kind not in "biuf" or not values.size:
        raise ValueError(f"the image must hold real numbers, got {values.shape} of {values.dtype}")
    values = img_as_float(values)
    channels = values[None] if channel_axis is None else np.moveaxis(values, channel_axis, 0)
    if not 2 <= channels.ndim <= 4:
        raise ValueError(
            f"the image must have 1 to 3 dimensions besides channel_axis, got {values.shape}"
        )
    out = restore(channels, None, psf, **options)[0].astype(np.result_type(values, np.float32))
    return out[0] if channel_axis is None else np.moveaxis(out, 0, channel_axis)


def denoise(
    image: Any,
    *,
    channel_axis: int | None = None,
    method: Any = "auto",
    strength: float = 1.0,
) -> Array:
    """Return ``image`` without its noise, with everything chosen from the image itself.

    As in scikit-image, integers are scaled to the range 0 to 1, the result holds floats, and
    ``channel_axis`` names the axis of the colours, if there is one. Pixels that are NaN are filled
    in. ``method`` and ``strength`` are those of `reconstruct`.
    """
    return _restored(image, None, channel_axis, {"method": method, "strength": strength})


def deblur(
    image: Any,
    psf: Any,
    *,
    channel_axis: int | None = None,
    method: Any = "auto",
    strength: float = 1.0,
) -> Array:
    """Return ``image`` without the blur of the point-spread function ``psf``. See `denoise`.

    ``psf`` has the image's axes without the channels, and its centre at index ``size // 2``.
    """
    options = {"method": method, "strength": strength}
    return _restored(image, np.asarray(psf), channel_axis, options)
