"""FITS images, as neutron and astronomical cameras write them."""

import gzip
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.io.raw import ScanError, check_header, reading

MARK, GZIP = b"SIMPLE  =", b"\x1f\x8b"
_BLOCK, _CARD = 2880, 80  # bytes
_MOST_FIELDS = 999  # The standard's limit on axes, and on a table's columns.
_FEWEST_VIEWS = 4


def _checked_size(path: Path) -> int:
    """Astropy loops over whatever count a header gives, so walk through the headers first."""
    with open(path, "rb") as file:
        stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP) else file
        whole, _ = stream.seek(0, 2), stream.seek(0)
        numbers: dict[str, int] = {}
        while block := stream.read(_BLOCK):
            cards = [block[k : k + _CARD] for k in range(0, len(block), _CARD)]
            for found in filter(None, map(re.compile(rb"([A-Z]+\d*) *= *(-?\d+)").match, cards)):
                name = found[1].decode()
                numbers[name] = int(found[2])
                if (
                    name in ("NAXIS", "ZNAXIS", "TFIELDS")
                    and not 0 <= numbers[name] <= _MOST_FIELDS
                ):
                    raise ScanError(f"{path} is a damaged FITS file: its {name} is {numbers[name]}")
            if any(card.rstrip() == b"END" for card in cards):
                sides = [numbers.get(f"NAXIS{k + 1}", 0) for k in range(numbers.get("NAXIS", 0))]
                values = math.prod(sides or [0]) + numbers.get("PCOUNT", 0)
                size = min(abs(values * numbers.get("BITPIX", 8)) // 8, whole)
                stream.seek(size + -size % _BLOCK, 1)
                numbers = {}
    return whole


def _views_among(parts: list[Any]) -> list[Any]:
    """Many like extensions are views. A few are one image with its errors or its mask."""
    shape, count = Counter(part.shape for part in parts).most_common(1)[0]
    return [part for part in parts if part.shape == shape] if count >= _FEWEST_VIEWS else parts[:1]


@contextmanager
def _planes(path: Path) -> Iterator[list[tuple[Any, tuple[int, ...]]]]:
    """Yield each plane's part of the file and its index there, once the sizes have been checked."""
    from astropy.io import fits

    with reading(path, "FITS"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        size = _checked_size(path)
        with fits.open(path, memmap=False) as file:
            parts = [each for each in file if each.is_image and each.shape]
            if not parts or not 2 <= len((parts := _views_among(parts))[0].shape) <= 3:
                raise ScanError(f"{path} holds no image of 2 or 3 dimensions")
            check_header(path, (last := parts[-1]).shape, np.float32)
            needed = last.fileinfo()["datLoc"]
            if not isinstance(last, fits.CompImageHDU):
                needed += math.prod(last.shape) * abs(last.header["BITPIX"]) // 8
            if needed > size:
                raise ScanError(f"{path} is truncated: it needs {needed} bytes but has {size}")
            yield [(part, index) for part in parts for index in np.ndindex(part.shape[:-2])]


def describe_fits(path: Path) -> list[tuple[tuple[int, ...], Any]]:
    """Return the shape and type of each plane."""
    with _planes(path) as planes:
        part, index = planes[0]
        dtype = part.section[(*index, 0)].dtype.newbyteorder("=")
        return [(part.shape[-2:], np.dtype(dtype))] * len(planes)


def plane_names(path: Path) -> list[str]:
    """Return each plane's extension by its name and version. A primary image has no name."""
    with _planes(path) as planes:
        names = [f"{part.name}_{part.ver}" for part, _ in planes]
    return names if len(set(names[1:])) == len(names) - 1 > 0 else []


def read_fits(path: Path, wanted: range, rows: slice) -> list[Array]:
    with _planes(path) as planes:
        lines, chosen = slice(rows.start, rows.stop), (planes[k] for k in wanted)
        return [np.array(part.section[(*index, lines)])[:: rows.step] for part, index in chosen]
