"""The arguments of ``odl-nid``. Nothing heavy is imported, so that ``--help`` answers at once."""

import argparse
import math
import re
from pathlib import Path
from typing import Any, NoReturn

from odl_nid import __version__

METHODS = ("auto", "fbp", "tv", "guided", "nid", "anid", "texture", "learned", "adapted", "neural")
NOISES = ("auto", "gaussian", "poisson", "multiplicative", "heavy-tailed", "impulsive", "clipped")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break with the next option added.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # Lets -90:90 be a value.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _slice(text: str) -> slice:
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?(:(-?0*[1-9]\d*)?)?", text):
        raise argparse.ArgumentTypeError(f"expected START:STOP or START:STOP:STEP, got {text!r}")
    return slice(*(int(part) if part else None for part in text.split(":")))


def _indices(text: str) -> list[int]:
    if not re.fullmatch(r"\d{1,6}(:\d{1,6})?(,\d{1,6}(:\d{1,6})?)*", text):
        raise argparse.ArgumentTypeError(
            f"expected indices or ranges such as 3,70:75, got {text!r}"
        )
    ranges = [[int(end) for end in part.split(":")] for part in text.split(",")]
    if any(len(ends) > 1 and ends[0] >= ends[1] for ends in ranges):
        raise argparse.ArgumentTypeError(f"a range must end after its start, got {text!r}")
    return [index for ends in ranges for index in (range(*ends) if len(ends) > 1 else ends)]


def _centers(text: str) -> tuple[float, float, float | None]:
    number = r"(\d{1,6}(?:\.\d+)?)"
    found = re.fullmatch(f"{number}:{number}(?::{number})?", text)
    if not found or float(found[1]) > float(found[2]):
        raise argparse.ArgumentTypeError(f"expected FIRST:LAST or FIRST:LAST:STEP, got {text!r}")
    return float(found[1]), float(found[2]), _positive(found[3]) if found[3] else None


def _widths(text: str) -> list[float]:
    return [_positive(part) for part in text.split(",")]


def _paganin(text: str) -> list[float]:
    if text.count(",") > 2:
        raise argparse.ArgumentTypeError(f"expected DELTA/BETA[,KEV[,METRES]], got {text!r}")
    return [_positive(part) for part in text.split(",")]


def _positive(text: str) -> float:
    try:
        if 0 < (number := float(text)) < math.inf:
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, got {text!r}")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected numbers parted by commas, got {text!r}"
        ) from None


def _hardening(text: str) -> str | list[float]:
    if text != "auto" and text.count(",") != 2:
        raise argparse.ArgumentTypeError(f"expected auto or AIR,LINEAR,QUADRATIC, got {text!r}")
    return text if text == "auto" else _numbers(text)


