"""Photographs and other pictures.

What goes in comes out: its layout, type, scale and calibration.
"""

import re
import struct
import zlib
from dataclasses import dataclass, field, replace
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageCms

from odl_nid._base.files import Contents, whole_file
from odl_nid._base.memory import require_memory
from odl_nid._base.units import metres_in
from odl_nid._base.validate import Array
from odl_nid.io.detect import format_of
from odl_nid.io.npy import npy_array
from odl_nid.io.raw import ScanError, check_header, reading
from odl_nid.io.tiff import full_pages, open_tiff

PICTURE_ENDINGS = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".npy")
_ORIENTATION = 274  # The EXIF and TIFF tag.
_BYTES_PER_VALUE = 350  # for the whole reconstruction
_MADE_ANEW = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_PER_INCH = {2: 1.0, 3: 2.54}  # by TIFF's resolution unit


@dataclass(frozen=True)
class Picture:
    """``pixels`` is upright. ``axes`` has tifffile's letters: S for samples, C for channels."""

    pixels: Array
    axes: str
    #: Which sample is the alpha channel, if any.
    alpha_at: int | None = None
    profile: bytes | None = None
    #: Pixels per unit along x and y, and TIFF's code for the unit.
    resolution: tuple[float, float, int] | None = None
    #: What else a TIFF file declared, as keywords for writing one.
    declared: dict[str, Any] = field(default_factory=dict)
    #: The gamma that a PNG file states without a profile.
    plain_gamma: float | None = None

    def _order(self) -> tuple[list[int], int]:
        """Return the axes with the channels first, and how many are spatial. A volume has three."""
        others = [k for k, axis in enumerate(self.axes) if axis not in "SCYX"]
        depth = [k for k in others if self.axes[k] == "Z"] or others[-1:]
        spatial = [*depth[-1:], self.axes.index("Y"), self.axes.index("X")]
        return [k for k in range(len(self.axes)) if k not in spatial] + spatial, len(spatial)

    def _colours(self) -> Any:
        samples = range(self.pixels.shape[self.axes.find("S")])
        kept = [k for k in samples if k != self.alpha_at]
        return tuple(kept if axis == "S" else slice(None) for axis in self.axes)

    @property
    def values(self) -> Array:
        """(channels, rows, columns) or (channels, slices, rows, columns), without the alpha."""
        order, count = self._order()
        moved = self.pixels[self._colours()].transpose(order)
        return moved.reshape(-1, *moved.shape[-count:]).astype(np.float32)

    @property
    def pixel_sizes(self) -> tuple[float, float] | None:
        """A pixel's height and width in metres, if a microscope's metadata state them."""
        stated = self.declared.get("metadata", {})
        if self.declared.get("ome") and "PhysicalSizeX" in stated:
            unit = metres_in(stated.get("PhysicalSizeXUnit", "µm"))
            sizes = [
                float(stated.get(f"PhysicalSize{axis}", stated["PhysicalSizeX"])) for axis in "YX"
            ]
        elif self.declared.get("imagej") and self.resolution and all(self.resolution[:2]):
            unit = metres_in(str(stated.get("unit", "")).replace("\\u00B5", "u"))
            sizes = [1 / self.resolution[1], 1 / self.resolution[0]]
        else:
            return None
        return (unit * sizes[0], unit * sizes[1]) if unit and min(sizes) > 0 else None

    @property
    def gamma(self) -> float | None:
        """The power that takes a middle grey to its light, if the file states one."""
        if not self.profile:
            return self.plain_gamma
        try:
            profile = ImageCms.ImageCmsProfile(BytesIO(self.profile))
            mode = "L" if profile.profile.xcolor_space.strip() == "GRAY" else "RGB"
            to_lab = ImageCms.buildTransform(profile, ImageCms.createProfile("LAB"), mode, "LAB")
            grey = to_lab.apply(Image.new("L", (1, 1), 128).convert(mode))
        except (OSError, ImageCms.PyCMSError):  # The data alone must tell.
            return None
        light = ((np.asarray(grey)[0, 0, 0] / 2.55 + 16) / 116) ** 3
        return round(float(np.log(light) / np.log(128 / 255)), 1) or None

    @property
    def alpha(self) -> Array | None:
        if self.alpha_at is None:
            return None
        layer = self.pixels.take([self.alpha_at], self.axes.index("S"))
        return replace(self, pixels=layer, alpha_at=None).values.max(axis=0)

    def holding(self, values: Array) -> Array:
        """Return ``pixels`` as floats, with other `values`."""
        pixels, order = self.pixels.astype(float), self._order()[0]
        shape = pixels[self._colours()].transpose(order).shape
        pixels[self._colours()] = values.reshape(shape).transpose(np.argsort(order))
        return pixels


