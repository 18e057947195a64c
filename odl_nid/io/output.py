"""Checking outputs before the work, and writing them whole."""

import json
import math
import os
import shutil
import struct
from collections.abc import Iterable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from odl_nid._base.files import LITTER, Contents, PathLike, contents_of, whole_file
from odl_nid._base.memory import format_bytes
from odl_nid.io.writers import WRITERS, Stack, is_part_of_output

IMAGE_ENDINGS = tuple(WRITERS)
_MOST_IN_NIFTI = 32767


def ending_of(given: PathLike, endings: Sequence[str] = IMAGE_ENDINGS) -> str:
    """Return which of ``endings`` a name has. A Path has lost its slash, so it names no folder."""
    name = os.fspath(given).lower().replace(os.sep, "/").replace(".zarr/", ".zarr")
    if not (found := [each for each in endings if name.endswith(each)]):
        raise ValueError(f"{given} must end in one of {', '.join(endings)}")
    return found[0]


def _slices_recorded(folder: Path) -> int:
    """Return how many slices the record beside an output lists."""
    try:
        record = json.loads(folder.with_name(f"{folder.name}.json").read_bytes())
        return int(math.prod(record["shape"][:-2]))
    except (OSError, ValueError, LookupError, TypeError):
        return 0


def _check_folder(path: Path, ending: str, inputs: list[Path]) -> None:
    """A folder is replaced as a whole, so it must hold nothing but an earlier output."""
    if ending not in ("/", ".ome.zarr"):
        raise IsADirectoryError(f"{path} is a folder; name a file")
    if any(path.resolve() in each.resolve().parents for each in inputs):
        raise ValueError(f"{path} holds an input, and inputs are never overwritten")
    if path.is_symlink() or path.resolve() in (Path.cwd(), *Path.cwd().parents):
        raise ValueError(f"{path} cannot be replaced as a whole; name a new folder inside it")
    slices = _slices_recorded(path)
    for each in path.rglob("*"):
        inner = each.relative_to(path)
        if each.name not in LITTER and not is_part_of_output(path, inner, ending, slices):
            raise FileExistsError(f"{path} holds other files, such as {inner}; name a new folder")


def check_output(
    given: PathLike, endings: Sequence[str], inputs: Iterable[Path], overwrite: bool
) -> Contents:
    """Refuse, before any work, an output that cannot or must not be written.

    Return what is there now, which is all that the output may replace.
    """
    path, ending, inputs = Path(given).expanduser(), ending_of(given, endings), list(inputs)
    if path.is_dir():
        _check_folder(path, ending, inputs)
    elif path.exists() and ending in ("/", ".ome.zarr"):
        raise NotADirectoryError(f"{path} is a file; name a folder")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    if path.exists() and any(path.samefile(each) for each in inputs):
        raise ValueError(f"{path} is an input, and inputs are never overwritten")
    contents = contents_of(path)
    if contents and not overwrite:
        raise FileExistsError(f"{path} already exists; replace it with --overwrite")
    probe = path.with_name(f".{os.getpid()}.probe")
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from error
    return contents


def write_stack(
    path: Path, stack: Stack, ending: str | None = None, replaces: Contents | None = None
) -> None:
    """Write in the format that the ending names. The output appears whole or not at all."""
    with whole_file(path, replaces) as draft:
        WRITERS[ending or ending_of(path)](draft, stack)


def rehearse(path: Path, like: Stack, ending: str, held: int = 0) -> None:
    """Write and remove a tiny file of the same kind, so that nothing fails only at the end.

    An earlier run has ``held`` bytes of it on the disk already.
    """
    shape, dtype, cell, unit = like.shape, like.dtype, like.cell, like.unit
    if ending.startswith(".nii") and max(shape) > _MOST_IN_NIFTI:
        raise ValueError(f"{path} can hold {_MOST_IN_NIFTI} cells along an axis, not {max(shape)}")
    tiny = Stack(lambda: iter([np.zeros((2, 2), dtype)]), (2, 2), dtype, cell, unit)
    try:
        with TemporaryDirectory(dir=path.parent, prefix=".") as folder:
            write_stack(Path(folder, path.name), tiny, ending)
    except (ValueError, OverflowError, struct.error) as error:
        raise ValueError(f"{path} cannot hold cells of {cell[0]:g} {unit!r}: {error}") from error
    size = 0 if ending == ".png" else like.bytes - held
    if (free := shutil.disk_usage(path.parent).free) < size:
        raise OSError(f"{path} needs {format_bytes(size)}, but its disk has {format_bytes(free)}")


def write_json(path: Path, content: dict[str, Any], replaces: Contents | None = None) -> None:
    with whole_file(path, replaces) as draft:
        draft.write_text(json.dumps(content, indent=2, default=str) + "\n", encoding="utf-8")
