"""Twelve numbers for each view, as ASTRA describes a trajectory."""

from pathlib import Path
from typing import Any

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.io.detect import read_only_array
from odl_nid.io.raw import ScanError
from odl_nid.io.table import table_array

_BINARY = ".npy", ".npz", ".mat", ".h5", ".hdf5"
_NO_AREA = 1e-4  # The sine of an angle that counts as zero.


def read_vectors(given: Any) -> Array:
    """Return (views, 12) from a file or an array."""
    name = "the array of vectors"
    if isinstance(given, Path):
        stored = read_only_array(given) if given.suffix.lower() in _BINARY else table_array(given)
        name, given = str(given), stored.read()
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise ScanError(f"{name} must hold twelve numbers for each view") from None
    values = values.reshape(-1, 12) if values.shape[1:] == (4, 3) else values
    if values.ndim == 2 and values.shape[1] == 13 and np.array_equal(values[0, 1:], np.arange(12)):
        values = values[1:]
    if values.ndim == 2 and values.shape[1] == 13 and np.all(np.diff(values[:, 0]) == 1):
        values = values[:, 1:]  # The first column numbers the views.
    if values.ndim == 2 and len(values) == 12 and values.shape[1] != 12:
        values = values.T
    if values.ndim != 2 or values.shape[1] != 12:
        raise ScanError(
            f"{name} has the shape {values.shape}, and not twelve numbers for each view"
        )
    # A data frame heads its columns with their numbers.
    return values[int(np.array_equal(values[0], np.arange(12))) :]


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