def _upright(picture: Picture, orientation: int) -> Picture:
    pixels, y, x, size = (
        picture.pixels,
        picture.axes.index("Y"),
        picture.axes.index("X"),
        picture.resolution,
    )
    if orientation in (5, 6, 7, 8):
        pixels, size = pixels.swapaxes(y, x), size and (size[1], size[0], size[2])
    flips = [y] * (orientation in (3, 4, 7, 8)) + [x] * (orientation in (2, 3, 6, 7))
    return replace(picture, pixels=np.flip(pixels, tuple(flips)), resolution=size)


def _check_size(path: Path, shape: tuple[int, ...], dtype: Any) -> None:
    check_header(path, shape, dtype)
    require_memory(
        _BYTES_PER_VALUE * float(np.prod(shape)), f"restoring {path}", "crop it or scale it down"
    )


def _metadata(file: Any, page: Any) -> dict[str, Any]:
    if file.is_imagej:
        kept = {k: v for k, v in file.imagej_metadata.items() if k not in _MADE_ANEW}
        return {"imagej": True, "metadata": kept, "colormap": page.colormap}
    if file.is_ome:
        sizes = re.findall(r'(PhysicalSize[XYZ]\w*|TimeIncrement\w*)="([^"]*)"', file.ome_metadata)
        return {"ome": True, "metadata": dict(sizes[::-1])}
    return {}


def _read_tiff(path: Path) -> Picture:
    with open_tiff(path) as file:
        indices = {page.index for page in full_pages(file)}
        parts = [each for each in file.series if each.keyframe.index in indices]
        if len({(each.shape, each.dtype) for each in parts}) != 1:
            shapes = ", ".join(str(each.shape) for each in parts[:8])
            raise ScanError(
                f"{path} holds images of several sizes ({shapes}); save each on its own"
            )
        page, axes, kinds = parts[0].keyframe, parts[0].axes, tifffile.PHOTOMETRIC
        _check_size(path, (len(parts), *parts[0].shape), parts[0].dtype)
        pixels, declared = np.stack([each.asarray() for each in parts]), _metadata(file, page)
        pixels, axes = (pixels[0], axes) if len(parts) == 1 else (pixels, "I" + axes)
        if "Y" not in axes or "X" not in axes:
            raise ScanError(f"{path} has the shape {pixels.shape}, which is no picture or volume")
        if page.photometric == kinds.PALETTE and not file.is_imagej:  # ImageJ's only tints values.
            table = page.colormap.T
            pixels, axes = (table >> 8 * (table.max() > 255)).astype(np.uint8)[pixels], axes + "S"
        elif page.photometric in (kinds.MINISBLACK, kinds.MINISWHITE, kinds.SEPARATED, kinds.RGB):
            declared |= {"photometric": page.photometric, "extrasamples": page.extrasamples or None}
        elif page.photometric not in (kinds.PALETTE, kinds.YCBCR, kinds.CFA):
            kind = getattr(page.photometric, "name", page.photometric)
            raise ScanError(f"{path} holds its colours as {kind}; save it as RGB or grey")
        if axes in ("QYX", "IYX") and pixels.shape[2] <= 4:
            axes = "YXS"  # Colour that a script saved as a stack of pages.
            declared = {}
        extras = [k for k, kind in enumerate(page.extrasamples, -len(page.extrasamples)) if kind]
        alpha = page.samplesperpixel + extras[0] if extras else None
        size: Any = (
            (*page.resolution, int(page.resolutionunit)) if "XResolution" in page.tags else None
        )
        picture = Picture(
            pixels, axes, alpha, page.tags.valueof("InterColorProfile"), size, declared
        )
        return _upright(picture, page.tags.valueof(_ORIENTATION, 1))


