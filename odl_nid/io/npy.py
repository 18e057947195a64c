"""NumPy's ``.npy`` and ``.npz``, read piece by piece and never unpickled."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from odl_nid._base.validate import Array
from odl_nid.io.raw import ScanError, Stored, check_header, reading


class _Stream:
    """An array in a stream. Unlike a memory map, it works inside an archive."""

    def __init__(self, stream: IO[bytes]) -> None:
        version = npy.read_magic(stream)
        header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        self.shape, self.fortran, self.dtype = header(stream)
        self.stream, self.start = stream, stream.tell()

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        shape, key = (self.shape[::-1], key[::-1]) if self.fortran else (self.shape, key)
        if len(shape) < 3:
            values = self._read(0, shape)[key]
        else:
            line, rows = math.prod(shape[2:]), range(shape[1])[key[1]]
            values = np.empty([len(range(n)[cut]) for n, cut in zip(shape, key)], self.dtype)
            for k, plane in enumerate(range(shape[0])[key[0]]):
                block = self._read(
                    (plane * shape[1] + rows[0]) * line, (rows[-1] + 1 - rows[0], *shape[2:])
                )
                values[k] = block[(slice(None, None, rows.step), *key[2:])]
        return values.T if self.fortran else values

    def _read(self, first: int, shape: tuple[int, ...]) -> Array:
        self.stream.seek(self.start + first * self.dtype.itemsize)
        data = self.stream.read(math.prod(shape) * self.dtype.itemsize)
        return np.frombuffer(data, self.dtype).reshape(shape)


@contextmanager
def _open(path: Path, member: str | None) -> Iterator[_Stream]:
    with reading(path, "NumPy"), ExitStack() as stack:
        stream: Any = stack.enter_context(open(path, "rb"))
        if member:
            stream = stack.enter_context(stack.enter_context(zipfile.ZipFile(stream)).open(member))
        yield _Stream(stream)


def _stored(path: Path, member: str | None, size: int) -> Stored:
    name = member.removesuffix(".npy") if member else path.name
    with _open(path, member) as array:
        if (
            not array.dtype.hasobject
            and size < array.start + math.prod(array.shape) * array.dtype.itemsize
        ):
            check_header(name, array.shape, array.dtype)
            raise ScanError(
                f"{path} is truncated: {name} claims the shape {array.shape} but has {size} bytes"
            )
        return Stored(name, array.shape, array.dtype, partial(_open, path, member))


def npy_array(path: Path) -> Stored:
    array = _stored(path, None, path.stat().st_size)
    if array.dtype.hasobject:
        raise ScanError(
            f"{path} holds pickled Python objects, which are never loaded; save plain numbers"
        )
    return array


def npz_arrays(path: Path) -> list[Stored]:
    with reading(path, "NumPy"), zipfile.ZipFile(path) as archive:
        members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
    arrays = [_stored(path, each.filename, each.file_size) for each in members]
    pickled = [each.name for each in arrays if each.dtype.hasobject]
    if pickled and not any(len(each.shape) > 1 and not each.dtype.hasobject for each in arrays):
        raise ScanError(
            f"{path} holds {pickled[0]} as pickled Python objects, which are never loaded"
        )
    return arrays
