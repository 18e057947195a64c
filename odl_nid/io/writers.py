"""The formats of images and volumes. Each is written a slice at a time, with row 0 on top."""

import gzip
import json
import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import imageio.v3 as iio
import numpy as np
import tifffile

from odl_nid._base.files import FORMAT_VERSION
from odl_nid._base.units import metres_in
from odl_nid._base.validate import Array

_SLICE_NAMES = re.compile(r"slice_(\d{5,})\.tif")
_ZARR_NAMES = re.compile(r"\.zattrs|\.zgroup|(\d+)(/\.zarray|/\.zattrs|(/\d+){0,3})")
_MOST_PLAIN_TIFF = 2**32 - 2**25  # bytes
_CHUNK = 16, 256, 256


class Stack(NamedTuple):
    """An image or a volume whose slices are produced on demand."""

    slices: Callable[[], Iterator[Array]]
    shape: tuple[int, ...]
    dtype: Any
    #: A cell's side and a slice's thickness.
    cell: tuple[float, float]
    unit: str | None
    #: For integers that stand for offset + scale × their value: the scale and the offset.
    scaling: tuple[float, float] | None = None

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def sides(self, metres: float) -> Array:
        """Return the sides along x, y and z in units of so many metres, if their own is known."""
        return np.array(self.cell)[[0, 0, 1]] * (metres_in(self.unit) or metres) / metres

    def as_uint16(self) -> "Stack":
        """Return the stack with one range for all its slices, from the least value to the most."""
        ends = np.array([(image.min(), image.max()) for image in self.slices()], float)
        offset, scale = float(ends.min()), float(np.ptp(ends)) / 65535 or 1.0

        def slices() -> Iterator[Array]:
            for image in self.slices():
                yield np.rint((image.astype(float) - offset) / scale).astype(np.uint16)

        return self._replace(slices=slices, dtype=np.uint16, scaling=(scale, offset))


