"""Pictures as inverse problems."""

import math
import warnings
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import odl
from scipy import ndimage
from skimage.util import img_as_float

from odl_nid._base.layout import to_numpy
from odl_nid._base.validate import Array
from odl_nid.model.noise.grain import Grainy, find_grain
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


def without_background(psf: Array, note: Callable[[str], None]) -> Array:
    """Take off the constant that a measured PSF, such as a crop of a bead, stands on."""
    if psf.dtype.kind not in "iuf" or min(psf.shape, default=0) < 7 or not np.isfinite(psf).all():
        return psf
    depth = reduce(
        np.minimum, np.ix_(*(np.minimum(np.arange(n), np.arange(n)[::-1]) for n in psf.shape))
    )
    rim, inner = (psf[np.broadcast_to(depth, psf.shape) == k].astype(float) for k in (0, 1))
    level, scatter = float(np.median(rim)), float(rim.std())
    doubt = 4 * scatter / len(rim) ** 0.5
    is_level = abs(np.median(inner) - level) <= 2 * doubt + 0.01 * level and scatter < 0.6 * level
    if (
        not (is_level and doubt < level < psf.max() - 5 * scatter)
        or level * psf.size < 0.005 * psf.sum()
    ):
        return psf
    note(f"the PSF stands on a background of {level:.4g}, which is taken off")
    spot = ndimage.uniform_filter(psf - level, 3) > 3 * scatter / 3 ** (psf.ndim / 2)
    return (psf - level) * spot


def restore(
    channels: Array,
    alpha: Array | None,
    psf: Array | None,
    note: Callable[[str], None],
    **options: Any,
) -> tuple[Array, Reconstruction]:
    """Deblur, or without a PSF denoise, an array (channels, ...). ``note`` hears what was found.

    Wholly transparent pixels may hold anything, so they are left out of the fit, and unchanged.
    """
    shape, known = channels.shape[1:], np.isfinite(channels)
    grid = odl.uniform_discr([0] * len(shape), shape, shape, dtype="float32")
    space, kept = (grid ** len(channels), slice(None)) if len(channels) > 1 else (grid, 0)
    seen = alpha > 0 if alpha is not None and alpha.any() else np.ones(shape, bool)
    if holes := np.count_nonzero(~known & seen):
        note(f"{holes} values that are NaN or infinite are filled in from their neighbours")
    operator, weights = odl.IdentityOperator(space), (known & seen).astype(np.float32)
    if psf is not None:
        operator = Blur(space, without_background(psf, note))
    elif grain := find_grain(np.where(weights > 0, channels, np.nan)):
        operator, weights = Grainy(space, grain), (weights / grain.variance).astype(np.float32)
    result = reconstruct(operator, channels[kept], weights=weights[kept], **options)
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
    out = restore(channels, None, psf, partial(warnings.warn, stacklevel=4), **options)[0].astype(
        np.result_type(values, np.float32)
    )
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
