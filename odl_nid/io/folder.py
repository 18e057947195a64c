"""A folder with a file per projection."""

import json
import re
import shlex
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.io.angles import names_angles, read_angle_file
from odl_nid.io.inventory import DARK_NAME, FLAT_NAME, Hints, reference_frames
from odl_nid.io.raw import AXES, Frames, Raw, ScanError
from odl_nid.io.series import NUMBER, numbering, runs_among
from odl_nid.io.tiff import image_stack

TIFFS = ".tif", ".tiff"
BITMAPS = ".png", ".bmp", ".fits", ".fit", ".fts", ".fz", ".jpg", ".jpeg"
# Beside the projections, only a plain name tells a folder of references from another scan.
_FOLDERS = {
    "flats": re.compile(
        r"(flat|white|bright|open.?beam|ob|ff|i0|ref)s?.?(fields?|before|after|\d+)?", re.I
    ),
    "darks": re.compile(r"(dark|df|dc)s?.?(fields?|before|after|\d+)?", re.I),
}


def _natural(path: Path) -> list[Any]:
    return [
        int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(path).lower()))
    ]


def files_in(
    folder: Path, endings: tuple[str, ...] = TIFFS + BITMAPS, depth: int = 2
) -> list[Path]:
    """Return the visible files with these endings, in natural order: p2 before p10."""
    found = [path for level in range(depth) for path in folder.glob("*/" * level + "*")]
    visible = [
        p for p in found if not any(part.startswith(".") for part in p.relative_to(folder).parts)
    ]
    ours = _outputs_in(folder, [p for p in visible if p.suffix == ".json"])
    wanted = (p for p in visible if p.suffix.lower() in endings and not p.is_dir())
    return sorted((p for p in wanted if ours.isdisjoint((p, p.parent))), key=_natural)


def _outputs_in(folder: Path, records: list[Path]) -> set[Path]:
    """Return what our own runs have written into a scan's folder, by the records beside it."""
    outputs = set()
    for path in records:
        with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            if (record := json.loads(path.read_bytes()))["format"] == "odl_nid run record":
                outputs.add(path.with_suffix(""))
                words = shlex.split(record["command"])
                more = (
                    w.split("=", 1)[1] for w in words if w.startswith(("--segment=", "--report="))
                )
                outputs.update(map(Path, more))
    return outputs - {folder}


def _role(path: Path, folder: Path) -> str:
    name = str(path.relative_to(folder).with_suffix(""))
    return "darks" if DARK_NAME.search(name) else "flats" if FLAT_NAME.search(name) else ""


def _series(folder: Path, paths: list[Path], pattern: str | None) -> list[Path]:
    """Return the one run of files whose names differ only in their numbers."""
    runs = runs_among([path.relative_to(folder).as_posix() for path in paths])
    runs = {name: run for name, run in runs.items() if len(run) > 1}
    if pattern:
        # A series' own name, with or without its fixed numbers, means no more than that series.
        named = [
            name
            for name, run in runs.items()
            if pattern in (name, re.sub(r"\d+([._-]+\d+)*", "*", run[0]))
        ]
        matches = [path.relative_to(folder).as_posix() for path in paths if path.match(pattern)]
        runs = {name: runs[name] for name in named} or {pattern: matches}
        if (
            not named
            and len(mixed := [k for k, run in runs_among(matches).items() if len(run) > 1]) > 1
        ):
            warnings.warn(
                f"--dataset takes several series as one: {', '.join(mixed)}", stacklevel=2
            )
    else:  # Previews lie beside the projections, in a poorer format.
        for endings in (TIFFS, BITMAPS[:2], BITMAPS[2:6]):
            if better := {
                name: run for name, run in runs.items() if name.lower().endswith(endings)
            }:
                runs = better
                break
    if not (runs := {name: run for name, run in runs.items() if len(run) > 1}):
        raise ScanError(
            f"{folder} holds no series of TIFF, FITS, PNG, BMP or JPEG projections; --dataset "
            "takes a pattern for them"
        )
    if len(runs) > 1:
        listed = ", ".join(f"'{name}' ({len(run)} files)" for name, run in runs.items())
        raise ScanError(f"{folder} holds several series: {listed}; pick one with --dataset")
    return [folder / name for name in next(iter(runs.values()))]


