"""MATLAB files, v5 and v7.3, with HelTomo structs or plain variables."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from odl_nid._base.memory import require_memory
from odl_nid._base.notes import Note
from odl_nid.io.hdf5 import read_tree
from odl_nid.io.inventory import Hints, find_scan, named, only
from odl_nid.io.raw import Raw, ScanError, Stored, check_header, reading

_CHALLENGE_COLUMNS, _CHALLENGE_FIELD = 560, 512
_HEADER_BYTES = 1 << 18
Contents = tuple[list[Stored], dict[str, str]]


class _Transposed:
    """v7.3 is HDF5 with every array's axes reversed."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def __getitem__(self, key: tuple[slice, ...]) -> Any:
        return self.dataset[key[::-1]].T


@contextmanager
def _open_transposed(array: Stored) -> Iterator[_Transposed]:
    with array.open() as dataset:
        yield _Transposed(dataset)


def _contents_v73(path: Path) -> Contents:
    tree = read_tree(path)
    arrays, texts = [], {}
    for name, array in tree.arrays.items():
        if tree.attributes[name].get("MATLAB_class") == "char":
            texts[name[1:]] = "".join(map(chr, array.read().ravel()))
        else:
            arrays.append(
                Stored(name[1:], array.shape[::-1], array.dtype, partial(_open_transposed, array))
            )
    return arrays, texts


def _variables(stream: Any) -> Iterator[tuple[str, tuple[int, ...]]]:
    """List each variable alone, since SciPy's listing fails at an object such as a string."""
    head, size = stream.read(128), stream.seek(0, io.SEEK_END)
    order: Any = "little" if head[126:] == b"IM" else "big"
    place = len(head)
    while place < size:
        stream.seek(place)
        start = stream.read(_HEADER_BYTES)
        place += 8 + int.from_bytes(start[4:8], order)
        with suppress(TypeError):
            name, shape, kind = whosmat(
                io.BytesIO(head + start[: place - stream.tell() + len(start)])
            )[0]
            if kind not in ("sparse", "opaque", "function") and not name.startswith("__"):
                yield name, shape


def _contents_v5(path: Path) -> Contents:
    """This version cannot be read in parts."""
    arrays, texts = [], {}

    def visit(name: str, value: Any) -> None:
        if not isinstance(value, np.ndarray):
            return
        if value.dtype.names and value.size == 1:
            for key in value.dtype.names:
                visit(f"{name}/{key}", value.flat[0][key])
        elif value.dtype.kind == "U":
            texts[name] = "".join(value.ravel())
        else:
            arrays.append(Stored(name, value.shape, value.dtype, partial(nullcontext, value)))

    with reading(path, "MATLAB"), open(path, "rb") as stream:
        shapes = dict(_variables(stream))
        for name, shape in shapes.items():
            if sum(count > 1 for count in shape) > 1:
                check_header(f"{name} in {path}", shape, float)
        needed = max(16 * sum(map(math.prod, shapes.values())), 4 * path.stat().st_size)
        require_memory(needed, f"reading {path}", "save it with -v7.3, which is read by rows")
        for name, value in loadmat(stream, variable_names=list(shapes)).items():
            visit(name, value)
    return arrays, texts


def matlab_contents(path: Path, v73: bool) -> Contents:
    return _contents_v73(path) if v73 else _contents_v5(path)


def read_matlab(path: Path, v73: bool, hints: Hints) -> Raw:
    arrays, texts = matlab_contents(path, v73)
    by_name = {each.name: each for each in arrays}
    kind = "MATLAB v7.3" if v73 else "MATLAB v5"
    structs = [
        each
        for each in arrays
        if each.name.endswith("/sinogram")
        and each.name.removesuffix("sinogram") + "parameters/angles" in by_name
    ]
    if hints.dataset and structs:
        wanted = hints.dataset + "/sinogram" * (f"{hints.dataset}/sinogram" in by_name)
        structs = [each for each in structs if each is named(arrays, wanted, "--dataset")]
    if not structs:
        return find_scan(path, kind, arrays, hints)
    sinogram = only(structs, "the sinogram", "--dataset")
    prefix = sinogram.name.removesuffix("sinogram") + "parameters/"

    def number(*keys: str) -> float:
        """Return the first of these parameters that is there. Some are stored as text."""
        for name in (prefix + key for key in keys):
            if name in by_name or name in texts:
                try:
                    value = float(texts[name] if name in texts else by_name[name].read().item())
                except ValueError:
                    value = math.nan
                if not 0 < value < math.inf:
                    raise ScanError(f"{name} in {path} is not a positive number")
                return value
        raise ScanError(f"{path} lacks {prefix}{keys[0]}")

    # HelTomo stores cone-beam data as (columns, views, rows).
    axes = hints.axes or (("columns", "views", "rows") if len(sinogram.shape) == 3 else None)
    angles = by_name[prefix + "angles"]
    if not axes and sinogram.shape[0] == math.prod(angles.shape):
        axes = ("views", "columns")
    raw = find_scan(
        path, f"{kind}, HelTomo struct", [sinogram, angles], replace(hints, dataset=None, axes=axes)
    )
    source, whole = number("distanceSourceOrigin"), number("distanceSourceDetector")
    raw.angle_unit, raw.values, raw.distances = "degrees", "attenuation", (source, whole - source)
    raw.pixel_size = (number("pixelSizePost", "pixelSize"),) * 2
    raw.length_unit = texts.get(prefix + "distanceUnit", "mm")
    raw.center = (raw.frames.shape[2] - 1) / 2
    if raw.frames.shape[1:] == (1, _CHALLENGE_COLUMNS):
        raw.field_columns = _CHALLENGE_FIELD
        raw.notes.append(Note("field of view", "the 512 pixels of the HTC2022 reference images"))
    return raw