def _plain(pixels: Array, has_samples: bool, **more: Any) -> Picture:
    alpha = pixels.shape[-1] - 1 if has_samples and pixels.shape[-1] in (2, 4) else None
    return Picture(pixels, "ZYX"[has_samples - pixels.ndim :] + "S" * has_samples, alpha, **more)


def _read_with_pillow(path: Path, kind: str) -> Picture:
    with reading(path, kind), Image.open(path) as image:
        _check_size(path, (*image.size, len(image.getbands())), np.uint8)
        if kind == "PNG" and getattr(image, "n_frames", 1) > 1:
            raise ScanError(f"{path} is an animation; save its frames as a TIFF stack")
        image.load()
        profile = None if image.mode == "CMYK" else image.info.get("icc_profile")
        if kind == "PNG":  # Pillow would cut 16-bit colour down to 8 bits.
            pixels = imagecodecs.png_decode(path.read_bytes())
        else:
            pixels = np.asarray(image.convert("L" if image.mode in ("L", "1") else "RGB"))
        size = (*map(float, image.info["dpi"]), 2) if all(image.info.get("dpi", [0])) else None
        picture = _plain(pixels, pixels.ndim == 3, profile=profile, resolution=size)
        if encoding := 1 / 2.2 if "srgb" in image.info else image.info.get("gamma"):
            picture = replace(picture, plain_gamma=round(1 / encoding, 1) or None)
        return _upright(picture, image.getexif().get(_ORIENTATION, 1))


def read_picture(path: Path) -> Picture:
    if (kind := format_of(path, "a PNG, JPEG, TIFF or .npy")) == "NumPy array":
        stored = npy_array(path)
        _check_size(path, stored.shape, stored.dtype)
        if len(stored.shape) not in (2, 3):
            raise ScanError(f"{path} has the shape {stored.shape}, which is no picture or volume")
        picture = _plain(stored.read(), len(stored.shape) == 3 and stored.shape[2] <= 4)
    elif kind in ("PNG", "JPEG", "BMP", "TIFF"):
        picture = _read_tiff(path) if kind == "TIFF" else _read_with_pillow(path, kind)
    else:
        raise ScanError(f"{path} is not a PNG, JPEG, TIFF or .npy picture")
    pixels = picture.pixels
    if not np.isfinite(pixels).any():
        raise ScanError(f"{path} holds only values that are NaN or infinite")
    pixels = pixels.astype(np.uint8) * 255 if pixels.dtype == bool else pixels
    return replace(picture, pixels=pixels.astype(pixels.dtype.newbyteorder("=")))


def check_fits(path: Path, picture: Picture) -> None:
    """Refuse a format that cannot hold the picture."""
    ending, values = path.suffix.lower(), picture.values
    if ending in (".tif", ".tiff", ".npy"):
        return
    if values.ndim != 3 or len(values) not in (1, 3):
        raise ValueError(f"{path} cannot hold a volume or so many channels; use .tif or .npy")
    dtype, values = picture.pixels.dtype, values[np.isfinite(values)]
    if dtype not in (np.uint8, np.uint16) and not -0.5 <= values.min() <= values.max() <= 1.5:
        raise ValueError(f"{path} cannot hold {dtype} values outside 0 to 1; use .tif or .npy")
    if ending != ".png" and picture.alpha_at is not None:
        raise ValueError(f"{path} cannot hold the picture's alpha channel; use .png or .tif")


