"""Zarr arrays, alone or in a group."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from odl_nid.io.raw import Stored, reading

_MARKS = ("zarr.json", ".zarray", ".zgroup")


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in _MARKS)


@contextmanager
def _open(path: Path, name: str) -> Iterator[Any]:
    import zarr

    with reading(path, "Zarr"):
        yield zarr.open(path / name, mode="r")


def zarr_arrays(path: Path) -> list[Stored]:
    """Of an OME-Zarr pyramid, only the finest level counts."""
    with _open(path, "") as root:
        if hasattr(root, "shape"):
            return [Stored(path.name, root.shape, root.dtype, partial(_open, path, ""))]
        pyramids = root.attrs.get("ome", root.attrs).get("multiscales", [])
        coarse = {level["path"] for each in pyramids for level in each["datasets"][1:]}
        return [
            Stored(
                name,
                node.shape,
                node.dtype,
                partial(_open, path, name),
                str(node.attrs.get("units", "")),
            )
            for name, node in sorted(root.members(max_depth=None), key=lambda each: each[0])
            if hasattr(node, "shape") and name not in coarse
        ]
