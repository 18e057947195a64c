"""Zeiss Xradia ``.txrm``: an OLE container with a stream per field and per image."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import olefile
from scipy import ndimage

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.io.raw import AXES, Frames, Raw, ScanError, Stored, check_header, reading

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}


class _Container:
    """Reads views that are divided by the reference image, and then shifted into register."""

    def __init__(self, file: Any, path: Path) -> None:
        self.file, self.path = file, path
        self.shape = tuple(
            self.number(f"ImageInfo/{n}", "<u4")
            for n in ("NoOfImages", "ImageHeight", "ImageWidth")
        )
        check_header(path, self.shape, np.float32)
        self.white, self.gain = None, None
        if file.exists("ReferenceData/Image"):
            reference = self.image("ReferenceData/Image")
            self.white = float(np.median(reference))
            self.gain = self.white / np.where(reference > 0, reference, np.nan)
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

    def image(self, name: str) -> Array:
        kinds = "ReferenceData/DataType", "ReferenceData/ImageInfo/DataType", "ImageInfo/DataType"
        kind = next(k for k in kinds[2 * name.startswith("Image") :] if self.file.exists(k))
        if (code := self.number(kind, "<u4")) not in _TYPES:
            raise ScanError(f"{self.path} holds images of the unknown type {code}")
        return self.values(name, _TYPES[code]).reshape(self.shape[1:]).astype(np.float32)

    def view(self, index: int) -> Array:
        image = self.image(f"ImageData{index // 100 + 1}/Image{index + 1}")
        image = image if self.gain is None else image * self.gain
        if not self.shifts[index].any():
            return image
        # What comes from over half a pixel beyond the detector is unknown.
        moved = ndimage.shift(image, self.shifts[index], order=1, mode="nearest")
        for axis, shift in enumerate(np.rint(self.shifts[index]).astype(int)):
            np.moveaxis(moved, axis, 0)[slice(shift) if shift >= 0 else slice(shift, None)] = np.nan
        return moved

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        return np.stack([self.view(k)[key[1:]].copy() for k in range(self.shape[0])[key[0]]])


@contextmanager
def _open(path: Path) -> Iterator[_Container]:
    with reading(path, "Zeiss"), olefile.OleFileIO(str(path)) as file:
        yield _Container(file, path)


def read_zeiss(path: Path) -> Raw:
    with _open(path) as file:
        source, detector = (abs(file.number(f"ImageInfo/{end}toRADistance")) for end in "SD")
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
        )
        raw.notes.append(Note("reference image", "applied" if file.white else "none"))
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
