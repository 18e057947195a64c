"""MRC stacks, as electron microscopes write their tilt series."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from odl_nid._base.files import plain_text
from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.io.angles import read_angle_file
from odl_nid.io.inventory import Hints
from odl_nid.io.raw import AXES, Frames, Raw, ScanError, Stored, check_header, reading
from odl_nid.io.text import as_number

ENDINGS = (".mrc", ".mrcs", ".st", ".ali")
_HEADER = 1024  # bytes
_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 152
# The bytes that each of SerialEM's flags adds to a section's record. The first is the tilt.
_SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)
_QUARTER_TURNS = (), ("rows",), ("rows", "columns"), ("columns",)  # flips, after any transposing
_PIXEL_SIZES = 1e-4, 1e9  # ångströms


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
        dtype = np.dtype(mrcfile.utils.dtype_from_mode(header["mode"])).newbyteorder(order)
    if header["mode"] == 0:
        stamp, flags = np.frombuffer(content, order + "i4", 2, _IMOD_STAMP_AT)
        is_signed = (
            flags & 1 if stamp == _IMOD_STAMP else header["dmin"] < 0 or header["dmax"] < 128
        )
        dtype = np.dtype("i1" if is_signed else "u1")
    return header, dtype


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


def _angles_in_header(path: Path, header: Any) -> Array | None:
    """Return the tilts in SerialEM's extended header, or in either of FEI's."""
    from mrcfile.dtypes import get_ext_header_dtype

    order, count = header.dtype["mode"].byteorder, int(header["nz"])
    with open(path, "rb") as stream:
        content = stream.read(_HEADER + int(header["nsymbt"]))
    integers, reals = np.frombuffer(content, order + "i2", 2, 128).tolist()
    integers *= (integers, reals) != (128, 32)  # FEI once wrote the record's bytes there.
    kind, extended = bytes(header["exttyp"]), content[_HEADER:]
    if kind in (b"FEI1", b"FEI2") and len(extended) >= 4:
        size = int(np.frombuffer(extended, "<i4", 1)[0])
        dtype, offset, unit = "<f8", get_ext_header_dtype(kind).fields["Alpha tilt"][1], 1.0
    elif integers == sum(n for bit, n in enumerate(_SERIALEM_BYTES) if reals >> bit & 1):
        size, dtype, offset, unit = integers * (reals & 1), order + "i2", 0, 0.01
    else:
        size, dtype, offset, unit = 4 * (integers + reals), order + "f4", 4 * integers, 1.0
    if not 0 <= offset <= size - np.dtype(dtype).itemsize or count * size > len(extended):
        return None
    angles = unit * np.ndarray(count, dtype, extended, offset, (size,)).astype(float)
    return angles if np.all(np.abs(angles) <= 360) and np.ptp(angles) else None


def _angles_in_mdoc(path: Path) -> Array | None:
    pattern = r"^\s*\[ZValue\s*=\s*(\d+)\](?:(?!\[ZValue).)*?^\s*TiltAngle\s*=\s*(\S+)"
    found = {int(k): as_number(v) for k, v in re.findall(pattern, plain_text(path), re.M | re.S)}
    angles = [found.get(k) for k in range(len(found))]
    return None if not angles or None in angles else np.array(angles)


def _is_aligned(path: Path) -> bool:
    return path.suffix.lower() == ".ali" or path.stem.endswith("_ali")


def _is_from_fei(header: Any) -> bool:
    """FEI's programs store the rows inverted, and IMOD stamps what it has put right."""
    stamp = np.frombuffer(header.tobytes(), header.dtype["mode"], 1, _IMOD_STAMP_AT)[0]
    is_fei = bytes(header["exttyp"]).startswith(b"FEI") and header["nversion"] == 20140
    return bool(is_fei and stamp != _IMOD_STAMP)


def _upright(raw: Raw, degrees: float) -> Raw:
    """Undo the axis's turn within the picture: by quarter turns, and the rest as its tilt."""
    quarters = round(degrees / 90)
    raw = raw.transposed() if quarters % 2 else raw
    flips = set(raw.frames.flips) ^ set(_QUARTER_TURNS[quarters % 4])
    raw.notes.append(Note("tilt axis", f"turned by {degrees:g}°, as the label says", "tilt"))
    return replace(
        raw, frames=replace(raw.frames, flips=tuple(flips)), tilt=90 * quarters - degrees
    )


def _angles(path: Path, header: Any) -> tuple[Array, Path] | None:
    """Refined angles belong to the aligned stack, and the stage's own to the other."""
    stem = re.sub(r"_(ali|preali)$", "", path.stem)
    for ending in (
        (".tlt", ".rawtlt", ".mdoc") if _is_aligned(path) else (".rawtlt", ".tlt", ".mdoc")
    ):
        for each in sorted(path.parent.iterdir()):
            if each.suffix.lower() != ending or each.stem not in (path.stem, path.name, stem):
                continue
            if ending != ".mdoc":
                return read_angle_file(each)[0], each
            # The sections may have been sorted since, and only the header is sorted with them.
            if (own := _angles_in_header(path, header)) is not None:
                return own, path
            if (listed := _angles_in_mdoc(each)) is not None:
                return listed, each
    own = _angles_in_header(path, header)
    return None if own is None else (own, path)


def read_mrc(path: Path, hints: Hints) -> Raw:
    header, axes = _header(path)[0], hints.axes if hints.axes and len(hints.axes) == 3 else AXES
    order = [int(header[name]) for name in ("mapc", "mapr", "maps")]
    if order not in ([1, 2, 3], [1, -2, 3], [0] * 3):
        raise ScanError(f"{path} has its axes in the order {order} (MAPC, MAPR, MAPS), not 1, 2, 3")
    flips = (axes[1],) if order[1] < 0 or _is_from_fei(header) else ()  # −2 is IMOD's mark.
    raw = Raw("MRC", Frames(mrc_array(path), axes, flips=flips), [path], is_tilt_series=True)
    raw.likely_center = (raw.frames.shape[2] - 1) / 2
    lengths = [float(header["cella"][k]) / max(int(header["m" + k]), 1) for k in "xy"]
    if all(_PIXEL_SIZES[0] < each < _PIXEL_SIZES[1] for each in lengths):
        if lengths != [1.0, 1.0]:  # 1 is "not set".
            raw.pixel_size, raw.length_unit = (lengths[0] / 10, lengths[1] / 10), "nm"
    elif any(lengths):
        text = f"the header's {lengths[0]:g} Å cannot be meant, and is passed over"
        raw.notes.append(Note("pixel size", text, "pixel_size"))
    if not hints.has_angles and (found := _angles(path, header)):
        raw.angles, raw.angle_unit = found[0], "degrees"
        raw.files += [found[1]] * (found[1] != path)
        raw.notes.append(Note("angles", f"taken from {found[1]}", "angles"))
    labels = re.search(rb"Tilt axis angle *[=:] *(-?\d+\.?\d*)", header["label"].tobytes(), re.I)
    # An aligned stack inherits the label, but has been turned upright.
    return _upright(raw, float(labels[1])) if labels and not _is_aligned(path) else raw
