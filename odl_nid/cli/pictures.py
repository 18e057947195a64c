"""``odl-nid deblur`` and ``odl-nid denoise``."""

from argparse import Namespace
from pathlib import Path

from odl_nid._base.validate import Array
from odl_nid.cli.scans import describe_choices
from odl_nid.io.output import check_output
from odl_nid.io.pictures import PICTURE_ENDINGS, Picture, check_fits, read_picture, write_picture
from odl_nid.io.record import check_record, recorded
from odl_nid.recipes.restore import gaussian_psf, restore


def _run(args: Namespace, picture: Picture, psf: Array | None, inputs: list[Path]) -> None:
    inputs = inputs + [args.choices] * bool(args.choices)
    before = check_output(args.output, PICTURE_ENDINGS, inputs, args.overwrite)
    check_record(args.output, inputs)
    check_fits(args.output, picture)
    settings = {
        name: getattr(args, name, None)
        for name in ("command", "method", "strength", "psf", "gaussian", "noise")
    }
    notes: list[str] = []

    def note(text: str) -> None:
        notes.append(text)
        if not args.quiet:
            print(text, flush=True)

    source = {"path": str(args.image.absolute()), "notes": notes}
    with recorded(args.output, source, settings) as record:
        values, result = restore(
            picture.values,
            picture.alpha,
            psf,
            note,
            method=args.method,
            strength=args.strength,
            choices=args.choices,
            noise=args.noise,
            effects=getattr(args, "effects", None),
            progress=not args.quiet,
        )
        for each in result.notes:
            note(each.with_flags())
        record.update(choices=result.choices, solver_status={result.status: 1})
        write_picture(args.output, values, picture, before)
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
        psf = read_picture(args.psf).values.mean(axis=0)
    except ValueError as error:
        raise ValueError(f"the PSF cannot be used: {error}") from error
    _run(args, picture, psf, [args.image, args.psf])
