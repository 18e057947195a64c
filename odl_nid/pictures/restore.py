"""Pictures as inverse problems."""

import warnings
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import odl
from skimage.util import img_as_float

from odl_nid._base.layout import to_numpy
from odl_nid._base.validate import Array, one_of, positive
from odl_nid.auto.outcome import Reconstruction
from odl_nid.estimate.bands import bands_in
from odl_nid.estimate.filler import filler_in
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.clipped import Clipped
from odl_nid.model.noise.spread import WHITE
from odl_nid.operators.blur import Blur
from odl_nid.pictures.gamma import USUAL, Gamma, has_gamma
from odl_nid.pictures.holes import smoothly_filled
from odl_nid.pictures.psfs import centred, without_background
from odl_nid.runs.reconstruct import reconstruct

_FEW_PIXELS = 0.2


class Restored(NamedTuple):
    """The picture and, if the method knows it, each value's expected error; both as stored."""

    image: Array
    error: Array | None
    result: Reconstruction


def _sides(spacing: Any, ndim: int) -> Array:
    """Return the cells' sides, as multiples of the shortest."""
    given = np.ravel(1.0 if spacing is None else spacing)
    if len(given) not in (1, ndim):
        raise ValueError(f"spacing needs one length for each of the {ndim} axes, got {len(given)}")
    sides = np.broadcast_to([positive("each entry of spacing", each) for each in given], ndim)
    return sides / sides.min()


def restore(
    channels: Array,
    alpha: Array | None,
    psf: Array | None,
    note: Callable[[str], None],
    mask: Array | None = None,
    **options: Any,
) -> Restored:
    """Deblur, or without a PSF denoise, an array (channels, ...). ``note`` hears what was found.

    Filler and wholly transparent pixels are no data: they are left out of the fit, and unchanged.
    Pixels where ``mask`` is false are left out too, and filled in. A PSF with the channels' axis
    has one picture for each, and the result is then that of the first.
    """
    seen = alpha > 0 if alpha is not None and alpha.any() else np.ones(channels.shape[1:], bool)
    known = np.broadcast_to(True if mask is None else mask, channels.shape)
    if (filler := filler_in(channels) & known.any(axis=0)).any() and (seen & ~filler).any():
        note(
            f"filler: {filler.mean():.1%} of the picture, at its border, holds one value and stays"
        )
        seen = seen & ~filler
    if psf is None or psf.ndim != channels.ndim:
        return _with_one_psf(channels, seen, known, psf, note, **options)
    if len(psf) != len(channels):
        raise ValueError(f"the PSF has {len(psf)} channels, but the picture has {len(channels)}")
    each = [
        _with_one_psf(channels[[k]], seen, known[[k]], psf[k], note, **options)
        for k in range(len(psf))
    ]
    errors = [one.error for one in each if one.error is not None]
    error = np.concatenate(errors) if len(errors) == len(each) else None
    return Restored(np.concatenate([one.image for one in each]), error, each[0].result)


def _with_one_psf(
    channels: Array,
    seen: Array,
    known: Array,
    psf: Array | None,
    note: Callable[[str], None],
    **options: Any,
) -> Restored:
    """A stack that is thinner than its PSF gets further slices, of which nothing is known."""
    depth = channels.shape[1]
    if psf is None or psf.ndim != 3 or channels.ndim != 4 or len(psf) <= depth:
        return _fitted(channels, seen, known, psf, note, **options)
    more = [(0, 0), (0, len(psf) - depth), (0, 0), (0, 0)]
    deeper = np.pad(channels, more, "edge"), np.pad(seen, more[1:]), np.pad(known, more)
    image, error, result = _fitted(*deeper, psf, note, **options)
    return Restored(image[:, :depth], None if error is None else error[:, :depth], result)


def _fitted(
    channels: Array,
    seen: Array,
    mask: Array,
    psf: Array | None,
    note: Callable[[str], None],
    spacing: Any = None,
    gamma: float | None = 1.0,
    white: float = 1.0,
    stated_gamma: float | None = None,
    **options: Any,
) -> Restored:
    """Restore the pixels that are ``seen``, from those of them in the ``mask``.

    A ``gamma`` of None is found from the data and from what the file has stated, for values that
    reach ``white``.
    """
    shape, finite = channels.shape[1:], np.isfinite(channels)
    sides = _sides(spacing, len(shape))
    grid = odl.uniform_discr([0] * len(shape), shape * sides, shape, dtype="float32")
    space, kept = (grid ** len(channels), slice(None)) if len(channels) > 1 else (grid, 0)
    wanted = seen & mask
    if holes := np.count_nonzero(~finite & wanted):
        note(f"{holes} values that are NaN or infinite are filled in from their neighbours")
    known, operator = finite & wanted, odl.IdentityOperator(space)
    if psf is not None:
        operator = Blur(space, without_background(centred(psf, note), note))
        if gamma is None and has_gamma(channels, operator.psf, white, stated_gamma):
            gamma = stated_gamma or USUAL
            why = "is stated in the file" if stated_gamma else "fits the picture better than none"
            note(f"gamma: {gamma:.2g} {why}, and is undone while deblurring")
    else:
        one_of("effects", effects := options.pop("effects", None) or "auto", ("auto", "none"))
        if effects == "auto" and len(shape) > 1 and (bands := bands_in(channels) * seen).any():
            note(f"bands: rows or columns are offset by {bands.std():.3g}, which is taken off")
            channels = channels - bands
    data, weights, curve = (
        channels,
        known.astype("f"),
        Gamma(positive("gamma", 1 if gamma is None else gamma), white),
    )
    if curve.power != 1:
        data, weights = curve.light(channels), weights * curve.weights(channels)
    result = reconstruct(operator, data[kept], weights=weights[kept], **options)
    image = to_numpy(result.x).reshape(channels.shape)
    error = None if result.error is None else to_numpy(result.error).reshape(channels.shape)
    if curve.power != 1:
        light, image = image, curve.stored(image)
        error = None if error is None else curve.stored(light + error) - image
    if psf is None and isinstance(result.noise, Clipped):  # Nothing tells how far beyond they lie.
        image = np.clip(image, result.noise.low, result.noise.high)
    if (seen & ~known).any():
        # Noisy data give a plate truer slopes than a terraced image does.
        rims = channels if psf is None and result.noise == WHITE else image
        image = np.array(
            [smoothly_filled(*each, sides) for each in zip(image, rims, known | ~seen)]
        )
    return Restored(np.where(seen, image, channels), error, result)


