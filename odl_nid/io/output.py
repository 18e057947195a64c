"""Writing images and volumes, a slice at a time."""

import json
import math
import os
import re
import shutil
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import h5py
import imageio.v3 as iio
import numpy as np
import tifffile

from odl_nid._base.files import FORMAT_VERSION, whole_file
from odl_nid._base.memory import format_bytes
from odl_nid._base.validate import Array

IMAGE_ENDINGS = (".npy", ".tif", ".tiff", ".h5", ".hdf5", ".png")


class Stack(NamedTuple):
    """An image or a volume whose slices are produced on demand."""

    slices: Callable[[], Iterator[Array]]
    shape: tuple[int, ...]
    dtype: Any
    #: A cell's side and a slice's thickness.
    cell: tuple[float, float]
    unit: str | None


def check_outputs(
    outputs: dict[Path, Sequence[str]], inputs: Iterable[Path], overwrite: bool
) -> None:
    """Refuse, before any work, outputs that cannot or must not be written.

    ``outputs`` maps each path to the endings that it may have.
    """
    inputs = list(inputs)
    for path, endings in outputs.items():
        if path.suffix.lower() not in endings:
            raise ValueError(f"{path} must end in one of {', '.join(endings)}")
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder; name a file")
        if not path.parent.is_dir():
            raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
        if path.exists() and any(path.samefile(each) for each in inputs):
            raise ValueError(f"{path} is an input, and inputs are never overwritten")
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} already exists; replace it with --overwrite")
        probe = path.with_name(f".{os.getpid()}.probe")
        try:
            probe.touch()
            probe.unlink()
        except OSError as error:
            raise OSError(f"cannot write {path}: {error.strerror}") from error


def _write_npy(path: Path, stack: Stack) -> None:
    header = {"descr": np.dtype(stack.dtype).str, "fortran_order": False, "shape": stack.shape}
    with open(path, "wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
        for image in stack.slices():
            stream.write(image.tobytes())


def _write_tiff(path: Path, stack: Stack) -> None:
    side, thickness = stack.cell
    # Resolutions are fractions of 32-bit integers, which hold micrometres better than metres.
    factor, unit = (
        (1e6, "um") if stack.unit == "m" else (1, re.sub("[µμ]", "u", stack.unit or "pixel"))
    )
    unit = re.sub(r"[^ -~]", lambda found: f"\\u{ord(found[0]):04X}", unit)  # ImageJ's escapes
    metadata = {"unit": unit, "spacing": thickness * factor, "axes": "ZYX"[-len(stack.shape) :]}
    resolution = (1 / (side * factor),) * 2
    tifffile.imwrite(
        path,
        stack.slices(),
        shape=stack.shape,
        dtype=stack.dtype,
        imagej=True,
        resolution=resolution,
        metadata=metadata,
    )


def _write_hdf5(path: Path, stack: Stack) -> None:
    # Through a Python file, a full disk is an ordinary OSError.
    with open(path, "w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs["odl_nid_format_version"] = FORMAT_VERSION
        dataset = file.create_dataset("image", stack.shape, stack.dtype)
        dataset.attrs["cell_size"] = (stack.cell[1], stack.cell[0], stack.cell[0])[
            -len(stack.shape) :
        ]
        dataset.attrs["length_unit"] = stack.unit or "pixel"
        for k, image in enumerate(stack.slices()):
            dataset[k if len(stack.shape) == 3 else ...] = image


def _write_png(path: Path, stack: Stack) -> None:
    """Write the middle slice, stretched over the grey scale."""
    middle = stack.shape[0] // 2 if len(stack.shape) == 3 else 0
    image = next(image for k, image in enumerate(stack.slices()) if k == middle)
    low, high = (0, image.max()) if image.dtype == np.uint8 else np.percentile(image, [0.05, 99.95])
    grey = np.clip((image.astype(float) - low) / (high - low or 1), 0, 1)
    iio.imwrite(path, np.round(255 * grey).astype(np.uint8), extension=".png")


_WRITERS = dict(
    zip(IMAGE_ENDINGS, (_write_npy, _write_tiff, _write_tiff, _write_hdf5, _write_hdf5, _write_png))
)


def write_stack(path: Path, stack: Stack) -> None:
    """Write in the format that the ending names. The file appears whole or not at all."""
    with whole_file(path) as draft:
        _WRITERS[path.suffix.lower()](draft, stack)


def rehearse(
    path: Path, shape: tuple[int, ...], dtype: Any, cell: tuple[float, float], unit: str | None
) -> None:
    """Write and remove a tiny file of the same kind, so that nothing fails only at the end."""
    tiny = Stack(lambda: iter([np.zeros((2, 2), dtype)]), (2, 2), dtype, cell, unit)
    try:
        with TemporaryDirectory(dir=path.parent, prefix=".") as folder:
            write_stack(Path(folder, path.name), tiny)
    except (ValueError, OverflowError, struct.error) as error:
        raise ValueError(f"{path} cannot hold cells of {cell[0]:g} {unit!r}: {error}") from error
    size = 0 if path.suffix.lower() == ".png" else math.prod(shape) * np.dtype(dtype).itemsize
    if (free := shutil.disk_usage(path.parent).free) < size:
        raise OSError(f"{path} needs {format_bytes(size)}, but its disk has {format_bytes(free)}")


def write_json(path: Path, content: dict[str, Any]) -> None:
    with whole_file(path) as draft:
        draft.write_text(json.dumps(content, indent=2, default=str) + "\n", encoding="utf-8")
