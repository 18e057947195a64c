"""Choosing the reader by a file's first bytes, whatever its name says."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from odl_nid._base.layout import to_numpy
from odl_nid._base.notes import Note
from odl_nid.io import fits, table
from odl_nid.io.chunked import is_zarr, zarr_arrays
from odl_nid.io.exchange import exchange_data, read_exchange, with_als_attributes
from odl_nid.io.folder import files_in, read_extensions, read_folder
from odl_nid.io.hdf5 import read_tree
from odl_nid.io.inventory import Hints, arrange, find_scan, long_axes, only
from odl_nid.io.matlab import matlab_contents, read_matlab
from odl_nid.io.mrc import is_mrc, mrc_array, read_mrc
from odl_nid.io.nexus import image_keys, read_nexus
from odl_nid.io.npy import npy_array, npz_arrays
from odl_nid.io.raw import Raw, ScanError, Stored, check_header
from odl_nid.io.scanners import read_scanner
from odl_nid.io.tiff import image_stack
from odl_nid.io.zeiss import read_zeiss

_SIGNATURES = {
    "MATLAB v7.3": (b"MATLAB 7.3",),
    "MATLAB v5": (b"MATLAB",),
    "NumPy array": (b"\x93NUMPY",),
    "NumPy archive": (b"PK\x03\x04", b"PK\x05\x06"),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "PNG": (b"\x89PNG",),
    "BMP": (b"BM",),
    "Zeiss": (b"\xd0\xcf\x11\xe0",),
    "JPEG": (b"\xff\xd8\xff",),
    "FITS": (fits.MARK, fits.GZIP),
}


def format_of(path: Path, expected: str = "an HDF5, MATLAB, NumPy, TIFF, MRC, FITS or CSV") -> str:
    if not path.exists():
        raise FileNotFoundError(f"no such file: {path} does not exist")
    if path.is_dir():
        return "Zarr" if is_zarr(path) else "folder"
    if not path.is_file() or not path.stat().st_size:
        raise ScanError(f"{path} is empty")
    with open(path, "rb") as stream:
        head = stream.read(16)
    for kind, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    if h5py.is_hdf5(path):
        return "HDF5"
    if is_mrc(path):
        return "MRC"
    if path.suffix.lower() in table.ENDINGS:
        return "table"
    raise ScanError(
        f"{path} is not {expected} file, whatever its name says: it begins with {head!r}"
    )


def _arrays(path: Path, kind: str) -> list[Stored]:
    if kind == "Zeiss":
        raise ScanError(
            f"{path} is a {kind} file, which cannot serve here; save the data as TIFF or .npy"
        )
    if kind == "folder" and not files_in(path):
        raise ScanError(f"{path} holds no TIFF, FITS, PNG, BMP or JPEG files")
    if kind in ("TIFF", "PNG", "BMP", "JPEG", "FITS", "folder"):
        return [image_stack(files_in(path) if kind == "folder" else [path], path.name)]
    if kind == "Zarr":
        return zarr_arrays(path)
    if kind in ("MRC", "table"):
        return [mrc_array(path) if kind == "MRC" else table.table_array(path)]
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
    if scanned := read_scanner(path, hints):
        return scanned
    if (kind := format_of(path)) in ("PNG", "BMP", "JPEG"):
        raise ScanError(
            f"{path} is a {kind} picture, not a scan; give the folder of the projections"
        )
    if kind == "Zeiss":
        return read_zeiss(path)
    if kind == "MRC":
        return read_mrc(path, hints)
    if kind == "table":
        return table.read_table(path, hints)
    if kind == "folder":
        return read_folder(path, hints)
    if kind.startswith("MATLAB"):
        return read_matlab(path, kind == "MATLAB v7.3", hints)
    if kind == "FITS" and (names := fits.plane_names(path)) and not hints.axes:
        return read_extensions(path, names, hints)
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
    return with_als_attributes(raw, tree)


def in_memory(given: Any, name: str) -> Stored:
    """Return a copy of a user's array, as if it were in a file."""
    values = (
        np.ma.filled(given.astype(float), np.nan)
        if np.ma.is_masked(given)
        else np.array(to_numpy(given))
    )
    check_header(name, values.shape, values.dtype)
    return Stored(name, values.shape, values.dtype, partial(nullcontext, values))


def array_raw(array: Stored, hints: Hints) -> Raw:
    if hints.angle_name:
        raise ScanError(f"angles {hints.angle_name!r} is neither a file nor a range")
    notes: list[Note] = []
    return Raw("array", arrange(array, hints, hints.angle_count, notes), [], notes=notes)
