"""MRC stacks, as electron microscopes write their tilt series."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from odl_nid._base.notes import Note
from odl_nid.io.angles import read_angle_file
from odl_nid.io.inventory import Hints
from odl_nid.io.raw import AXES, Frames, Raw, ScanError, Stored, check_header, reading

ENDINGS = (".mrc", ".mrcs", ".st", ".ali")
_HEADER = 1024  # bytes


def is_mrc(path: Path) -> bool:
    """Old files lack the mark, and have only their ending to tell them by."""
    with open(path, "rb") as stream:
        return stream.read(212)[208:] == b"MAP " or path.suffix.lower() in ENDINGS


@contextmanager
def _open(path: Path, offset: int, shape: tuple[int, ...], dtype: Any) -> Iterator[Any]:
    yield np.memmap(path, dtype, "r", offset, shape)


def _header(path: Path) -> tuple[Any, Any]:
    import mrcfile

    with reading(path, "MRC"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if path.stat().st_size < _HEADER:
            raise ValueError("it is shorter than a header")
        with open(path, "rb") as stream:
            content = stream.read(_HEADER)
        # Microscopes write no byte-order stamp, but only one order makes the mode a small number.
        order = "<" if content[14:16] == b"\0\0" else ">"
        header = np.frombuffer(content, mrcfile.dtypes.HEADER_DTYPE.newbyteorder(order))[0]
        return header, np.dtype(mrcfile.utils.dtype_from_mode(header["mode"])).newbyteorder(order)


def mrc_array(path: Path) -> Stored:
    header, dtype = _header(path)
    shape = tuple(int(header[name]) for name in ("nz", "ny", "nx"))
    if min(shape) < 0 or header["nsymbt"] < 0:
        raise ScanError(f"{path} is a damaged MRC file: its header claims the shape {shape}")
    check_header(path, shape, dtype)
    offset = _HEADER + int(header["nsymbt"])
    if (needed := offset + math.prod(shape) * dtype.itemsize) > path.stat().st_size:
        raise ScanError(
            f"{path} is truncated: it needs {needed} bytes but has {path.stat().st_size}"
        )
    return Stored(path.name, shape, dtype, partial(_open, path, offset, shape, dtype))


def read_mrc(path: Path, hints: Hints) -> Raw:
    header, axes = _header(path)[0], hints.axes if hints.axes and len(hints.axes) == 3 else AXES
    if (order := [int(header[name]) for name in ("mapc", "mapr", "maps")]) not in (
        [1, 2, 3],
        [0] * 3,
    ):
        raise ScanError(f"{path} has its axes in the order {order} (MAPC, MAPR, MAPS), not 1, 2, 3")
    raw = Raw("MRC", Frames(mrc_array(path), axes), [path])
    lengths = [float(header["cella"][k]) / max(int(header["m" + k]), 1) for k in "xy"]
    if all(0 < each < math.inf for each in lengths) and lengths != [1.0, 1.0]:  # 1 is "not set".
        raw.pixel_size, raw.length_unit = (lengths[0] / 10, lengths[1] / 10), "nm"
    # Refined angles belong to the aligned stack, and the stage's own to the other.
    endings = (".tlt", ".rawtlt") if path.suffix.lower() == ".ali" else (".rawtlt", ".tlt")
    lists = [
        each
        for ending in endings
        for each in sorted(path.parent.iterdir())
        if each.suffix.lower() == ending
        and each.stem in (path.stem, path.name, path.stem.removesuffix("_ali"))
    ]
    if lists and not hints.has_angles:
        raw.angles, raw.angle_unit = read_angle_file(lists[0])[0], "degrees"
        raw.files.append(lists[0])
        raw.notes.append(Note("angles", f"taken from {lists[0]}", "angles"))
    return raw
