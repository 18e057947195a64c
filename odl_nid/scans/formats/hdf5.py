"""The datasets of an HDF5 file, through its soft and external links."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from odl_nid.scans.raw import ScanError, Stored, reading

_MOST_ENTRIES = 20_000
_MILLIMETRES = {
    "m": 1e3,
    "cm": 10.0,
    "mm": 1.0,
    "um": 1e-3,
    "µm": 1e-3,
    "μm": 1e-3,
    "micron": 1e-3,
    "microns": 1e-3,
    "nm": 1e-6,
}


def text(value: Any) -> str:
    """Return an attribute, or a short list of them, as text."""
    parts = [
        each.decode("utf-8", "replace") if isinstance(each, bytes) else str(each)
        for each in np.ravel(value)
    ]
    return ":".join(parts).strip()


def _missing_source(dataset: h5py.Dataset) -> str | None:
    """A virtual dataset reads as zeros where its source file is gone."""
    folder = Path(dataset.file.filename).parent
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        name = source.file_name
        if name != "." and not (folder / name).exists() and not (folder / Path(name).name).exists():
            return str(name)
    return None


@contextmanager
def _open(path: Path, name: str) -> Iterator[Any]:
    with reading(path, "HDF5"), h5py.File(path, "r", locking=False) as file:
        yield file[name]


@dataclass
class Tree:
    """Everything in a file, by path. ``dangling`` maps broken links to what they miss."""

    path: Path
    arrays: dict[str, Stored] = field(default_factory=dict)
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)
    dangling: dict[str, str] = field(default_factory=dict)
    files: set[Path] = field(default_factory=set)
    #: One path for each dataset, however many links lead to it.
    first_name: dict[str, str] = field(default_factory=dict)

    def distinct(self, names: Any) -> list[Stored]:
        return list(
            {self.first_name[name]: self.arrays[name] for name in reversed(list(names))}.values()
        )[::-1]

    def refuse_dangling(self, name: str) -> None:
        for link, target in self.dangling.items():
            if f"{name}/".startswith(f"{link}/"):
                raise ScanError(f"{link} in {self.path} links to {target}, which is missing")

    def length(self, name: str, default_unit: str = "") -> tuple[float, str | None] | None:
        """Return a positive length and its unit, which is mm if the file's unit is known."""
        array = self.arrays.get(name)
        if array is None or np.prod(array.shape) != 1:
            return None
        try:
            with array.open() as dataset:
                given = text(dataset[()])
            value = float(given)
        except ValueError:
            return None
        factor = _MILLIMETRES.get(array.units.lower() or default_unit)
        return (value * (factor or 1), "mm" if factor else None) if 0 < value < np.inf else None


def read_tree(path: Path) -> Tree:
    tree = Tree(path, files={path})
    seen: dict[Any, str] = {}

    def visit(group: h5py.Group, prefix: str, above: tuple[Any, ...]) -> None:
        for key in group:
            name = f"{prefix}/{key}"
            if len(tree.attributes) > _MOST_ENTRIES:
                raise ScanError(f"{path} has more than the limit of {_MOST_ENTRIES} entries")
            try:
                node = group[key]
            except (KeyError, OSError, RuntimeError):
                link = group.get(key, getlink=True)
                if isinstance(link, h5py.HardLink):
                    raise
                tree.dangling[name] = (
                    f"{link.path} in the file {link.filename}"
                    if hasattr(link, "filename")
                    else link.path
                )
                continue
            wanted = ("units", "axes", "description", "NX_class", "MATLAB_class")
            tree.attributes[name] = {k: text(node.attrs[k]) for k in wanted if k in node.attrs}
            identity = Path(node.file.filename).resolve(), h5py.h5o.get_info(node.id).addr
            if isinstance(node, h5py.Group) and identity not in above and not key.startswith("#"):
                visit(node, name, (*above, identity))
            elif isinstance(node, h5py.Dataset) and node.shape is not None:
                if source := _missing_source(node):
                    tree.dangling[name] = f"the file {source}"
                    continue
                tree.files.add(identity[0])
                tree.first_name[name] = seen.setdefault(identity, name)
                units = tree.attributes[name].get("units", "")
                tree.arrays[name] = Stored(
                    name, node.shape, node.dtype, partial(_open, path, name), units
                )

    with _open(path, "/") as root:
        visit(root, "", ())
    # A soft link to a broken external link is best explained by the latter.
    tree.dangling = {
        name: tree.dangling.get(target, target) for name, target in tree.dangling.items()
    }
    return tree
