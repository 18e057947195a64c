"""Finding a scan among named arrays, for formats that do not say which is which."""

import math
import re
from collections import defaultdict
from contextlib import nullcontext
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

import numpy as np

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.io.angles import names_angles, unit_named
from odl_nid.io.raw import AXES, Frames, Raw, ScanError, Stored, check_header
from odl_nid.io.series import numbering, runs_among

FLAT_NAME = re.compile(
    r"flat|white|bright|open.?beam|bak_[\d*]|(^|[\W_])(ob|ff|i0|refs?)([\W_\d]|$)", re.I
)
DARK_NAME = re.compile(r"dark|drk_[\d*]|(^|[\W_])(df|dc)([\W_\d]|$)", re.I)
_FEWEST_VIEWS = 8


@dataclass(frozen=True)
class Hints:
    """What the user said that helps to read a file."""

    dataset: str | None = None
    axes: tuple[str, ...] | None = None
    #: The name of the angles inside the file.
    angle_name: str | None = None
    #: Whether the angles come from elsewhere, and how many they are if that is known.
    has_angles: bool = False
    angle_count: int | None = None


def long_axes(array: Stored) -> list[int]:
    return [k for k, count in enumerate(array.shape) if count != 1]


def _listed(arrays: list[Stored]) -> str:
    return ", ".join(f"{each.name} {each.shape}" for each in arrays[:20]) or "none"


def named(arrays: list[Stored], name: str, option: str) -> Stored:
    """Return the array that the user named, by its path or by its last part alone."""
    wanted = name.strip("/").replace(".", "/")
    # A series answers to its pattern, also with stars for its fixed numbers.
    for matches in (wanted.__eq__, lambda path: fnmatchcase(f"/{path}", f"*/{wanted}")):
        if len(found := [a for a in arrays if matches(a.name.strip("/").replace(".", "/"))]) == 1:
            return found[0]
    raise ScanError(
        f"{option} {name} names no file and no one array; the candidates are: {_listed(arrays)}"
    )


def only(candidates: list[Stored], what: str, option: str) -> Stored:
    if len(candidates) > 1:
        raise ScanError(
            f"several arrays could be {what}: {_listed(candidates)}; pick one with {option}"
        )
    return candidates[0]


def angle_vector(candidates: list[Stored]) -> Stored | None:
    """Return the one vector that can be the angles. A telling name counts, and copies are one."""
    telling = [each for each in candidates if names_angles(each.name.rsplit("/", 1)[-1])]
    distinct: dict[bytes, Stored] = {}
    for each in telling or candidates:
        distinct.setdefault(each.read().astype(float).tobytes(), each)
    return only(list(distinct.values()), "the angles", "--angles NAME") if distinct else None


def arrange(array: Stored, hints: Hints, views: int | None, notes: list[Note]) -> Frames:
    """Decide which axis of ``array`` holds the views."""
    check_header(array.name, array.shape, array.dtype)
    long = long_axes(array)
    if len(long) not in (2, 3):
        raise ScanError(
            f"{array.name} has the shape {array.shape}, but a scan has 2 or 3 dimensions"
        )
    if hints.axes:
        if len(hints.axes) not in (len(long), len(array.shape)):
            raise ScanError(
                f"--axes names {len(hints.axes)} axes, but {array.name} has the shape {array.shape}"
            )
        places = long if len(hints.axes) == len(long) else range(len(array.shape))
        return Frames(
            array, tuple(dict(zip(places, hints.axes)).get(k, "") for k in range(len(array.shape)))
        )

    def with_views_on(axis: int) -> Frames:
        names = dict(zip([k for k in long if k != axis][::-1], AXES[::-1]))
        return Frames(
            array, tuple({**names, axis: "views"}.get(k, "") for k in range(len(array.shape)))
        )

    fitting = [k for k in long if array.shape[k] == views] or long
    chosen = fitting[0]
    if len(long) == 2 and len(fitting) == 2:
        chosen = long[
            _view_axis(
                with_views_on(long[0]).read(range(1))[:, 0],
                array,
                views is not None and views in array.shape,
            )
        ]
    frames = with_views_on(chosen)
    notes.append(
        Note(f"axes of {array.name}", f"taken as {', '.join(filter(None, frames.axes))}", "axes")
    )
    return frames


def _view_axis(sinogram: Array, array: Stored, must_tell: bool) -> int:
    """Every view sees the same object, so sums across the detector hardly differ between views."""
    known = np.isfinite(sinogram)
    values = (
        np.clip(np.where(known, sinogram, 0), *np.percentile(sinogram[known], [1, 99]))
        if known.any()
        else known
    )
    spreads = [np.subtract(*np.percentile(values.mean(axis=1 - k), [95, 5])) for k in (0, 1)]
    if spreads[1] * 3 < spreads[0]:
        return 1
    if must_tell and spreads[0] * 1.5 > spreads[1]:
        raise ScanError(
            f"either axis of {array.name} {array.shape} could hold the views; say which with "
            "--axes views,columns or --axes columns,views"
        )
    return 0


