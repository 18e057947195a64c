"""Twelve numbers for each view, as ASTRA describes a trajectory."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from odl_nid._base.units import metres_in
from odl_nid._base.validate import Array
from odl_nid.io.detect import read_only_array
from odl_nid.io.raw import ScanError
from odl_nid.io.text import is_bookkeeping, read_columns, words_in

_BINARY = ".npy", ".npz", ".mat", ".h5", ".hdf5"
_NO_AREA = 1e-4  # The sine of an angle that counts as zero.
_VECTORS = (
    r"s|src|source|r|ray|(ray)?dir(ection)?",
    r"(d|det|detector)?(c|cent(er|re))?",
    r"(d|det|detector)?u",
    r"(d|det|detector)?v",
)
_IN_PLANE = [0, 1, 3, 4, 6, 7]


def _place_and_size(name: str) -> tuple[int | None, float | None]:
    """Return which of the twelve numbers a heading names, and its unit in metres."""
    words, size = words_in(name.replace("μ", "u")), None
    if len(words) > 1 and (size := metres_in(words[-1])):
        words.pop()
    words.sort(key=lambda word: word in "xyz")
    for k, vector in enumerate(_VECTORS):
        if found := re.fullmatch(rf"(?=..)(?:{vector})(?:pos(?:ition)?)?([xyz])", "".join(words)):
            return 3 * k + "xyz".index(found[0][-1]), size
    return None, None


def _in_table(path: Path, unit: str) -> Array:
    """A header decides which column is which. One that only numbers them leaves ASTRA's order."""
    table = read_columns(path, "vectors")
    meant = [k for k, name in enumerate(table.names) if not is_bookkeeping(name)]
    if len({re.sub(r"\d+", "", table.names[k]) for k in meant[1:]}) < 2:
        return table.values[:, meant]
    places, sizes = zip(*map(_place_and_size, table.names))
    wanted = sorted(place for place in places if place is not None)
    if wanted not in (list(range(12)), _IN_PLANE):
        raise ScanError(
            f"the header of {path} leaves open which column is which: {table.listed()}; name them "
            "sx, sy, sz, dx, dy, dz, ux, uy, uz, vx, vy and vz"
        )
    factors = [size / (metres_in(unit) or size) if size else 1.0 for size in sizes]
    return np.multiply(table.values, factors)[:, [places.index(place) for place in wanted]]


def read_vectors(given: Any, unit: str = "mm") -> Array:
    """Return (views, 12) from a file or an array, which may have six numbers for a single row."""
    name = str(given) if isinstance(given, Path) else "the array of vectors"
    if isinstance(given, Path):
        is_binary = given.suffix.lower() in _BINARY
        given = read_only_array(given).read() if is_binary else _in_table(given, unit)
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise ScanError(f"{name} must hold twelve numbers for each view") from None
    values = values.reshape(-1, 12) if values.shape[1:] == (4, 3) else values
    if values.ndim == 2 and values.shape[1] in (7, 13) and np.all(np.diff(values[:, 0]) == 1):
        values = values[:, 1:]  # The first column numbers the views.
    if values.ndim == 2 and len(values) in (6, 12) and values.shape[1] not in (6, 12):
        values = values.T
    if values.ndim != 2 or values.shape[1] not in (6, 12):
        raise ScanError(
            f"{name} has the shape {values.shape}, and not twelve numbers for each view, or six"
        )
    if values.shape[1] == 6:
        flat, values = values, np.zeros((len(values), 12))
        values[:, _IN_PLANE], values[:, 11] = flat, np.hypot(flat[:, 4], flat[:, 5])
    return values


def check_vectors(vectors: Array, views: int, is_cone: bool) -> None:
    """Refuse vectors that describe no scan of so many views."""

    def refuse(is_bad: Any, what: str) -> None:
        if is_bad.any():
            raise ScanError(f"the vectors of view {np.argmax(is_bad)}, counted from 0, {what}")

    if len(vectors) != views:
        lacks = "vectors" if len(vectors) < views else "projection"
        raise ScanError(
            f"the scan has {views} views, but there are vectors for {len(vectors)}, so view "
            f"{min(views, len(vectors))}, counted from 0, has no {lacks}"
        )
    refuse(~np.isfinite(vectors).all(axis=1), "hold NaN or an infinite value")
    first, centres, across, along = vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    normals, ways = np.cross(across, along), centres - first if is_cone else first
    area, *lengths = (np.linalg.norm(each, axis=1) for each in (normals, across, along, ways))
    refuse(area <= _NO_AREA * lengths[0] * lengths[1], "give a detector of no area")
    refuse(
        np.abs(np.sum(normals * ways, axis=1)) <= _NO_AREA * area * lengths[2],
        "put the source into the detector's plane"
        if is_cone
        else "give no ray through the detector",
    )
