"""``odl-nid deblur`` and ``odl-nid denoise``."""

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from odl_nid._base.files import Contents
from odl_nid._base.layout import to_numpy
from odl_nid._base.validate import Array
from odl_nid.cli.scans import describe_choices
from odl_nid.io.output import check_output
from odl_nid.io.pictures import PICTURE_ENDINGS, Picture, check_fits, read_picture, write_picture
from odl_nid.io.record import check_record, recorded
from odl_nid.pictures.psfs import centred, gaussian_psf, resampled_psf
from odl_nid.pictures.restore import restore
from odl_nid.solvers.result import Status


def _check_error_file(args: Namespace, inputs: list[Path]) -> Contents | None:
    if args.error is None:
        return None
    if args.method not in ("auto", "neural"):
        raise ValueError("--error needs --method neural, since no other knows its error")
    if args.error.resolve() == args.output.resolve():
        raise ValueError("the output and --error must be different files")
    return check_output(args.error, (".tif", ".tiff", ".npy"), inputs, args.overwrite)


def _read_mask(path: Path, picture: Picture) -> Array:
    """Return which values to use. One slice's mask serves a whole stack."""
    mask, shape = read_picture(path).values != 0, picture.values.shape
    mask = mask if mask.shape == shape else mask.any(axis=0)
    if mask.shape != shape[-mask.ndim :]:
        raise ValueError(f"the mask {path} has the shape {mask.shape}, but the picture {shape[1:]}")
    if not mask.any():
        raise ValueError(f"the mask {path} leaves no pixel; it must be zero only where to fill in")
    return mask


def _run(args: Namespace, picture: Picture, psf: Array | None, inputs: list[Path]) -> None:
    inputs = inputs + [each for each in (args.choices, args.mask) if each]
    before = check_output(args.output, PICTURE_ENDINGS, inputs, args.overwrite)
    check_record(args.output, inputs)
    error_before = _check_error_file(args, inputs)
    check_fits(args.output, picture)
    mask = args.mask and _read_mask(args.mask, picture)
    settings = {
        name: getattr(args, name, None)
        for name in ("command", "method", "strength", "psf", "mask", "noise", "gamma")
    }
    widths = getattr(args, "gaussian", None)
    settings["gaussian"] = widths[0] if widths and len(widths) == 1 else widths
    notes: list[str] = []
    dtype = picture.pixels.dtype
    may_have_gamma = psf is not None and (dtype == np.uint8 or picture.gamma)

    def note(text: str) -> None:
        notes.append(text)
        if not args.quiet:
            print(text, flush=True)

    source = {"path": str(args.image.absolute()), "notes": notes}
    with recorded(args.output, source, settings) as record:
        values, error, result = restore(
            picture.values,
            picture.alpha,
            psf,
            note,
            mask,
            method="neural" if args.error else args.method,
            strength=args.strength,
            choices=args.choices,
            noise=args.noise,
            effects=getattr(args, "effects", None),
            progress=not args.quiet,
            gamma=getattr(args, "gamma", None) or (None if may_have_gamma else 1.0),
            stated_gamma=picture.gamma,
            white=float(
                np.iinfo(dtype).max if dtype.kind in "iu" else np.nanmax(picture.values) or 1
            ),
        )
        for each in result.notes:
            note(each.with_flags())
        if result.status is Status.NON_FINITE or not np.isfinite(to_numpy(result.x)).all():
            raise ValueError(
                f"the result is not finite; {args.image} holds values that are too large"
            )
        record.update(choices=result.choices, solver_status={result.status: 1})
        write_picture(args.output, values, picture, before)
        if args.error:
            if error is None:
                raise ValueError(f"{result.choices['method']} does not know its error (--error)")
            as_floats = replace(picture, pixels=picture.pixels.astype(np.float32))
            write_picture(args.error, error, as_floats, error_before)
    if not args.quiet:
        print(describe_choices(result.choices))
        print(f"wrote {args.output}")


def denoise(args: Namespace) -> None:
    _run(args, read_picture(args.image), None, [args.image])


def deblur(args: Namespace) -> None:
    picture = read_picture(args.image)
    if args.psf is None:
        _run(args, picture, gaussian_psf(args.gaussian, picture.values.shape[1:]), [args.image])
        return
    try:
        spot = read_picture(args.psf)
    except ValueError as error:
        raise ValueError(f"the PSF cannot be used: {error}") from error
    psfs, sizes = spot.values, (spot.pixel_sizes, picture.pixel_sizes)
    if psfs.ndim != picture.values.ndim:
        raise ValueError(
            f"the PSF has {psfs.ndim - 1} dimensions but the image has {picture.values.ndim - 1}"
        )
    if len(picture.values) == 1 or np.all(psfs == psfs[0]):  # A grey PSF may be saved in colour.
        psfs = psfs.mean(axis=0, keepdims=True)
    if (
        sizes[0]
        and sizes[1]
        and not np.allclose(zooms := np.divide(sizes[0], sizes[1]), 1, rtol=0.01)
    ):
        stated = " and ".join(f"{1e6 * each[1]:.4g} µm" for each in sizes if each)
        warnings.warn(
            f"the PSF and the picture state pixels of {stated}, so the PSF is resampled",
            stacklevel=1,
        )
        psfs = np.array([resampled_psf(centred(e, warnings.warn), zooms.tolist()) for e in psfs])
    _run(args, picture, psfs if len(psfs) > 1 else psfs[0], [args.image, args.psf])