# The keywords of load_scan.
SCAN_OPTIONS: dict[str, dict[str, Any]] = {
    "angles": {
        "metavar": "A",
        "help": "a file, an array's name, 0:180 (end left out), 0..360 (end included) or 0:180:0.5",
    },
    "angle_unit": {"choices": ["degrees", "radians"]},
    "values": {"choices": ["counts", "transmission", "attenuation"], "help": "what the file holds"},
    "dataset": {"metavar": "NAME", "help": "the array, or pattern of files, with the projections"},
    "axes": {
        "metavar": "ORDER",
        "help": "the stored axes, such as columns,views or views,rows,columns",
    },
    "flats": {"type": Path, "metavar": "PATH", "help": "a file or folder of flat fields"},
    "darks": {"type": Path, "metavar": "PATH", "help": "a file or folder of dark fields"},
    "pixel_size": {"type": _positive, "metavar": "L", "help": "the detector's pitch"},
    "length_unit": {
        "metavar": "UNIT",
        "help": "the name of the unit of lengths (default: the file's, or mm)",
    },
    "beam": {
        "choices": ["parallel", "fan", "cone"],
        "help": "default: parallel unless there are distances",
    },
    "source_distance": {
        "type": _positive,
        "metavar": "L",
        "help": "from the source to the rotation axis",
    },
    "detector_distance": {
        "type": float,
        "metavar": "L",
        "help": "from the rotation axis to the detector",
    },
    "center": {
        "type": float,
        "metavar": "COLUMN",
        "help": "the rotation axis, counted from 0 (default: found)",
    },
    "center_row": {
        "type": float,
        "metavar": "ROW",
        "help": "where a cone's central ray lands (default: the middle)",
    },
    "direction": {
        "choices": ["normal", "reversed"],
        "help": "whether a fan or cone turns with its angles (default: found)",
    },
    "tilt": {
        "type": float,
        "metavar": "DEGREES",
        "help": "the lean of the axis in the detector's plane (default: found)",
    },
    "laminography": {
        "type": float,
        "metavar": "DEGREES",
        "help": "the lean of the axis toward the beam",
    },
    "pitch": {
        "type": float,
        "metavar": "L",
        "help": "a helix's travel in one turn",
    },
    "thickness": {"type": _positive, "metavar": "L", "help": "the depth of a section or a board"},
    "vectors": {
        "type": Path,
        "metavar": "FILE",
        "help": "ASTRA's twelve numbers for each view, with --beam",
    },
    "views": {"type": _slice, "metavar": "START:STOP:STEP", "help": "use these views, by index"},
    "rows": {"type": _slice, "metavar": "START:STOP", "help": "use these detector rows, by index"},
    "columns": {"type": _slice, "metavar": "START:STOP", "help": "use these columns, by index"},
    "skip": {"type": _indices, "metavar": "A,B:C,...", "help": "leave out these views, by index"},
    "bin": {
        "type": int,
        "default": 1,
        "metavar": "N",
        "help": "average N×N pixels, for a quick look",
    },
    "size": {
        "type": int,
        "metavar": "N",
        "help": "cells across the field of view (default: one per column)",
    },
    "remove_stripes": {"action": "store_true", "help": "filter out the stripes that become rings"},
    "repair": {
        "action": argparse.BooleanOptionalAction,
        "default": True,
        "help": "handle outliers, stuck pixels and rings",
    },
    "photon_weights": {
        "action": argparse.BooleanOptionalAction,
        "default": True,
        "help": "weigh counts by their statistics",
    },
}


def _add_scan(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scan",
        type=Path,
        metavar="SCAN",
        help="an HDF5, MATLAB, NumPy, TIFF, MRC or CSV file, a folder of images, or a scanner's "
        "folder or header",
    )
    group = parser.add_argument_group("what the file does not say")
    for name, options in SCAN_OPTIONS.items():
        group.add_argument("--" + name.replace("_", "-"), **options)


