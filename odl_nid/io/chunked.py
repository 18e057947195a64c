"""Zarr arrays, alone or in a group."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from odl_nid._base.units import millimetres
from odl_nid.io.raw import Stored, reading, unpacked

_MARKS = ("zarr.json", ".zarray", ".zgroup")


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in _MARKS)


@contextmanager
def _open(path: Path, name: str) -> Iterator[Any]:
    import zarr

    with reading(path, "Zarr"):
        yield zarr.open(path / name, mode="r")


def _pixel_size(pyramid: dict[str, Any]) -> tuple[float, float] | None:
    """Return the sides in mm along the last two axes of a pyramid's finest level."""
    steps = [
        each.get("coordinateTransformations", []) for each in (pyramid, pyramid["datasets"][0])
    ]
    scales = [each["scale"][-2:] for step in steps for each in step if "scale" in each]
    units = [
        millimetres(e.get("unit")) for e in pyramid.get("axes", [])[-2:] if isinstance(e, dict)
    ]
    if not (scales and len(units) == 2 and all(units)):
        return None
    down, across = np.array([*scales, units], float).prod(axis=0).tolist()
    return across, down


def zarr_arrays(path: Path) -> list[Stored]:
    """Of an OME-Zarr pyramid in any group, only the finest level counts."""
    with _open(path, "") as root:
        members = {} if hasattr(root, "shape") else dict(root.members(max_depth=None))
        sizes, coarse = {}, set[str]()
        for group, node in {"": root, **members}.items():
            for pyramid in node.attrs.get("ome", node.attrs).get("multiscales", []):
                levels = [f"{group}/{each['path']}".strip("/") for each in pyramid["datasets"]]
                sizes[levels[0]], coarse = _pixel_size(pyramid), coarse | set(levels[1:])
        arrays = []
        for name, node in sorted((members or {"": root}).items()):
            if hasattr(node, "shape") and name not in coarse:
                opener, units = partial(_open, path, name), str(node.attrs.get("units", ""))
                array = Stored(
                    name or path.name, node.shape, node.dtype, opener, units, sizes.get(name)
                )
                arrays.append(unpacked(array, node.attrs))
        return arrays
