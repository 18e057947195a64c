"""Zeiss Xradia ``.txrm``: an OLE container with a stream per field and per image."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import olefile

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.io.raw import AXES, Frames, Raw, ScanError, Stored, check_header, reading
from odl_nid.io.shifted import shifted_rows

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}


def _part_of_stream(file: Any, name: str, start: int, stop: int) -> bytes:
    """Read only the sectors that hold these bytes. olefile's own streams load all of theirs."""
    entry = file.root
    for part in name.lower().split("/"):
        entry = entry.kids_dict[part]
    if entry.size < stop:
        raise ValueError(f"{name} is cut short")
    if entry.size < file.minisectorcutoff:  # Small streams share their sectors.
        return file.openstream(name).read()[start:stop]
    sector, pieces = entry.isectStart, []
    for offset in range(0, stop, file.sectorsize):
        if sector >= len(file.fat):
            raise ValueError(f"{name} is cut short")
        if offset + file.sectorsize > start:
            pieces.append(file.getsect(sector))
        sector = file.fat[sector]
    return b"".join(pieces)[start % file.sectorsize :][: stop - start]


class _Container:
    """Reads views that are divided by the reference image, and then shifted into register."""

    def __init__(self, file: Any, path: Path) -> None:
        self.file, self.path = file, path
        self.shape = tuple(
            self.number(f"ImageInfo/{n}", "<u4")
            for n in ("NoOfImages", "ImageHeight", "ImageWidth")
        )
        check_header(path, self.shape, np.float32)
        self.white, self.references = None, self._references()
        if self.references:
            self.white = float(np.median(self.references[0]))
        names = [f"Alignment/{axis}-Shifts" for axis in "YX"]
        self.shifts = np.transpose(
            [self.per_view(n) if file.exists(n) else np.zeros(self.shape[0]) for n in names]
        )

    def values(self, name: str, dtype: Any = "<f4") -> Array:
        if not self.file.exists(name):
            raise ScanError(f"{self.path} lacks {name}; is it a whole Zeiss .txrm file?")
        return np.frombuffer(self.file.openstream(name).read(), dtype)

    def number(self, name: str, dtype: Any = "<f4") -> Any:
        return self.values(name, dtype)[0].item()

    def per_view(self, name: str) -> Array:
        if (
            len(values := self.values(name)) < self.shape[0]
            or not np.isfinite(values[: self.shape[0]]).all()
        ):
            raise ScanError(
                f"{name} in {self.path} does not hold a number for each of {self.shape[0]} views"
            )
        return values[: self.shape[0]].astype(float)

    def _references(self) -> list[Array]:
        """Several references are taken at even steps, from the first view to the last."""
        names = ["ReferenceData/Image"] if self.file.exists("ReferenceData/Image") else []
        if self.file.exists("MultiReferenceData/Image1"):
            numbered = (f"MultiReferenceData/Image{k}" for k in count(1))
            names = list(takewhile(self.file.exists, numbered))
        return [self.image(name).astype(np.float32) for name in names]

    def image(self, name: str, rows: slice = slice(None)) -> Array:
        group = name.split("/")[0]
        kinds = f"{group}/DataType", f"{group}/ImageInfo/DataType", "ImageInfo/DataType"
        code = self.number(next((k for k in kinds if self.file.exists(k)), kinds[-1]), "<u4")
        if code not in _TYPES:
            raise ScanError(f"{self.path} holds images of the unknown type {code}")
        dtype, wanted = np.dtype(_TYPES[code]), np.arange(self.shape[1])[rows]
        if len(wanted) in (0, self.shape[1]) or not self.file.exists(name):
            return self.values(name, dtype).reshape(self.shape[1:])[rows]
        line, first = self.shape[2] * dtype.itemsize, wanted.min()
        part = _part_of_stream(self.file, name, first * line, (wanted.max() + 1) * line)
        return np.frombuffer(part, dtype).reshape(-1, self.shape[2])[wanted - first]

    def rows(self, index: int, rows: slice) -> Array:
        """Return some rows of a view, over its reference."""
        image = self.image(f"ImageData{index // 100 + 1}/Image{index + 1}", rows).astype(np.float32)
        if not self.references:
            return image
        place = index / max(self.shape[0] - 1, 1) * (len(self.references) - 1)
        reference = self.references[int(place)][rows]
        if share := place % 1:
            reference = (1 - share) * reference + share * self.references[int(place) + 1][rows]
        return image * (self.white / np.where(reference > 0, reference, np.nan))

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        views = [
            shifted_rows(partial(self.rows, k), self.shape[1], key[1], self.shifts[k])[:, key[2]]
            for k in range(self.shape[0])[key[0]]
        ]
        return np.stack(views)


@contextmanager
def _open(path: Path) -> Iterator[_Container]:
    with reading(path, "Zeiss"), olefile.OleFileIO(str(path)) as file:
        yield _Container(file, path)


def read_zeiss(path: Path) -> Raw:
    with _open(path) as file:
        source, detector = (abs(file.number(f"ImageInfo/{end}toRADistance")) for end in "SD")
        if file.file.exists(kind := "ImageInfo/XrayGeometry") and file.number(kind, "<u4") != 1:
            source = 0.0  # A microscope with optics stores distances that mean nothing.
        if (
            source
            and np.ptp(steps := file.values("ImageInfo/StoRADistance")[: file.shape[0]])
            > 1e-3 * source
        ):
            raise ScanError(f"StoRADistance in {path} changes by {np.ptp(steps):g} between views")
        pixel = file.number("ImageInfo/PixelSize") * 1e-3  # It is the size at the axis, in µm.
        if not 0 < pixel < np.inf:
            raise ScanError(f"the pixel size in {path} is not a positive number")
        frames = Frames(Stored(path.name, file.shape, np.float32, partial(_open, path)), AXES)
        raw = Raw(
            "Zeiss txrm",
            frames,
            [path],
            angles=file.per_view("ImageInfo/Angles"),
            flat_level=file.white,
            likely_center=(file.shape[2] - 1) / 2,  # Its shifts put the axis there.
        )
        raw.notes.append(Note("reference images", f"{len(file.references)} applied"))
        raw.notes.append(
            Note("shifts per view", f"up to {np.abs(file.shifts).max():.3g} pixels, undone")
        )
    if source:
        raw.distances, pixel = (source, detector), pixel * (source + detector) / source
    raw.angle_unit, raw.values, raw.pixel_size, raw.length_unit = (
        "degrees",
        "counts",
        (pixel, pixel),
        "mm",
    )
    return raw
