"""Stacks of grey planes: the pages of TIFF files, FITS files, or one bitmap each."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from odl_nid._base.memory import require_memory
from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array
from odl_nid.io import fits
from odl_nid.io.raw import ScanError, Stored, check_header, reading


class _Complaints(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # The standard tells readers to skip a tag of a type that they do not know.
        if record.levelno >= logging.ERROR and "invalid data type" not in record.getMessage():
            raise ValueError(record.getMessage())


@contextmanager
def open_tiff(path: Path) -> Iterator[Any]:
    """Open a TIFF file. tifffile only logs a broken chain of pages, and here that is an error."""
    logger, handler = logging.getLogger("tifffile"), _Complaints()
    logger.addHandler(handler)
    try:
        with reading(path, "TIFF"), tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeHandler(handler)


def full_pages(file: Any) -> list[Any]:
    """Return the pages without thumbnails, which are marked so or are a lone small page."""
    pages = [page for page in file.pages if not page.is_reduced] or list(file.pages)
    areas = [page.imagelength * page.imagewidth for page in pages]
    small = [k for k, area in enumerate(areas) if 4 * area <= max(areas)]
    return [p for k, p in enumerate(pages) if not (small == [k] and k in (0, len(pages) - 1))]


def _grey(path: Path, pixels: Array) -> Array:
    if pixels.ndim == 2:
        return pixels
    if pixels.shape[2] > 2 and not np.all(pixels[..., 1:3] == pixels[..., :1]):
        raise ScanError(
            f"{path} is a colour image of shape {pixels.shape}, but projections are grey"
        )
    return pixels[..., 0]


def _planes(file: Any) -> list[tuple[Any, int]]:
    """Return each plane's page and its number there. A writer may describe only the first page."""
    pages = full_pages(file)
    counts = [math.prod(page.shaped[:2]) for page in pages]
    if len(pages) == 1 and (file.is_imagej or file.is_shaped):
        stated = (file.imagej_metadata or {}).get("images") or file.series[0].size // pages[0].size
        counts[0] *= int(stated)
    return [(page, k) for page, count in zip(pages, counts) for k in range(count)]


def _read_plane(path: Path, file: Any, page: Any, index: int, rows: slice) -> Array:
    *_, height, width, samples = page.shaped
    plain = page.is_final or page.is_contiguous and page.predictor == 1 and page.fillorder == 1
    if not plain:
        require_memory(2 * page.nbytes, f"a page of {file.filename}", "save it uncompressed")
        pixels = page.asarray().reshape(-1, height, width, samples)[index, rows]
    else:
        lines, line = range(height)[rows], width * samples
        start = (index * height + lines[0]) * line * page.dtype.itemsize
        file.filehandle.seek(page.dataoffsets[0] + start)
        count = (lines[-1] + 1 - lines[0]) * line
        pixels = file.filehandle.read_array(file.byteorder + page.dtype.char, count)
        pixels = pixels.reshape(-1, width, samples)[:: lines.step]
    return _grey(path, pixels)


def _kind(path: Path) -> str:
    with open(path, "rb") as stream:
        head = stream.read(len(fits.MARK))
    if head.startswith((fits.MARK, fits.GZIP)):
        return "FITS"
    return "bitmap" if head.startswith((b"\x89PNG", b"BM", b"\xff\xd8\xff")) else "TIFF"


def _read_bitmap(path: Path) -> Array:
    with reading(path, "image"), Image.open(path) as image:
        if image.format == "PNG":  # Pillow would cut 16-bit colour down to 8 bits.
            return _grey(path, imagecodecs.png_decode(path.read_bytes()))
        if image.format != "BMP":  # A camera's JPEG has colours, of which the brightness counts.
            image.draft("L", image.size)
            return np.asarray(image.convert("L"))
        return _grey(path, np.asarray(image.convert("RGB")))


class _Pages:
    """The planes of some files as one array (planes, rows, columns)."""

    def __init__(self, files: Sequence[tuple[Path, int]], shape: tuple[int, ...]) -> None:
        self.files, self.shape = files, shape

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        wanted, parts, first = range(self.shape[0])[key[0]], [], 0
        for path, count in self.files:
            if here := range(max(wanted.start - first, 0), min(wanted.stop - first, count)):
                parts.append((path, here))
            first += count
        # Decoding a bitmap takes long, and frees the interpreter.
        each: Any = parallel if parts and _kind(parts[0][0]) == "bitmap" else map
        found = each(lambda part: _read_planes(part[0], part[1], key[1], key[2]), parts)
        return np.stack([plane for planes in found for plane in planes])[:: wanted.step]


def _read_planes(path: Path, wanted: range, rows: slice, columns: slice) -> list[Array]:
    if (kind := _kind(path)) == "FITS":
        return [each[:, columns] for each in fits.read_fits(path, wanted, rows)]
    if kind == "bitmap":
        return [_read_bitmap(path)[rows, columns].copy()]
    with open_tiff(path) as file:
        planes = _planes(file)
        return [_read_plane(path, file, *planes[k], rows)[:, columns].copy() for k in wanted]


def _describe(path: Path) -> list[tuple[tuple[int, ...], Any]]:
    """Return the shape and type of each plane."""
    if _kind(path) == "FITS":
        return fits.describe_fits(path)
    if _kind(path) == "bitmap":
        with reading(path, "image"), Image.open(path) as image:
            deep = image.mode.startswith("I") or "16" in str(image.tile[0][3])
            return [(image.size[::-1], np.dtype("u2" if deep else "u1"))]
    with open_tiff(path) as file:
        if not len(file.pages):
            raise ScanError(f"{path} is a damaged or truncated TIFF file: it has no pages")
        for page in file.pages:
            check_header(path, page.shape, page.dtype)
        planes = _planes(file)
        page, last = planes[-1]
        end = max(
            max(np.add(each.dataoffsets, each.databytecounts)) for each in {p for p, _ in planes}
        )
        if (unlisted := (last + 1) // math.prod(page.shaped[:2]) - 1) > 0:
            end += unlisted * page.nbytes
        if end > file.filehandle.size:
            raise ScanError(
                f"{path} is truncated: it needs {end} bytes but has {file.filehandle.size}"
            )
        return [(each.shaped[2:4], each.dtype) for each, _ in planes]


def image_stack(paths: Sequence[Path], name: str) -> Stored:
    """Describe the planes of ``paths``, which must all be grey images of one size."""
    files, first, dtypes = [], None, set()
    for path in paths:
        planes = _describe(path)
        first = first or planes[0][0]
        if odd := [shape for shape, _ in planes if shape != first]:
            raise ScanError(
                f"{path} has a page of {odd[0]}, but {paths[0].name} begins with one of {first}"
            )
        files.append((path, len(planes)))
        dtypes |= {dtype for _, dtype in planes}
    whole = (sum(count for _, count in files), *(first or ()))
    return Stored(name, whole, np.result_type(*dtypes), partial(nullcontext, _Pages(files, whole)))