def _as_type(pixels: Array, dtype: Any) -> Array:
    if np.dtype(dtype).kind in "iu":
        pixels = np.clip(np.rint(pixels), np.iinfo(dtype).min, np.iinfo(dtype).max)
    return np.ascontiguousarray(pixels, dtype)


def _write_tiff(stream: IO[bytes], pixels: Array, like: Picture) -> None:
    options, samples = dict(like.declared), like.axes.find("S")
    colours = 0 if samples < 0 else pixels.shape[samples] - (like.alpha_at is not None)
    if options.get("colormap") is None:
        options.setdefault("photometric", "rgb" if colours == 3 else "minisblack")
    options.setdefault("extrasamples", None if like.alpha_at is None else ["unassalpha"])
    axes = like.axes
    if options.get("imagej"):
        axes = re.sub("[IQ]", "Z", axes)
    if samples >= 0 and pixels.shape[samples] > 1:
        options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
    if like.resolution:
        options |= {"resolution": like.resolution[:2], "resolutionunit": like.resolution[2]}
    options["metadata"] = {**options.get("metadata", {}), "axes": axes}
    tifffile.imwrite(stream, pixels, iccprofile=like.profile, **options)


def _write_bitmap(stream: IO[bytes], pixels: Array, like: Picture, is_png: bool) -> None:
    pixels = np.moveaxis(pixels, [like.axes.index(axis) for axis in "YX"], [0, 1])
    pixels, old = pixels.reshape(*pixels.shape[:2], -1), like.pixels.dtype
    pixels = pixels / (np.iinfo(old).max if old in (np.uint8, np.uint16) else 1)
    if like.declared.get("photometric") == tifffile.PHOTOMETRIC.MINISWHITE:
        pixels[..., 0] = 1 - pixels[..., 0]
    dtype = np.uint16 if is_png and old != np.uint8 else np.uint8
    pixels = _as_type(
        (pixels[..., 0] if pixels.shape[2] == 1 else pixels) * np.iinfo(dtype).max, dtype
    )
    *counts, unit = like.resolution or (0, 0, 1)
    dpi = [each * _PER_INCH[int(unit)] for each in counts] if unit in _PER_INCH else None
    if not is_png:
        more = {"dpi": dpi} if dpi and max(dpi) < 1 << 16 else {}
        Image.fromarray(pixels).save(
            stream, "JPEG", quality=97, subsampling=0, icc_profile=like.profile, **more
        )
        return
    chunks = [b"iCCPprofile\0\0" + zlib.compress(like.profile)] if like.profile else []
    if like.plain_gamma and not like.profile:
        chunks.append(b"gAMA" + struct.pack(">I", round(1e5 / like.plain_gamma)))
    if dpi and max(dpi) < 1e8:
        chunks.append(b"pHYs" + struct.pack(">IIB", *(round(each / 0.0254) for each in dpi), 1))
    encoded, header = (
        bytes(imagecodecs.png_encode(pixels)),
        33,
    )  # The signature and IHDR come first.
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    stream.write(b"".join([encoded[:header], *framed, encoded[header:]]))


def write_picture(
    path: Path, values: Array, like: Picture, replaces: Contents | None = None
) -> None:
    """Write ``values`` in the place of those of ``like``, as far as the format allows."""
    pixels, ending = like.holding(values), path.suffix.lower()
    with whole_file(path, replaces) as draft, open(draft, "wb") as stream:
        if ending == ".npy":
            np.save(stream, _as_type(pixels, like.pixels.dtype))
        elif ending in (".tif", ".tiff"):
            _write_tiff(stream, _as_type(pixels, like.pixels.dtype), like)
        else:
            _write_bitmap(stream, pixels, like, ending == ".png")