def _add_common(
    parser: argparse.ArgumentParser, formats: str, methods: tuple[str, ...], path: Any = Path
) -> None:
    parser.add_argument(
        "-o", "--output", type=path, required=True, metavar="OUT", help=f"ends in {formats}"
    )
    parser.add_argument(
        "--method",
        choices=methods,
        default="auto",
        help="default: neural, or learned for a large volume",
    )
    parser.add_argument(
        "--strength",
        type=_positive,
        default=1.0,
        metavar="X",
        help="above 1 smooths more, below 1 less",
    )
    parser.add_argument(
        "--choices",
        type=Path,
        metavar="RECORD.json",
        help="reuse the parameters of an earlier run on like data, instead of choosing",
    )
    parser.add_argument(
        "--noise", choices=NOISES, default="auto", help="default: found from the residuals"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    parser.add_argument("--threads", type=int, metavar="N", help="default: all cores")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _add_materials(parser: argparse.ArgumentParser) -> None:
    materials = parser.add_mutually_exclusive_group()
    materials.add_argument(
        "--materials", type=int, metavar="K", help="the number of materials, air included"
    )
    materials.add_argument(
        "--levels", type=_numbers, metavar="A,B,...", help="their attenuation, if known"
    )
    parser.add_argument(
        "--beam-hardening",
        type=_hardening,
        metavar="auto|AIR,LINEAR,QUADRATIC",
        help="correct the air offset and hardening",
    )
    parser.add_argument(
        "--effects",
        metavar="A,no-B,...",
        help="force or forbid rings, flux, response, fringes, shifts, angles, lens, motion and "
        "others; or give auto or none",
    )
    parser.add_argument(
        "--pipeline",
        type=Path,
        metavar="FILE.json",
        help="run this pipeline, or that of this record, and fit nothing",
    )
    parser.add_argument(
        "--paganin",
        type=_paganin,
        metavar="DELTA/BETA[,KEV[,METRES]]",
        help="take out phase fringes; the energy and the distance default to the file's",
    )


def _add_memory(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--memory",
        metavar="AMOUNT",
        help="the budget per process, such as 4G (default: half of all)",
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="odl-nid", description="CT, deblurring and denoising with nothing to tune."
    )
    parser.add_argument("--version", action="version", version=f"odl-nid {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="compare FBP, TV and A-NID on a simulated scan")
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="OUT.png",
        help="default: demo.png, or the next free name",
    )
    demo.add_argument("--seed", type=int, default=0, help="seeds the noise")
    demo.add_argument("--overwrite", action="store_true", help="replace an existing figure")

    _add_scan(commands.add_parser("info", help="print what a scan holds and what would be assumed"))

    scan = commands.add_parser("reconstruct", help="reconstruct an image or a volume from a scan")
    # A Path would lose the slash that names a folder.
    _add_common(scan, ".tif, .npy, .h5, .mrc, .nii, .nii.gz, .ome.zarr, .png or /", METHODS, str)
    _add_materials(scan)
    scan.add_argument("--segment", metavar="FILE", help="also write the label image")
    scan.add_argument("--error", metavar="FILE", help="also write each cell's expected error")
    scan.add_argument(
        "--report",
        type=Path,
        metavar="FILE",
        help="also write a .html page or a .png figure for judging the result",
    )
    scan.add_argument("--evidence", action="store_true", help="work out what the image can show")
    scan.add_argument(
        "--dtype", choices=["float32", "uint16"], default="float32", help="how values are stored"
    )
    _add_memory(scan)
    scan.add_argument("--scheduler", metavar="ADDRESS", help="solve slabs on this Dask cluster")
    _add_scan(scan)

    plan = commands.add_parser("plan", help="write the pipeline for a scan, to read or edit")
    _add_common(plan, ".json", METHODS)
    _add_materials(plan)
    _add_memory(plan)
    _add_scan(plan)

    preview = commands.add_parser("preview", help="show a part of one slice at several strengths")
    _add_common(preview, ".png", tuple(each for each in METHODS if each != "fbp"))
    preview.add_argument(
        "--centers",
        type=_centers,
        metavar="FIRST:LAST[:STEP]",
        help="instead, show one slice for each of these columns as the rotation axis",
    )
    _add_materials(preview)
    _add_scan(preview)

    for name, summary in (
        ("deblur", "undo a known blur"),
        ("denoise", "remove noise from a picture"),
    ):
        picture = commands.add_parser(name, help=summary)
        picture.add_argument("image", type=Path, metavar="IMAGE", help="PNG, JPEG, TIFF or .npy")
        _add_common(
            picture, ".png, .jpg, .tif or .npy", tuple(each for each in METHODS if each != "fbp")
        )
        picture.add_argument(
            "--error", type=Path, metavar="FILE", help="also write each pixel's expected error"
        )
        picture.add_argument(
            "--mask", type=Path, metavar="FILE", help="a picture that is zero where to fill in"
        )
        if name == "deblur":
            picture.add_argument(
                "--effects",
                choices=["auto", "psf", "no-psf", "none"],
                help="force or forbid refitting the PSF",
            )
            picture.add_argument(
                "--gamma",
                type=_positive,
                metavar="G",
                help="values are the light to the power 1/G (default: the file's, or found)",
            )
            blur = picture.add_mutually_exclusive_group(required=True)
            blur.add_argument(
                "--psf", type=Path, metavar="PSF", help="a picture of the point-spread function"
            )
            blur.add_argument(
                "--gaussian",
                type=_widths,
                metavar="SIGMA",
                help="or a Gaussian's standard deviation in pixels: one, or slices,rows,columns",
            )
        else:
            picture.add_argument(
                "--effects",
                choices=["auto", "none"],
                help="whether to take off a camera's bands in rows and columns",
            )
    return parser
