"""FITS images, as neutron and astronomical cameras write them."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.io.raw import ScanError, check_header, reading

MARK = b"SIMPLE  ="


@contextmanager
def _image(path: Path) -> Iterator[Any]:
    """Yield the first part of the file that holds an image, once its size has been checked."""
    from astropy.io import fits

    with reading(path, "FITS"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with fits.open(path, memmap=False) as parts:
            part = next((each for each in parts if each.is_image and each.shape), None)
            if part is None or not 2 <= len(part.shape) <= 3:
                raise ScanError(f"{path} holds no image of 2 or 3 dimensions")
            check_header(path, part.shape, np.float32)
            needed = part.fileinfo()["datLoc"]
            if not isinstance(part, fits.CompImageHDU):
                needed += math.prod(part.shape) * abs(part.header["BITPIX"]) // 8
            if needed > (size := path.stat().st_size):
                raise ScanError(f"{path} is truncated: it needs {needed} bytes but has {size}")
            yield part


def describe_fits(path: Path) -> list[tuple[tuple[int, ...], Any]]:
    """Return the shape and type of each plane."""
    with _image(path) as part:
        dtype = part.section[(0,) * (len(part.shape) - 1)].dtype.newbyteorder("=")
        return [(part.shape[-2:], np.dtype(dtype))] * math.prod(part.shape[:-2])


def read_fits(path: Path, planes: range, rows: slice) -> list[Array]:
    with _image(path) as part:
        lines = slice(rows.start, rows.stop)
        keys = [(k, lines) if len(part.shape) == 3 else lines for k in planes]
        return [np.array(part.section[key])[:: rows.step] for key in keys]
