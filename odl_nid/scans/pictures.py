"""Photographs and other pictures, read and written at their own intensity scale."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from odl_nid._base.files import whole_file
from odl_nid._base.memory import require_memory
from odl_nid._base.validate import Array
from odl_nid.scans.formats.detect import format_of
from odl_nid.scans.formats.npy import npy_array
from odl_nid.scans.formats.tiff import open_tiff
from odl_nid.scans.raw import ScanError, check_header, reading

PICTURE_ENDINGS = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".npy")
_ORIENTATION = 274  # The EXIF and TIFF tag.
_BYTES_PER_VALUE = 350  # for the whole reconstruction


@dataclass(frozen=True)
class Picture:
    """``values`` is (channels, rows, columns) or (channels, slices, rows, columns), upright."""

    values: Array
    alpha: Array | None
    dtype: Any
    has_channel_axis: bool
    profile: bytes | None = None


def _upright(pixels: Array, orientation: int) -> Array:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[
        :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1
    ]


def _check_size(path: Path, shape: tuple[int, ...], dtype: Any) -> None:
    check_header(path, shape, dtype)
    require_memory(
        _BYTES_PER_VALUE * float(np.prod(shape)), f"restoring {path}", "crop it or scale it down"
    )


def _read_tiff(path: Path) -> tuple[Array, bool, bytes | None]:
    with open_tiff(path) as file:
        series, page = file.series[0], file.pages[0]
        _check_size(path, series.shape, series.dtype)
        if page.photometric not in (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB):
            return _read_with_pillow(path, "TIFF")
        pixels, channels = series.asarray(), max(series.axes.find("S"), series.axes.find("C"))
        if channels < 0 and pixels.ndim == 3 and pixels.shape[2] <= 4:
            channels = 2  # Colour that a script saved as a stack of pages.
        if channels >= 0:
            pixels = np.moveaxis(pixels, channels, -1)
        if pixels.ndim - (channels >= 0) == 2:
            pixels = _upright(pixels, page.tags.valueof(_ORIENTATION, 1))
        return pixels, channels >= 0, page.tags.valueof("InterColorProfile")


def _read_with_pillow(path: Path, kind: str) -> tuple[Array, bool, bytes | None]:
    with reading(path, kind), Image.open(path) as image:
        _check_size(path, (*image.size, len(image.getbands())), np.uint8)
        image.load()
        profile = image.info.get("icc_profile") if image.mode in ("RGB", "RGBA", "L") else None
        if kind == "PNG":  # Pillow would cut 16-bit colour down to 8 bits.
            pixels = imagecodecs.png_decode(path.read_bytes())
        else:
            pixels = np.asarray(image.convert("L" if image.mode in ("L", "1") else "RGB"))
        return _upright(pixels, image.getexif().get(_ORIENTATION, 1)), pixels.ndim == 3, profile


def read_picture(path: Path) -> Picture:
    if (kind := format_of(path, "a PNG, JPEG, TIFF or .npy")) == "NumPy array":
        stored = npy_array(path)
        _check_size(path, stored.shape, stored.dtype)
        pixels, profile = stored.read(), None
        has_channels = pixels.ndim == 3 and pixels.shape[2] <= 4
    elif kind in ("PNG", "JPEG", "TIFF"):
        pixels, has_channels, profile = (
            _read_tiff(path) if kind == "TIFF" else _read_with_pillow(path, kind)
        )
    else:
        raise ScanError(f"{path} is not a PNG, JPEG, TIFF or .npy picture")
    if pixels.ndim - has_channels not in (2, 3):
        raise ScanError(f"{path} has the shape {pixels.shape}, which is no picture or volume")
    if not np.isfinite(pixels).all():
        raise ScanError(
            f"{path} holds {np.sum(~np.isfinite(pixels))} values that are NaN or infinite"
        )
    pixels = pixels.astype(np.uint8) * 255 if pixels.dtype == bool else pixels
    layers = np.moveaxis(pixels, -1, 0) if has_channels else pixels[None]
    colours, alpha = (layers[:-1], layers[-1]) if len(layers) in (2, 4) else (layers, None)
    return Picture(
        colours.astype(np.float32), alpha, pixels.dtype.newbyteorder("="), has_channels, profile
    )


def check_fits(path: Path, picture: Picture) -> None:
    """Refuse a format that cannot hold the picture."""
    ending = path.suffix.lower()
    if ending in (".tif", ".tiff", ".npy"):
        return
    if picture.values.ndim != 3 or len(picture.values) > 3:
        raise ValueError(f"{path} cannot hold a volume or so many channels; use .tif or .npy")
    if (
        picture.dtype not in (np.uint8, np.uint16)
        and not -0.5 <= picture.values.min() <= picture.values.max() <= 1.5
    ):
        raise ValueError(
            f"{path} cannot hold {picture.dtype} values outside 0 to 1; use .tif or .npy"
        )
    if ending != ".png" and picture.alpha is not None:
        raise ValueError(f"{path} cannot hold the picture's alpha channel; use .png or .tif")


def write_picture(path: Path, values: Array, like: Picture) -> None:
    """Write ``values`` with the alpha, type and scale of ``like``, as far as the format allows."""
    layers = values if like.alpha is None else np.concatenate([values, like.alpha[None]])
    pixels = np.moveaxis(layers, 0, -1) if like.has_channel_axis else layers[0]
    ending, dtype = path.suffix.lower(), np.dtype(like.dtype)
    if ending in (".png", ".jpg", ".jpeg"):
        white = np.iinfo(dtype).max if dtype in (np.uint8, np.uint16) else 1
        dtype = np.dtype(np.uint16 if ending == ".png" and dtype != np.uint8 else np.uint8)
        pixels = pixels * (np.iinfo(dtype).max / white)
    if dtype.kind in "iu":
        pixels = np.clip(np.rint(pixels.astype(float)), np.iinfo(dtype).min, np.iinfo(dtype).max)
    pixels = np.ascontiguousarray(pixels, dtype)
    with whole_file(path) as draft, open(draft, "wb") as stream:
        if ending == ".npy":
            np.save(stream, pixels)
        elif ending in (".tif", ".tiff"):
            tifffile.imwrite(
                stream,
                pixels,
                photometric="rgb" if len(values) == 3 else "minisblack",
                planarconfig="contig" if len(layers) > 1 else None,
                extrasamples=None if like.alpha is None else ["unassalpha"],
                iccprofile=like.profile,
            )
        elif dtype == np.uint16:
            stream.write(imagecodecs.png_encode(pixels))
        else:
            image = Image.fromarray(
                pixels.reshape(pixels.shape[:2]) if len(layers) == 1 else pixels
            )
            image.save(
                stream,
                "PNG" if ending == ".png" else "JPEG",
                quality=97,
                subsampling=0,
                icc_profile=like.profile,
            )
