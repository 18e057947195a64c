"""TIFF: a sinogram, a stack of pages, or a folder with a file per projection."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from odl_nid._base.memory import require_memory
from odl_nid._base.validate import Array
from odl_nid.scans.angles import ANGLE_NAME, read_angle_file
from odl_nid.scans.formats.inventory import DARK_NAME, FLAT_NAME, Hints, reference_frames
from odl_nid.scans.raw import AXES, Frames, Raw, ScanError, Stored, check_header, reading


class _Complaints(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        raise ValueError(record.getMessage())


@contextmanager
def open_tiff(path: Path) -> Iterator[Any]:
    """Open a TIFF file. tifffile only logs a broken chain of pages, and here that is an error."""
    logger, handler = logging.getLogger("tifffile"), _Complaints(logging.ERROR)
    logger.addHandler(handler)
    try:
        with reading(path, "TIFF"), tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeHandler(handler)


def _read_page(file: Any, index: int, rows: slice) -> Array:
    first = file.pages[0]
    if index < len(file.pages):
        page, offset = file.pages[index], 0
    else:  # ImageJ's stacks of over 4 GB describe only their first page.
        page, offset = first, index * first.nbytes
    if not page.is_final and not (
        page.is_contiguous and page.predictor == 1 and page.fillorder == 1
    ):
        require_memory(2 * page.nbytes, f"a page of {file.filename}", "save it uncompressed")
        return page.asarray()[rows]
    lines, width = range(page.shape[0])[rows], page.shape[1]
    file.filehandle.seek(page.dataoffsets[0] + offset + lines[0] * width * page.dtype.itemsize)
    block = file.filehandle.read_array(
        file.byteorder + page.dtype.char, (lines[-1] + 1 - lines[0]) * width
    )
    return block.reshape(-1, width)[:: lines.step]


class _Pages:
    """The pages of some files as one array (pages, rows, columns)."""

    def __init__(self, files: Sequence[tuple[Path, int]], shape: tuple[int, ...]) -> None:
        self.files, self.shape = files, shape

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        wanted, planes, first = range(self.shape[0])[key[0]], [], 0
        for path, count in self.files:
            if here := [k for k in range(count) if first + k in wanted]:
                with open_tiff(path) as file:
                    planes += [_read_page(file, k, key[1])[:, key[2]].copy() for k in here]
            first += count
        return np.stack(planes)


def tiff_stack(paths: Sequence[Path], name: str) -> Stored:
    """Describe the pages of ``paths``, which must all be grey images of one size."""
    files, shape, dtype = [], None, None
    for path in paths:
        with open_tiff(path) as file:
            if not (count := len(file.pages)):
                raise ScanError(f"{path} is a damaged or truncated TIFF file: it has no pages")
            end = 0
            for page in file.pages:
                check_header(path, page.shape, page.dtype)
                if len(page.shape) != 2:
                    raise ScanError(
                        f"{path} is a colour image of shape {page.shape}, but projections are grey"
                    )
                shape, dtype = shape or page.shape, dtype or page.dtype
                if page.shape != shape:
                    raise ScanError(
                        f"{path} has a page of {page.shape}, but {paths[0].name} "
                        f"begins with one of {shape}"
                    )
                end = max(end, *np.add(page.dataoffsets, page.databytecounts))
            if count == 1 and file.is_imagej:
                count = int(file.imagej_metadata.get("images", 1))
                end += (count - 1) * page.nbytes
            if end > file.filehandle.size:
                raise ScanError(
                    f"{path} is truncated: it needs {end} bytes but has {file.filehandle.size}"
                )
            files.append((path, count))
    whole = (sum(count for _, count in files), *(shape or ()))
    return Stored(name, whole, dtype, partial(nullcontext, _Pages(files, whole)))


def _natural(path: Path) -> list[Any]:
    return [
        int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(path).lower()))
    ]


def files_in(
    folder: Path, endings: tuple[str, ...] = (".tif", ".tiff"), depth: int = 2
) -> list[Path]:
    """Return the visible files with these endings, in natural order: p2 before p10."""
    found = [path for level in range(depth) for path in folder.glob("*/" * level + "*")]
    visible = [
        p for p in found if not any(part.startswith(".") for part in p.relative_to(folder).parts)
    ]
    return sorted(
        (p for p in visible if p.suffix.lower() in endings and not p.is_dir()), key=_natural
    )


def _role(path: Path, folder: Path) -> str:
    name = str(path.relative_to(folder).with_suffix(""))
    return "darks" if DARK_NAME.search(name) else "flats" if FLAT_NAME.search(name) else ""


def _series(folder: Path, paths: list[Path], hints: Hints) -> list[Path]:
    """Return the one run of files whose names differ only in their numbers."""
    runs: dict[str, list[Path]] = {}
    for path in paths:
        runs.setdefault(re.sub(r"\d+([._-]+\d+)*", "*", str(path.relative_to(folder))), []).append(
            path
        )
    if hints.dataset:
        runs = {hints.dataset: [path for path in paths if path.match(hints.dataset)]}
    runs = {name: run for name, run in runs.items() if len(run) > 1}
    if not runs:
        raise ScanError(
            f"{folder} holds no series of TIFF projections; --dataset takes a pattern for them"
        )
    if len(runs) > 1:
        listed = ", ".join(f"'{name}' ({len(run)} files)" for name, run in runs.items())
        raise ScanError(f"{folder} holds several series: {listed}; pick one with --dataset")
    return next(iter(runs.values()))


def read_folder(folder: Path, hints: Hints) -> Raw:
    if hints.angle_name:
        raise ScanError(f"--angles {hints.angle_name} is neither a file nor a range")
    images = files_in(folder)
    paths = _series(
        folder, [path for path in images if hints.dataset or not _role(path, folder)], hints
    )
    axes = hints.axes if hints.axes and len(hints.axes) == 3 else AXES
    raw = Raw("folder of TIFF files", Frames(tiff_stack(paths, folder.name), axes), list(paths))
    raw.notes.append(
        f"projections: {len(paths)} files, {paths[0].name} to {paths[-1].name} (--dataset)"
    )
    for role in ("flats", "darks"):
        found = [path for path in images if _role(path, folder) == role and path not in paths]
        # Projections often lie in a folder of their own, beside their flats and darks.
        found = found or [
            p for p in files_in(folder.parent, depth=1) if _role(p, folder.parent) == role
        ]
        if found:
            setattr(
                raw,
                role,
                reference_frames(tiff_stack(found, found[0].name), Frames(raw.frames.stored, axes)),
            )
            raw.files += found
            raw.notes.append(f"{role}: {len(found)} from {found[0]} on (--{role})")
    lists = [
        [path for path in files_in(place, (".txt", ".csv"), depth) if ANGLE_NAME.search(path.stem)]
        for place, depth in ((folder, 2), (folder.parent, 1))
    ]
    if not hints.has_angles and (found := lists[0] or lists[1]):
        if len(found) > 1:
            raise ScanError(
                "several files could list the angles: "
                f"{', '.join(map(str, found))}; pick one with --angles"
            )
        raw.angles, raw.angle_unit = read_angle_file(found[0])
        raw.files += found
        raw.notes.append(f"angles: taken from {found[0]} (--angles)")
    return raw