def reference_frames(array: Stored, like: Frames) -> Frames:
    """Read flats or darks, which are laid out like the projections or are a single frame."""
    _, rows, columns = like.shape
    inner = tuple(axis for axis in like.axes if axis != "views")
    options = [
        like.axes,
        inner,
        AXES,
        AXES[1:],
        ("views", "columns"),
        ("columns", "views"),
        ("columns",),
    ]
    for axes in options:
        frames = Frames(array, axes)
        whole = len(axes) == len(array.shape) and math.prod(frames.shape) == math.prod(array.shape)
        if whole and frames.shape[1:] == (rows, columns):
            return frames
    raise ScanError(
        f"{array.name} has the shape {array.shape}, but the projections are {rows}×{columns}"
    )


@dataclass(frozen=True)
class _Stacked:
    """Frames that are stored one by one, as one array."""

    frames: tuple[Stored, ...]

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        planes = []
        for frame in self.frames[key[0]]:
            with frame.open() as array:
                planes.append(np.asarray(array[(0,) * (len(frame.shape) - 2) + key[1:]]))
        return np.stack(planes)


def with_series_stacked(arrays: list[Stored]) -> tuple[list[Stored], dict[str, Array | None]]:
    """Join like frames whose names differ only in a number. Also return each series' numbering."""
    alike: dict[tuple, dict[str, Stored]] = defaultdict(dict)
    joined, places = [], {}
    for each in sorted(arrays, key=lambda each: [*map(int, re.findall(r"\d+", each.name))]):
        if len(each.shape) >= 2 and math.prod(each.shape[:-2]) == 1:
            alike[each.shape, np.dtype(each.dtype)][each.name] = each
        else:
            joined.append(each)
    for (shape, dtype), frames in alike.items():
        for pattern, names in runs_among(list(frames)).items():
            is_reference = FLAT_NAME.search(names[0]) or DARK_NAME.search(names[0])
            if len(names) < (2 if is_reference else _FEWEST_VIEWS):
                joined += [frames[name] for name in names]
                continue
            opener = partial(nullcontext, _Stacked(tuple(frames[name] for name in names)))
            name = re.sub(r"\[-?0-9\]", "", pattern)
            joined.append(Stored(name, (len(names), *shape[-2:]), dtype, opener))
            places[name] = numbering(names)
    return joined, places


def find_scan(path: Path, kind: str, arrays: list[Stored], hints: Hints) -> Raw:
    """Pick the sinogram, and any angles, flats and darks, by shape and then by name."""
    places: dict[str, Array | None] = {}
    if not hints.dataset or "*" in hints.dataset:
        arrays, places = with_series_stacked(arrays)
    numeric = [each for each in arrays if np.dtype(each.dtype).kind in "biufc" and long_axes(each)]
    flats = [each for each in numeric if FLAT_NAME.search(each.name)] if len(numeric) > 1 else []
    darks = [each for each in numeric if DARK_NAME.search(each.name)] if len(numeric) > 1 else []
    vectors = [each for each in numeric if len(long_axes(each)) == 1 and each not in flats + darks]
    if hints.angle_name:
        vectors = [named(vectors, hints.angle_name, "--angles")]
    images = [each for each in numeric if len(long_axes(each)) > 1]
    images = [each for each in images if each not in flats + darks] or images
    counts = {hints.angle_count} if hints.has_angles else {max(each.shape) for each in vectors}
    if hints.dataset:
        images = [named(numeric, hints.dataset, "--dataset")]
    if not images:
        raise ScanError(
            f"{path} holds no array of 2 or 3 dimensions; its arrays are: {_listed(arrays)}"
        )
    array = only(
        [each for each in images if counts & set(each.shape)] or images, "the sinogram", "--dataset"
    )
    notes = [Note("projections", f"taken from {array.name}", "dataset")] if len(arrays) > 1 else []
    vector = None
    if not hints.has_angles:
        telling = [each for each in vectors if hints.angle_name or names_angles(each.name)]
        fitting = [each for each in telling or vectors if max(each.shape) in array.shape]
        vector = angle_vector(fitting or telling)
    raw = Raw(
        kind,
        arrange(array, hints, max(vector.shape) if vector else hints.angle_count, notes),
        [path],
        notes=notes,
        numbered=places.get(array.name),
        pixel_size=array.pixel_size,
        length_unit=array.pixel_size and "mm",
    )
    if vector:
        raw.angles, raw.angle_unit = (
            vector.read().ravel(),
            unit_named(vector.units) or unit_named(vector.name),
        )
        notes.append(Note("angles", f"taken from {vector.name}", "angles"))
    for name, found in (("flats", flats), ("darks", darks)):
        if found := [each for each in found if each is not array and not names_angles(each.name)]:
            setattr(
                raw,
                name,
                reference_frames(only(found, f"the {name}", f"--{name} FILE"), raw.frames),
            )
            notes.append(Note(name, f"taken from {found[0].name}"))
    return raw