def _read_mask(mask: Any, image: Any, channel_axis: int | None) -> Array | None:
    """Return which values to use, with any channels first."""
    masks = [] if mask is None else [np.asarray(mask) != 0]
    if np.ma.is_masked(image):
        masks.append(~np.ma.getmaskarray(image))
    shape = np.shape(image)
    grid = shape if channel_axis is None else tuple(np.delete(shape, channel_axis).tolist())
    for k, each in enumerate(masks):
        if each.shape not in (shape, grid):
            raise ValueError(f"the mask has shape {each.shape}, but the image has {shape}")
        if each.shape != grid and channel_axis is not None:
            masks[k] = np.moveaxis(each, channel_axis, 0)
    if mask is not None and masks[0].mean() < _FEW_PIXELS:
        if not masks[0].any():
            raise ValueError("the mask leaves no pixel; it must be true at those to use")
        warnings.warn(
            f"the mask keeps only {masks[0].mean():.0%} of the pixels; if it marks the bad ones, "
            "give ~mask",
            stacklevel=4,
        )
    return reduce(np.logical_and, masks) if masks else None


def _restored(image: Any, psf: Any, channel_axis: int | None, mask: Any, **options: Any) -> Array:
    values = np.asarray(image)
    if values.dtype.kind not in "biuf" or not values.size:
        raise ValueError(f"the image must hold real numbers, got {values.shape} of {values.dtype}")
    values = img_as_float(values)
    channels = values[None] if channel_axis is None else np.moveaxis(values, channel_axis, 0)
    if not 2 <= channels.ndim <= 4:
        raise ValueError(
            f"the image must have 1 to 3 dimensions besides channel_axis, got {values.shape}"
        )
    note, mask = partial(warnings.warn, stacklevel=4), _read_mask(mask, image, channel_axis)
    out = restore(channels, None, psf, note, mask, **options).image
    out = out.astype(np.result_type(values, np.float32))
    return out[0] if channel_axis is None else np.moveaxis(out, 0, channel_axis)


def denoise(
    image: Any,
    *,
    channel_axis: int | None = None,
    method: Any = "auto",
    strength: float = 1.0,
    mask: Any = None,
    spacing: Any = None,
    noise: str | NoiseModel = "auto",
    effects: str = "auto",
) -> Array:
    """Return ``image`` without its noise, with everything chosen from the image itself.

    As in scikit-image, integers are scaled to the range 0 to 1, and the result holds floats.

    Parameters
    ----------
    image : array
        Of one to three dimensions, besides any channels.
    channel_axis : int, optional
        The axis of the colours.
    mask : array, optional
        True at the pixels to use. The others are filled in, as are those that are NaN or that a
        masked array hides. Large holes are filled smoothly.
    spacing : sequence of float, optional
        The pixels' or voxels' sides along each axis. Only their ratios matter.
    method, strength, noise
        As for `reconstruct`. A noise model is about the scaled values.
    effects : {"auto", "none"}
        Whether to take off a camera's offsets in whole rows and columns, where the image shows any.

    Examples
    --------
    >>> steps = np.repeat([0.0, 1.0], 100)
    >>> noisy = steps + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> bool(np.std(nid.denoise(noisy, method="tv") - steps) < 0.05)
    True
    """
    options = {"method": method, "strength": strength, "spacing": spacing, "noise": noise}
    return _restored(image, None, channel_axis, mask, effects=effects, **options)


def deblur(
    image: Any,
    psf: Any,
    *,
    channel_axis: int | None = None,
    method: Any = "auto",
    strength: float = 1.0,
    mask: Any = None,
    spacing: Any = None,
    noise: str | NoiseModel = "auto",
    effects: Any = None,
    gamma: float | None = None,
) -> Array:
    """Return ``image`` without the blur of the point-spread function ``psf``. See `denoise`.

    ``psf`` has the image's axes, and its centre at index ``size // 2``. With the channels' axis it
    holds one PSF for each, and a stack's may be deeper than the stack. It is refitted
    if it does not quite fit. ``effects="none"`` forbids that, and ``"psf"`` forces it.
    The values are the light to the power 1/``gamma``. By default an image of 8 bits is tested for
    a photograph's 2.2, and any other is taken to be linear.
    """
    options = {"method": method, "strength": strength, "spacing": spacing, "noise": noise}
    if gamma is None and np.asarray(image).dtype != np.uint8:
        gamma = 1.0
    options |= {"effects": effects, "gamma": gamma}
    psf = np.asarray(psf)
    if channel_axis is not None and psf.ndim == np.ndim(image):
        psf = np.moveaxis(psf, channel_axis, 0)
    elif psf.ndim != np.ndim(image) - (channel_axis is not None):
        raise ValueError(f"the PSF has {psf.ndim} dimensions but the image has {np.ndim(image)}")
    return _restored(image, psf, channel_axis, mask, **options)