def _other_orders(paths: list[Path]) -> dict[str, Array]:
    numbers = [[float(each) for each in NUMBER.findall(path.name)] for path in paths]
    keys: dict[str, list] = {
        "by the numbers in their names": numbers,
        "by the last number in their names": [each[::-1] for each in numbers],
        "in alphabetical order": [str(path) for path in paths],
        "by their files' times": [path.stat().st_mtime_ns for path in paths],
    }
    orders = {
        tuple(sorted(range(len(paths)), key=key.__getitem__)): name for name, key in keys.items()
    }
    return {name: np.array(order) for order, name in orders.items()}


def add_references(raw: Raw, folder: Path) -> None:
    """Take the flats and darks in ``folder``. Projections often lie in a folder beside theirs."""
    ending = raw.files[-1].suffix.lower()
    endings = TIFFS if ending in TIFFS else (*TIFFS, *BITMAPS[:2], ending)
    taken, parent = set(raw.files), folder.parent
    images = [path for path in files_in(folder, endings) if path not in taken]
    beside = [path for path in parent.iterdir() if path.is_dir() and path != folder]
    for role in ("flats", "darks"):
        found = [path for path in images if _role(path, folder) == role]
        above = [path for path in files_in(parent, endings, 1) if _role(path, parent) == role]
        places = [place for place in beside if _FOLDERS[role].fullmatch(place.name)]
        found = found or [path for path in above if _fits(path, raw)]
        if found := found or [
            path for place in sorted(places) for path in files_in(place, endings, 1)
        ]:
            setattr(raw, role, reference_frames(image_stack(found, found[0].name), raw.frames))
            raw.files += found
            raw.notes.append(Note(role, f"{len(found)} from {found[0]} on", role))


def _fits(path: Path, raw: Raw) -> bool:
    """The folder above may hold anything."""
    with suppress(ScanError):
        frames = reference_frames(image_stack([path], path.name), raw.frames)
        return np.dtype(frames.stored.dtype).itemsize >= min(
            np.dtype(raw.frames.stored.dtype).itemsize, 2
        )
    return False


def read_folder(folder: Path, hints: Hints) -> Raw:
    if hints.angle_name:
        raise ScanError(f"--angles {hints.angle_name} is neither a file nor a range")
    images = files_in(folder)
    paths = _series(
        folder, [path for path in images if hints.dataset or not _role(path, folder)], hints.dataset
    )
    axes = hints.axes if hints.axes and len(hints.axes) == 3 else AXES
    kind = "TIFF" if paths[0].suffix.lower() in TIFFS else paths[0].suffix[1:].upper()
    raw = Raw(f"folder of {kind} files", Frames(image_stack(paths, folder.name), axes), list(paths))
    raw.notes.append(
        Note("projections", f"{len(paths)} files, {paths[0].name} to {paths[-1].name}", "dataset")
    )
    raw.orders = _other_orders(paths)
    if raw.frames.shape[0] == len(paths):
        raw.numbered = numbering([path.stem for path in paths])
    add_references(raw, folder)
    lists = [
        [path for path in files_in(place, (".txt", ".csv"), depth) if names_angles(path.stem)]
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
        raw.notes.append(Note("angles", f"taken from {found[0]}", "angles"))
    return raw


def read_extensions(path: Path, names: list[str], hints: Hints) -> Raw:
    """Read a FITS file's extensions, which have these ``names``, as if they were files."""
    frames = Frames(image_stack([path], path.name), AXES)
    places = {path / name: k for k, name in enumerate(names)}
    roles = {place: _role(place, path) for place in places}
    views = _series(path, [place for place in places if not roles[place]], hints.dataset)
    picks = [places[each] for each in views]
    if names[0] == "PRIMARY_1" and len(picks) == len(names) - 1:
        picks = [0, *picks]  # It is the first view, and can have no other name.
    raw = Raw("FITS", frames.pick(picks), [path], numbered=numbering([names[k] for k in picks]))
    for role in ("flats", "darks"):
        if found := [k for place, k in places.items() if roles[place] == role]:
            setattr(raw, role, frames.pick(found))
    return raw
