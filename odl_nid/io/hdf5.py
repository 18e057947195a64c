"""The datasets of an HDF5 file, through its soft and external links."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from odl_nid._base.units import metres_in, millimetres
from odl_nid.io.raw import ScanError, Stored, reading, unpacked

_KEV = {"ev": 1e-3, "kev": 1.0, "mev": 1e3}
_MOST_ENTRIES = 20_000
_MOST_LEVELS = 8
_WANTED = (
    *("units", "unit", "axes", "description", "vector", "NX_class", "MATLAB_class"),
    *("NeXus_Coordinate_System", "scale_factor", "scaling_factor", "add_offset", "offset"),
    *("arange", "pxsize"),
)


def text(value: Any) -> str:
    """Return an attribute, or a short list of them, as text."""
    parts = [
        each.decode("utf-8", "replace") if isinstance(each, bytes) else str(each)
        for each in np.ravel(value)
    ]
    return ":".join(parts).strip()


def _file(path: Path) -> h5py.File:
    import hdf5plugin  # noqa: F401  # It registers the detectors' compressions.

    # Not every file system has locks, but a file that is open already must be opened as it was.
    for locking in (False, None):
        with suppress(OSError):
            return h5py.File(path, "r", locking=locking)
    return h5py.File(path, "r", locking=True)


def _missing_source(dataset: h5py.Dataset, files: set[Path], level: int = 0) -> str | None:
    """A virtual dataset reads as zeros where a source is gone or too short, at any level."""
    home = Path(dataset.file.filename)
    for _, name, inner, region in dataset.virtual_sources() if dataset.is_virtual else ():
        places = [home] if name == "." else [home.parent / name, home.parent / Path(name).name]
        if "%b" in name:  # A pattern for a growing series of files.
            continue
        if not (path := next((each for each in places if each.is_file()), None)):
            return f"the file {name}"
        files.add(path.resolve())
        with _open(path, "/") as root:
            if not isinstance(source := root.get(inner), h5py.Dataset) or level > _MOST_LEVELS:
                return f"{inner} in the file {path.name}"
            if region.get_select_type() == h5py.h5s.SEL_HYPERSLABS:
                with suppress(RuntimeError, ValueError):  # An unlimited region has no bounds.
                    if np.any(np.greater_equal(region.get_select_bounds()[1], source.shape)):
                        return f"a part beyond the end of {inner} in the file {path.name}"
            if missing := _missing_source(source, files, level + 1):
                return missing
    return None


@contextmanager
def _open(path: Path, name: str) -> Iterator[Any]:
    with reading(path, "HDF5"), _file(path) as file:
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

    def number(self, name: str) -> float | None:
        """Return a single finite number, which may be stored as text, or once for each frame."""
        if (array := self.arrays.get(name)) is None:
            return None
        if np.prod(array.shape) != 1:
            is_list = len(array.shape) == 1 and np.dtype(array.dtype).kind in "iuf"
            values = array.read().astype(float) if is_list and array.shape[0] else np.zeros(0)
            if not (values := values[np.isfinite(values)]).size:
                return None
            usual = float(np.median(values))
            return usual if np.mean(np.isclose(values, usual, rtol=0.01, atol=0)) > 0.8 else None
        with array.open() as dataset:
            given = text(dataset[()]).lower()
        with suppress(ValueError):
            if np.isfinite(value := float({"true": "1", "false": "0"}.get(given, given))):
                return value
        return None

    def energy(self, *names: str) -> float | None:
        """Return the first of these that is stored, in keV."""
        for name in names:
            if (value := self.number(name)) and value > 0:
                unit = self.arrays[name].units.strip().lower() or ("ev" if value > 1000 else "kev")
                return value * _KEV[unit] if unit in _KEV else None
        return None

    def metres(self, name: str, default_unit: str) -> float | None:
        length = self.length(name, default_unit=default_unit)
        size = metres_in(length[1]) if length else None
        return length[0] * size if length and size else None

    def length(self, name: str, default_unit: str = "") -> tuple[float, str | None] | None:
        """Return a positive length and its unit, which is mm if the file's unit is known."""
        if (value := self.number(name)) is None or value <= 0:
            return None
        factor = millimetres(self.arrays[name].units or default_unit)
        return value * (factor or 1), "mm" if factor else None

    def groups(self, kind: str, under: str) -> list[str]:
        """Return the groups of a NeXus class."""
        names = (name for name, each in self.attributes.items() if each.get("NX_class") == kind)
        return [name for name in names if name.startswith(f"{under}/")]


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
            tree.attributes[name] = {k: text(node.attrs[k]) for k in _WANTED if k in node.attrs}
            identity = Path(node.file.filename).resolve(), h5py.h5o.get_info(node.id).addr
            if isinstance(node, h5py.Group) and identity not in above and not key.startswith("#"):
                visit(node, name, (*above, identity))
            elif isinstance(node, h5py.Dataset) and node.shape is not None:
                if source := _missing_source(node, tree.files):
                    tree.dangling[name] = source
                    continue
                tree.files.add(identity[0])
                tree.first_name[name] = seen.setdefault(identity, name)
                units = tree.attributes[name].get("units") or tree.attributes[name].get("unit", "")
                stored = Stored(name, node.shape, node.dtype, partial(_open, path, name), units)
                is_packed = node.ndim > 1 and node.dtype.kind in "iuf"
                tree.arrays[name] = unpacked(stored, tree.attributes[name] if is_packed else {})

    with _open(path, "/") as root:
        visit(root, "", ())
    # A soft link to a broken external link is best explained by the latter.
    tree.dangling = {
        name: tree.dangling.get(target, target) for name, target in tree.dangling.items()
    }
    return tree
