"""Point-spread functions as users give them."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from scipy import ndimage
from scipy.interpolate import PchipInterpolator

from odl_nid._base.validate import Array

_FAR_NEARER = 0.2  # The mean squared distance from the centre, after moving it over before.


def gaussian_psf(widths: Sequence[float], shape: tuple[int, ...]) -> Array:
    """Return a Gaussian PSF for an image of ``shape``, cut off at four standard deviations.

    ``widths`` holds one standard deviation for all axes, or one for each.
    """
    if len(widths) not in (1, len(shape)):
        raise ValueError(
            f"--gaussian takes 1 width or {len(shape)} for this picture, got {len(widths)}"
        )
    sigmas = np.broadcast_to(widths, len(shape))
    if np.any(2 * np.ceil(2 * sigmas[-2:]) + 1 > shape[-2:]):
        raise ValueError(
            f"the PSF, a Gaussian of width {max(widths):g}, is larger than the image {shape}"
        )
    lines = []
    for axis, (sigma, count) in enumerate(zip(sigmas, shape), -len(shape)):
        most = (count - 1) // 2 if axis >= -2 else count - 1  # It may be deeper than a stack.
        radius = min(max(round(4 * sigma), 1), most)
        lines.append(np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2))
    return reduce(np.multiply.outer, lines)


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


def centred(psf: Array, note: Callable[[str], None]) -> Array:
    """Fourier-based programs keep a PSF's centre in its first pixel, with its sides wrapped."""
    if psf.dtype.kind not in "iuf" or not psf.size or not np.isfinite(psf).all():
        return psf
    squares = sum(np.ix_(*((np.arange(n) - n // 2) ** 2 for n in psf.shape)))
    above, moved = psf - np.median(psf), np.fft.fftshift(psf - np.median(psf))
    if not np.sum(moved**2 * squares) < _FAR_NEARER * np.sum(above**2 * squares):
        return psf
    note("the PSF has its centre in a corner, and is moved to the middle as by fftshift")
    return np.fft.fftshift(psf)


def resampled_psf(psf: Array, zooms: Sequence[float]) -> Array:
    """Return the PSF on pixels that are ``zooms`` times smaller, by the areas that they share."""
    for axis, zoom in enumerate(zooms, psf.ndim - len(zooms)):
        count = psf.shape[axis]
        half = math.ceil((count // 2 + 0.5) * zoom - 0.5 - 1e-6)
        old, new = np.arange(count + 1) - count // 2 - 0.5, np.arange(-half, half + 2) - 0.5
        sums = np.insert(np.cumsum(psf, axis, dtype=float), 0, 0, axis)
        psf = np.diff(
            PchipInterpolator(old, sums, axis)(np.clip(new / zoom, *old[[0, -1]])), axis=axis
        )
    return psf