def _begin_npy(path: Path, stack: Stack) -> int:
    header = {"descr": np.dtype(stack.dtype).str, "fortran_order": False, "shape": stack.shape}
    with open(path, "wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
        stream.truncate((offset := stream.tell()) + stack.bytes)
    return offset


def _begin_big_tiff(path: Path, stack: Stack) -> int:
    """ImageJ's own form for such sizes lists only its first slice. OME-TIFF lists them all."""
    metadata: dict[str, Any] = {"axes": "ZYX"[-len(stack.shape) :]}
    for axis, side in zip("XYZ", stack.sides(1e-6).tolist()):
        unit = "µm" if metres_in(stack.unit) else "pixel"
        metadata |= {f"PhysicalSize{axis}": side, f"PhysicalSize{axis}Unit": unit}
    if stack.scaling:
        metadata["Description"] = _formula(stack.scaling)
    layout = {"shape": stack.shape, "dtype": stack.dtype, "photometric": "minisblack"}
    layout |= {"bigtiff": True, "ome": True, "metadata": metadata}
    return int(tifffile.imwrite(path, returnoffset=True, **layout)[0])


def _formula(scaling: tuple[float, float]) -> str:
    return "value = {:.9e} * stored + {:.9e}".format(*scaling)


def _begin_tiff(path: Path, stack: Stack) -> int:
    if stack.bytes > _MOST_PLAIN_TIFF:
        return _begin_big_tiff(path, stack)
    side, thickness = stack.cell
    # Resolutions are fractions of 32-bit integers, which hold micrometres better than metres.
    factor, unit = (
        (1e6, "um") if stack.unit == "m" else (1, re.sub("[µμ]", "u", stack.unit or "pixel"))
    )
    unit = re.sub(r"[^ -~]", lambda found: f"\\u{ord(found[0]):04X}", unit)  # ImageJ's escapes
    metadata = {"unit": unit, "spacing": thickness * factor, "axes": "ZYX"[-len(stack.shape) :]}
    if stack.scaling:  # ImageJ's straight line, which is its calibration function 0.
        metadata |= {"cf": 0, "c0": stack.scaling[1], "c1": stack.scaling[0], "vunit": "value"}
    resolution = (1 / (side * factor),) * 2
    offset, _ = tifffile.imwrite(
        path,
        returnoffset=True,
        shape=stack.shape,
        dtype=stack.dtype,
        imagej=True,
        resolution=resolution,
        metadata=metadata,
    )
    return int(offset)


def _begin_hdf5(path: Path, stack: Stack) -> int:
    # Through a Python file, a full disk is an ordinary OSError.
    with open(path, "w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs["odl_nid_format_version"] = FORMAT_VERSION
        dataset = file.create_dataset("image", stack.shape, stack.dtype)
        dataset.attrs["cell_size"] = (stack.cell[1], stack.cell[0], stack.cell[0])[
            -len(stack.shape) :
        ]
        dataset.attrs["length_unit"] = stack.unit or "pixel"
        dataset.attrs.update(zip(("scale_factor", "add_offset"), stack.scaling or ()))
        dataset[(-1,) * len(stack.shape)] = 0  # This gives the dataset its place in the file.
        return int(dataset.id.get_offset())


#: The formats that hold their cells in one piece. Each function writes a file with room for them,
#: and returns where that starts.
LAYOUTS: dict[str, Callable[[Path, Stack], int]] = {
    ".npy": _begin_npy,
    ".tif": _begin_tiff,
    ".tiff": _begin_tiff,
    ".h5": _begin_hdf5,
    ".hdf5": _begin_hdf5,
}


def _fill(begin: Callable[[Path, Stack], int], path: Path, stack: Stack) -> None:
    offset = begin(path, stack)
    with open(path, "r+b") as stream:
        stream.seek(offset)
        for image in stack.slices():
            stream.write(np.ascontiguousarray(image, stack.dtype).data)


def _write_png(path: Path, stack: Stack) -> None:
    """Write the middle slice, stretched over the grey scale."""
    middle = stack.shape[0] // 2 if len(stack.shape) == 3 else 0
    image = next(image for k, image in enumerate(stack.slices()) if k == middle)
    low, high = (0, image.max()) if image.dtype == np.uint8 else np.percentile(image, [0.05, 99.95])
    grey = np.clip((image.astype(float) - low) / (high - low or 1), 0, 1)
    iio.imwrite(path, np.round(255 * grey).astype(np.uint8), extension=".png")


def _write_folder(path: Path, stack: Stack) -> None:
    path.mkdir()
    for k, image in enumerate(stack.slices()):
        one = stack._replace(slices=[image].__iter__, shape=image.shape)
        _fill(_begin_tiff, path / f"slice_{k:05}.tif", one)


def _write_mrc(path: Path, stack: Stack) -> None:
    """mrcfile makes the header. It would need the whole volume in memory to write the rest."""
    import mrcfile

    dtype = np.int8 if stack.dtype == np.uint8 else stack.dtype  # Labels; MRC has no uint8.
    with mrcfile.new(path, np.zeros((1, 1, 1), dtype)) as file:
        if stack.scaling:
            file.add_label(_formula(stack.scaling))
        header = file.header.copy()
    counts = (*stack.shape[::-1], 1)[:3]
    header.nx, header.ny, header.nz = header.mx, header.my, header.mz = counts
    header.cella = tuple(stack.sides(1e-10) * counts)
    summaries = []
    with open(path, "wb") as stream:
        stream.seek(header.nbytes)
        for image in stack.slices():
            stream.write(image.astype(dtype).tobytes())
            summaries.append(
                (image.min(), image.max(), image.mean(dtype=float), image.var(dtype=float))
            )
        least, most, means, variances = np.array(summaries, float).T
        header.dmin, header.dmax, header.dmean = least.min(), most.max(), means.mean()
        header.rms = (variances.mean() + means.var()) ** 0.5
        stream.seek(0)
        stream.write(header.tobytes())


def _nifti_writer(opener: Callable[[Path], Any]) -> Callable[[Path, Stack], None]:
    def write(path: Path, stack: Stack) -> None:
        import nibabel

        header, counts = nibabel.Nifti1Header(), (*stack.shape[::-1], 1)[:3]
        header.set_data_shape(counts[: len(stack.shape)])
        header.set_data_dtype(stack.dtype)
        # Rows and slices run down, which is a half turn and no mirror. The origin is the middle.
        affine = np.diag([*stack.sides(1e-3) * [1, -1, -1], 1])
        affine[:3, 3] = -affine[:3, :3] @ np.subtract(counts, 1) / 2
        header.set_qform(affine, "scanner")
        header.set_sform(affine, "scanner")
        header.set_xyzt_units("mm" if metres_in(stack.unit) else "unknown")
        header.set_slope_inter(*stack.scaling or (1, 0))
        with opener(path) as stream:
            header.write_to(stream)
            for image in stack.slices():
                stream.write(image.tobytes())

    return write


def _halved(block: Array) -> Array:
    """Return the means of 2×2×2 cells, or for labels the first of them."""
    if block.dtype == np.uint8:
        return block[::2, ::2, ::2]
    even = np.pad(block, [(0, count % 2) for count in block.shape], "edge")
    means = even.reshape(-1, 2, even.shape[1] // 2, 2, even.shape[2] // 2, 2).mean(axis=(1, 3, 5))
    return (np.rint(means) if block.dtype == np.uint16 else means).astype(block.dtype)


def _stored_and_halved(slices: Iterator[Array], array: Any) -> Iterator[Array]:
    for first in range(0, array.shape[0], _CHUNK[0]):
        block = np.stack([next(slices) for _ in range(min(_CHUNK[0], array.shape[0] - first))])
        array[first : first + len(block)] = block
        yield from _halved(block)


def _write_zarr(path: Path, stack: Stack) -> None:
    """OME-Zarr 0.4, which the most viewers read. Each level has half the cells along each axis."""
    import zarr

    group = zarr.open_group(path, mode="w", zarr_format=2)
    shape, sides, slices = (1, *stack.shape)[-3:], stack.sides(1e-6)[::-1], stack.slices()
    levels = max(math.ceil(math.log2(max(shape) / _CHUNK[-1])), 1) + 1
    datasets = []
    for level in range(levels):
        array = group.create_array(
            str(level),
            shape=tuple(-(-count >> level) for count in shape),
            dtype=stack.dtype,
            chunks=_CHUNK,
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        slices, scale = _stored_and_halved(slices, array), sides * 2**level
        shift = (scale - sides) / 2 * (stack.dtype != np.uint8)
        steps = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": shift.tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    for _ in slices:  # Drawing on the last level fills all of them.
        pass
    unit = {"unit": "micrometer"} if metres_in(stack.unit) else {}
    axes = [{"name": name, "type": "space", **unit} for name in "zyx"]
    pyramid: Any = [{"version": "0.4", "name": "image", "axes": axes, "datasets": datasets}]
    group.attrs["multiscales"] = pyramid
    group.attrs.update(zip(("scale_factor", "add_offset"), stack.scaling or ()))


def is_part_of_output(folder: Path, inner: Path, ending: str, slices: int) -> bool:
    """Tell whether our writer for ``ending`` would have put ``inner`` into a folder."""
    if ending == "/":
        return bool((name := _SLICE_NAMES.fullmatch(inner.as_posix())) and int(name[1]) < slices)
    try:
        pyramid = json.loads((folder / ".zattrs").read_bytes())["multiscales"][0]
        levels = [each["path"] for each in pyramid["datasets"]]
        is_ours = pyramid["name"] == "image"
    except (OSError, ValueError, LookupError, TypeError):
        return False
    match = _ZARR_NAMES.fullmatch(inner.as_posix())
    return bool(is_ours and match and match[1] in (None, *levels))


#: By the ending of an output's name. A folder's ends in a slash.
WRITERS: dict[str, Callable[[Path, Stack], None]] = {
    **{ending: partial(_fill, begin) for ending, begin in LAYOUTS.items()},
    ".png": _write_png,
    ".mrc": _write_mrc,
    ".nii": _nifti_writer(lambda path: open(path, "wb")),  # noqa: SIM115
    ".nii.gz": _nifti_writer(lambda path: gzip.GzipFile(path, "wb", compresslevel=1, mtime=0)),
    ".ome.zarr": _write_zarr,
    "/": _write_folder,
}
