"""Choosing the reader by a file's first bytes, whatever its name says."""

from pathlib import Path

import h5py

from odl_nid.scans.formats.exchange import exchange_data, read_exchange
from odl_nid.scans.formats.hdf5 import read_tree
from odl_nid.scans.formats.inventory import Hints, find_scan, long_axes, only
from odl_nid.scans.formats.matlab import matlab_contents, read_matlab
from odl_nid.scans.formats.nexus import image_keys, read_nexus
from odl_nid.scans.formats.npy import npy_array, npz_arrays
from odl_nid.scans.formats.tiff import files_in, read_folder, tiff_stack
from odl_nid.scans.raw import Raw, ScanError, Stored

_SIGNATURES = {
    "MATLAB v7.3": (b"MATLAB 7.3",),
    "MATLAB v5": (b"MATLAB",),
    "NumPy array": (b"\x93NUMPY",),
    "NumPy archive": (b"PK\x03\x04", b"PK\x05\x06"),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "PNG": (b"\x89PNG",),
    "JPEG": (b"\xff\xd8\xff",),
}


def format_of(path: Path, expected: str = "an HDF5, MATLAB, NumPy or TIFF") -> str:
    if not path.exists():
        raise FileNotFoundError(f"no such file: {path} does not exist")
    if path.is_dir():
        return "folder"
    if not path.is_file() or not path.stat().st_size:
        raise ScanError(f"{path} is empty")
    with open(path, "rb") as stream:
        head = stream.read(16)
    for kind, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    if h5py.is_hdf5(path):
        return "HDF5"
    raise ScanError(
        f"{path} is not {expected} file, whatever its name says: it begins with {head!r}"
    )


def _arrays(path: Path, kind: str) -> list[Stored]:
    if kind in ("PNG", "JPEG"):
        raise ScanError(f"{path} is a {kind} picture, not a scan; save the data as TIFF or .npy")
    if kind == "folder" and not files_in(path):
        raise ScanError(f"{path} holds no TIFF files")
    if kind in ("TIFF", "folder"):
        return [tiff_stack([path] if kind == "TIFF" else files_in(path), path.name)]
    if kind.startswith("MATLAB"):
        return matlab_contents(path, kind == "MATLAB v7.3")[0]
    if kind == "HDF5":
        tree = read_tree(path)
        return tree.distinct(tree.arrays)
    return [npy_array(path)] if kind == "NumPy array" else npz_arrays(path)


def read_only_array(path: Path) -> Stored:
    """Return the one array that a file of flats, darks or angles holds."""
    arrays = [each for each in _arrays(path, format_of(path)) if long_axes(each)]
    if not arrays:
        raise ScanError(f"{path} holds no array")
    return only(arrays, f"meant in {path}", "a file that holds it alone")


def read_raw(path: Path, hints: Hints) -> Raw:
    kind = format_of(path)
    if kind == "folder":
        return read_folder(path, hints)
    if kind.startswith("MATLAB"):
        return read_matlab(path, kind == "MATLAB v7.3", hints)
    if kind != "HDF5":
        return find_scan(path, kind, _arrays(path, kind), hints)
    tree = read_tree(path)
    if exchange_data(tree):
        return read_exchange(tree, hints)
    if image_keys(tree):
        return read_nexus(tree, hints)
    if not any(len(long_axes(each)) > 1 for each in tree.arrays.values()):
        for name in tree.dangling:
            tree.refuse_dangling(name)
    raw = find_scan(path, kind, tree.distinct(tree.arrays), hints)
    raw.files = sorted(tree.files)
    return raw
