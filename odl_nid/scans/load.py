"""Loading a scan: what the file says, what the user says, and what can safely be inferred."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeGuard

import numpy as np

from odl_nid._base.files import PathLike
from odl_nid._base.notes import Note, as_runs, warned
from odl_nid._base.validate import Array, finite, nonnegative, one_of, positive, whole
from odl_nid.io.angles import (
    expand_range,
    is_range,
    match_views,
    read_angle_file,
    to_radians,
    unit_named,
)
from odl_nid.io.detect import array_raw, in_memory, read_only_array, read_raw
from odl_nid.io.integers import with_true_integers
from odl_nid.io.inventory import Hints, reference_frames
from odl_nid.io.raw import AXES, Raw, ScanError, Stored
from odl_nid.io.table import TABLE
from odl_nid.io.vectors import check_vectors, read_vectors
from odl_nid.scans.corrections.air import room_for
from odl_nid.scans.corrections.survey import Survey, blank_views, doubts_about, is_stretched, survey
from odl_nid.scans.geometry.fit import Geometry
from odl_nid.scans.geometry.reading import Stated
from odl_nid.scans.geometry.setup import MOST_ROOM, Setup
from odl_nid.scans.geometry.slab import as_slab
from odl_nid.scans.geometry.turns import coverage
from odl_nid.scans.scan import Scan
from odl_nid.scans.trajectories.load import along
from odl_nid.scans.trajectories.stated import (
    Course,
    about_their_axis,
    circle_or_poses,
    course_of,
    radians_along,
    refuse_beside_vectors,
)

DIRECTIONS = ("normal", "reversed")


class Question(ScanError):
    """What a file leaves open and no fit can answer. ``scan`` holds guesses in those places."""

    def __init__(self, questions: Sequence[Note], scan: Scan) -> None:
        super().__init__(questions[0].text)
        self.questions, self.scan = tuple(questions), scan

    def __reduce__(self) -> tuple[Any, ...]:
        return ScanError, self.args


def load_scan(
    path: PathLike | Array,
    *,
    angles: Any = None,
    angle_unit: str | None = None,
    values: str | None = None,
    dataset: str | None = None,
    axes: str | Sequence[str] | None = None,
    flats: PathLike | Array | None = None,
    darks: PathLike | Array | None = None,
    pixel_size: float | None = None,
    length_unit: str | None = None,
    beam: str | None = None,
    source_distance: float | None = None,
    detector_distance: float | None = None,
    center: float | None = None,
    center_row: float | None = None,
    direction: str | None = None,
    tilt: float | None = None,
    views: slice | None = None,
    rows: slice | None = None,
    bin: int = 1,
    size: int | None = None,
    remove_stripes: bool = False,
    photon_weights: bool = True,
    repair: bool = True,
    columns: slice | None = None,
    skip: Sequence[int] | None = None,
    vectors: PathLike | Array | None = None,
    laminography: float | None = None,
    pitch: float | None = None,
    thickness: float | None = None,
) -> Scan:
    """Open a scan in any supported format, reading only a few rows.

    Each keyword is the command line's option of that name, and overrides the file. The manual's
    page on scans lists the formats and the inferences. The result's ``notes`` list those made.

    Parameters
    ----------
    path : path or array
        A file, a folder, a scanner's header, or the projections themselves.
    angles : array, path or str
        The angles, a file of them, the name of an array in the scan's file, or a range:
        ``"0:180"`` leaves out the end, and ``"0..360"`` includes it.
    angle_unit : {"degrees", "radians"}
    values : {"counts", "transmission", "attenuation"}
    dataset : str
        The array that holds the projections, or in a folder, a pattern for their files.
    axes : str
        The order of the stored axes, such as ``"columns,views"``.
    flats, darks : path or array
        A file, a folder or an array of them.
    pixel_size : float
        The detector's pitch, in ``length_unit`` (the file's, or mm).
    beam : {"parallel", "fan", "cone"}
    source_distance, detector_distance : float
        From the source to the axis, and from the axis to the detector.
    center, center_row : float
        The column of the rotation axis and the row of a cone's central ray, counted from 0.
    direction : {"normal", "reversed"}
        Whether the stage of a fan or cone beam turns with the angles or against them.
    tilt : float
        The degrees by which the axis leans, positive if its column rises with the row.
    views, rows, columns : slice
        The part of the scan to use. ``center`` counts from the first column that is kept.
    skip : sequence of int
        Views to leave out, counted from 0. Those without beam are left out anyway.
    bin : int
        Average this many columns, and rows, into one.
    size : int
        Cells across the field of view. The default is one per binned column.
    remove_stripes : bool
        Filter out the stripes that become rings.
    photon_weights : bool
        Weigh counts by their photon statistics.
    repair : bool
        Leave out outliers and stuck pixels, and allow rings to be fitted.
    vectors : path or array
        ASTRA's twelve numbers for each view: the source or the rays' direction, as ``beam`` says,
        the detector's centre, and the steps to the next column and row.
    laminography : float
        The degrees by which the axis leans toward the beam. The fit finds its sign.
    pitch : float
        A helix's travel in one turn, in ``length_unit``. The fit finds its sign.
    thickness : float
        The depth of a section or a board, in ``length_unit``.

    Raises
    ------
    ScanError
        If the file cannot be used, or leaves open what no fit can answer. It names the option.

    Examples
    --------
    >>> chords = np.sqrt(np.maximum(100 - np.arange(-16, 17) ** 2, 0)) / 10
    >>> scan = nid.load_scan(np.tile(chords, (20, 1)), angles="0:180", center=16)
    >>> scan.sinogram.shape, scan.space.shape
    ((20, 33), (33, 33))
    """
    return open_scan(dict(locals()))


def open_scan(arguments: dict[str, Any], is_known: bool = False) -> Scan:
    """Return `load_scan` of its ``arguments``. A geometry that ``is_known`` is not fitted."""
    options, asked = _stated(arguments), SimpleNamespace(**arguments)
    is_file = _is_path(asked.path)
    given = (
        Path(asked.path).expanduser().absolute() if is_file else in_memory(asked.path, "the array")
    )
    if asked.vectors is None:
        raw = _read(given, asked.angles, asked)
        course = course_of(raw, asked.laminography, asked.pitch)
    else:
        refuse_beside_vectors(options)
        source = (
            Path(asked.vectors).expanduser().absolute()
            if _is_path(asked.vectors)
            else asked.vectors
        )
        table = read_vectors(source, asked.length_unit or "mm")
        raw = _read(given, np.arange(len(table)), asked)
        raw.files += [source] if isinstance(source, Path) else []
        check_vectors(table, raw.taken or raw.frames.shape[0], asked.beam != "parallel")
        course = Course(table := about_their_axis(table, asked.beam != "parallel", raw.notes))
        if circle := circle_or_poses(raw, table, asked.beam):
            return _circular(arguments, circle, options, raw)
        asked.angle_unit = None
    notes, radians = raw.notes, _radians(raw, asked.angle_unit)
    if asked.columns is not None:
        raw = raw.cropped(_neighbours("columns", asked.columns, raw.frames.shape[2]))
    listed = _listed(raw, asked.angles, radians)
    picked: Any = _select("views", asked.views, raw.frames.shape[0])
    if (lost := _views_to_skip(raw, asked.skip, asked.values)).size:
        picked = np.flatnonzero(np.isin(np.delete(np.arange(raw.frames.shape[0]), lost), picked))
        raw, radians = raw.without(lost), None if radians is None else np.delete(radians, lost)
    if len(picked) < 2 or radians is not None and coverage(radians[picked]) == 0:
        raise ScanError("the views have only one angle, and a reconstruction needs at least two")
    if asked.beam == "fan" and len(rows := _select("rows", asked.rows, raw.frames.shape[1])) == 1:
        raw, asked.rows, asked.center_row = raw.one_row(rows[0]), None, None
    distances = _distances(raw, asked)
    pixel, unit = _pixel(raw, asked.pixel_size, asked.length_unit)
    if distances and raw.is_demagnified and asked.pixel_size is None:
        zoom = sum(distances) / distances[0]
        pixel = pixel[0] * zoom, pixel[1] * zoom
        raw.propagation = raw.propagation and raw.propagation * zoom
    thickness = None if asked.thickness is None else positive("thickness", asked.thickness)
    stated = _stated_geometry(asked, raw, distances and sum(distances) / pixel[0])
    is_flat = bool(thickness or course.laminography or raw.is_tilt_series)
    look = partial(survey, photon_weights=asked.photon_weights, mend=asked.repair, is_flat=is_flat)
    found = Geometry(look, stated)
    if not course.is_circle:
        found.take_as_stated(raw, radians_along(radians, course))
        found.tilt, found.reverse = 0.0, False  # They go into the poses.
    elif is_known and radians is not None:
        found.take_as_stated(raw, radians)
    else:
        found.fit(raw, radians)
    if found.raw.frames.axes != raw.frames.axes:
        pixel = pixel[::-1]
    notes += found.survey.notes + doubts_about(found.raw, found.survey) + found.notes
    setup = _setup(found, asked, found.angles[picked], pixel, unit, distances)
    if course.is_circle and (thickness or raw.is_tilt_series and setup.cut):
        setup = as_slab(setup, found.angles[picked], thickness)
    scan = Scan(
        given if isinstance(given, Path) else Path("array"),
        found.angles[picked] * (-1 if found.reverse else 1),
        (*_summary(found.raw, found.angles), *notes),
        _files=tuple(raw.files),
        _detector=found.survey.detector.pick(picked),
        _air=found.survey.air[picked],
        _remove_stripes=asked.remove_stripes,
        _setup=setup,
        _repair=asked.repair,
        _stretched=is_stretched(found.survey),
        _options=options,
        _optics=(raw.energy, raw.propagation),
        _found=_inferred(found, raw, listed),
        _source=(found.raw.taken or found.raw.frames.shape[0], _fingerprint(found.raw)),
    )
    if course.is_circle:
        scan = replace(scan, notes=(*scan.notes, *_about_the_object(setup)))
    else:
        is_cut = is_flat or bool(found.survey.covered.any())
        scan = along(scan, course._replace(thickness=thickness), stated, is_cut, is_known)
    scan = replace(scan, notes=(*scan.notes, _image_note(scan._sizes, len(picked))))
    if found.questions:
        raise Question(found.questions, scan)
    return scan


def _stated_geometry(asked: SimpleNamespace, raw: Raw, source: float | None) -> Stated:
    def number(name: str) -> float | None:
        return None if getattr(asked, name) is None else finite(name, getattr(asked, name))

    one_of("direction", asked.direction or "normal", DIRECTIONS)
    return Stated(
        center=number("center"),
        reverse=None if asked.direction is None else asked.direction == "reversed",
        tilt=raw.tilt if asked.tilt is None else number("tilt"),
        axes=asked.axes is not None or raw.tilt is not None,
        source=source,
        center_row=raw.center_row if asked.center_row is None else number("center_row"),
        repair=asked.repair,
        values=asked.values,
        first_column=raw.first_column,
    )


def _setup(
    found: Geometry,
    asked: SimpleNamespace,
    angles: Array,
    pixel: tuple[float, float],
    unit: str | None,
    distances: tuple[float, float] | None,
) -> Setup:
    (_, all_rows, width), bin = found.raw.frames.shape, whole("bin", asked.bin, 1)
    if not 0 <= found.center <= width - 1:
        raise ScanError(
            f"the rotation axis at column {found.center:g} lies outside the {width} columns; "
            "check --center"
        )
    if width // bin < 2:
        raise ScanError(f"--bin {bin} leaves fewer than two of the {width} columns")
    kept = _neighbours("rows", asked.rows, all_rows)
    field, room = _field_of_view(found.raw, found.center, found.survey, angles)
    row_bin, center_row = min(bin, len(kept)), found.stated.center_row
    return Setup(
        columns=width,
        all_rows=all_rows,
        rows=kept[: len(kept) // row_bin * row_bin],
        center=found.center,
        center_row=(all_rows - 1) / 2 if center_row is None else center_row,
        pixel=pixel,
        unit=unit,
        distances=distances,
        bin=bin,
        row_bin=row_bin,
        field_columns=field,
        size=max(round(field / bin), 2) if asked.size is None else whole("size", asked.size, 2),
        cut=room > 0,
        room=room,
        tilt=found.tilt,
    )


def _circular(
    arguments: dict[str, Any], circle: dict[str, Any], options: dict[str, Any], raw: Raw
) -> Scan:
    """Load a scan whose vectors describe the ordinary ``circle``."""
    first = _neighbours("columns", arguments["columns"], raw.frames.shape[2]).start
    stated = circle | {"center": circle["center"] - first, "laminography": 0, "pitch": 0}
    given: dict[str, Any] = arguments | stated | {"vectors": None, "beam": circle.get("beam")}
    scan = open_scan(given)
    found = (scan._found or {}) | {name: each for name, each in circle.items() if name != "center"}
    moved = [note for note in raw.notes if note.topic == "origin"]
    notes = (
        *scan.notes,
        *moved,
        Note("trajectory", "the vectors describe an ordinary circle", "vectors"),
    )
    return replace(scan, notes=notes, _files=tuple(raw.files), _options=options, _found=found)


def _listed(raw: Raw, given: Any, radians: Array | None) -> str | list[float] | None:
    """Return the angles that the user gave, as a range or in degrees for each view of the file."""
    if given is None or radians is None:
        return None
    if isinstance(given, str) and is_range(given):
        degrees = expand_range(given, raw.taken or raw.frames.shape[0])[raw.places]
        if np.allclose(np.deg2rad(degrees), radians):
            return given
    every = np.arange(raw.taken or raw.frames.shape[0])
    return np.interp(every, raw.places, np.rad2deg(radians)).round(10).tolist()


def _inferred(found: Geometry, raw: Raw, listed: Any) -> dict[str, Any]:
    """Return what need not be fitted again, by the options that would state it."""
    inferred = {"values": found.survey.detector.values, "angles": listed or found.arc}
    if found.is_fitted:
        inferred["center"] = found.center
    if found.stated.source:
        inferred["direction"] = "reversed" if found.reverse else "normal"
    if found.raw.frames.axes != raw.frames.axes:
        inferred["axes"] = ",".join(filter(None, found.raw.frames.axes))
    return {name: value for name, value in inferred.items() if value is not None}


def _fingerprint(raw: Raw) -> str:
    return hashlib.sha256(raw.sample().read(raw.sample_rows).tobytes()).hexdigest()[:16]


def _stated(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the options that differ from their defaults, with None in place of arrays."""
    return {
        name: _for_record(value) if name in ("angles", "flats", "darks", "vectors") else value
        for name, default in (load_scan.__kwdefaults__ or {}).items()
        if (value := arguments[name]) is not default
        and not (type(value) is int and value == default)
    }


def _for_record(given: Any) -> Any:
    """A file's name must hold from any folder."""
    if not _is_path(given):
        return None
    return path.absolute() if os.path.exists(path := Path(given).expanduser()) else given


def _is_path(given: Any) -> TypeGuard[PathLike]:
    return isinstance(given, str) or hasattr(given, "__fspath__")


def _read(path: Path | Stored, angles: Any, asked: SimpleNamespace) -> Raw:
    """Read the file, with the angles, flats and darks that the user gave put in."""
    axes = asked.axes
    if axes is not None:
        axes = tuple(name.strip() for name in (axes.split(",") if isinstance(axes, str) else axes))
        if sorted(axes) not in (sorted(AXES), ["columns", "views"]):
            raise ScanError(
                f"--axes must name views, columns and perhaps rows, once each; got {axes}"
            )
    given, unit, name, files = None, None, None, []
    is_text = isinstance(angles, str | Path)
    span = angles if isinstance(angles, str) and is_range(angles) else None
    if is_text and not span and (source := Path(angles).absolute()).is_file():
        binary = source.suffix.lower() in (".npy", ".npz", ".mat", ".h5")
        given, unit = (
            (read_only_array(source).read().ravel(), None) if binary else read_angle_file(source)
        )
        files = [source]
    elif is_text and not span:
        name = str(angles)
    elif angles is not None and not span:
        given = np.asarray(angles, dtype=float).ravel()
    count = None if given is None else len(given)
    hints = Hints(asked.dataset, axes, name, given is not None or bool(span), count)
    raw = read_raw(path, hints) if isinstance(path, Path) else array_raw(path, hints)
    if span or given is not None:
        own = raw.angles if raw.format == TABLE else None
        raw.angles, raw.angle_unit = (
            expand_range(span, _views_taken(raw)) if span else given,
            unit,
        )
        if own is not None and not _are_alike(own, raw.angles):
            text = "those given are not spaced like those in the table's first column, and win"
            raw.notes.append(warned("angles", text, "angles"))
    raw.files += files
    if span or given is not None:
        raw.rivals = {k: each for k, each in raw.rivals.items() if each.frames is not raw.frames}
    _mind_the_gaps(raw)
    for role, place in (("flats", asked.flats), ("darks", asked.darks)):
        if place is not None:
            if _is_path(place):
                stored = read_only_array(place := Path(place).expanduser().absolute())
                raw.files += sorted(place.iterdir()) if place.is_dir() else [place]
            else:
                stored = in_memory(place, role)
            setattr(raw, role, reference_frames(stored, raw.frames))
            raw.notes = [note for note in raw.notes if note.topic != role]
    return with_true_integers(raw) if asked.repair else raw


def _are_alike(first: Array, second: Any) -> bool:
    """Tell whether two lists of angles differ only in their unit and their zero."""
    if len(first) != len(second) or not np.ptp(first) or not np.ptp(second):
        return False
    one, other = ((each - each[0]) / np.ptp(each) for each in (first, second))
    return bool(np.abs(one - other).max() < 0.1 / len(first))


def _views_taken(raw: Raw) -> int:
    return raw.frames.shape[0] if raw.numbered is None else int(raw.numbered[-1]) + 1


def _mind_the_gaps(raw: Raw) -> None:
    """Give numbered files the angles of their numbers, unless each has its own."""
    if raw.numbered is None:
        return
    taken = _views_taken(raw)
    missing = as_runs(np.setdiff1d(np.arange(taken), raw.numbered))
    text = f"the files' numbers skip the views {missing}, counted from 0"
    if raw.angles is None or len(raw.angles) == taken:
        raw.angles = None if raw.angles is None else raw.angles[raw.numbered]
        raw.kept, raw.taken, raw.orders = raw.numbered, taken, {}
        text += "; the others keep their angles"
    raw.notes.append(Note("missing files", text))


def _radians(raw: Raw, declared: str | None) -> Array | None:
    views = raw.frames.shape[0]
    if raw.angles is None:
        return None
    if declared is not None:
        one_of("angle_unit", unit_named(declared) or declared, ("degrees", "radians"))
    angles = match_views(np.asarray(raw.angles, dtype=float), views, raw.is_projection, raw.notes)
    return to_radians(angles, unit_named(declared or "") or raw.angle_unit, raw.notes)


def _select(name: str, part: slice | None, count: int) -> range:
    if part is not None and not isinstance(part, slice):
        raise TypeError(f"{name} must be a slice, got {part!r}")
    if not (chosen := range(count)[part or slice(None)]):
        raise ScanError(f"--{name} selects none of the {count} {name}")
    return chosen


def _neighbours(name: str, part: slice | None, count: int) -> range:
    if (kept := _select(name, part, count)).step != 1:
        raise ScanError(f"--{name} takes neighbouring {name}, not a step of {kept.step}")
    return kept


def _views_to_skip(raw: Raw, skip: Sequence[int] | None, values: str | None) -> Array:
    count = raw.frames.shape[0]
    listed = [whole("each of skip", each, 0) for each in ([] if skip is None else skip)]
    if listed and max(listed) >= count:
        raise ScanError(f"--skip names view {max(listed)}, but the last is {count - 1}")
    if listed:
        raw.notes.append(Note("views", f"{len(set(listed))} are left out, as asked", "skip"))
    if (blank := np.setdiff1d(blank_views(raw, values), listed)).size:
        text = f"{len(blank)} have no beam, and are left out: {as_runs(blank)}"
        raw.notes.append(Note("views", text, "skip"))
    return np.union1d(listed, blank).astype(int)


def _distances(raw: Raw, asked: SimpleNamespace) -> tuple[float, float] | None:
    beam, source, detector = asked.beam, asked.source_distance, asked.detector_distance
    one_of("beam", beam or "parallel", ("parallel", "fan", "cone"))
    if beam == "parallel" and (source, detector) != (None, None):
        raise ScanError("a parallel beam has no --source-distance or --detector-distance")
    stored = raw.distances or (None, None)
    source, detector = (
        stored[0] if source is None else source,
        stored[1] if detector is None else detector,
    )
    if beam == "parallel" or beam is None and source is None and detector is None:
        raw.notes.append(
            Note("beam", "parallel")
            if beam
            else Note("beam", "parallel, assumed", "source_distance", "detector_distance")
        )
        return None
    if source is None or detector is None:
        raise ScanError("a fan or cone beam needs both --source-distance and --detector-distance")
    if asked.pixel_size is None and raw.pixel_size is None:
        raise ScanError("a fan or cone beam needs --pixel-size, in the unit of the distances")
    if beam == "fan" and raw.frames.shape[1] > 1:
        raise ScanError(
            f"a fan beam has one row, but the scan has {raw.frames.shape[1]}; use --beam cone, or "
            "pick one with --rows"
        )
    source, detector = (
        positive("source_distance", source),
        nonnegative("detector_distance", detector),
    )
    kind = "fan" if raw.frames.shape[1] == 1 else "cone"
    raw.notes.append(
        Note("beam", f"{kind}, {source:g} from source to axis and {detector:g} on to the detector")
    )
    return source, detector


def _pixel(
    raw: Raw, given: float | None, unit: str | None
) -> tuple[tuple[float, float], str | None]:
    if given is not None:
        pixel, unit = (positive("pixel_size", given),) * 2, unit or raw.length_unit or "mm"
    elif raw.pixel_size is not None:
        pixel, unit = raw.pixel_size, raw.length_unit or unit
    else:
        raw.notes.append(
            Note("pixel size", "not known, so attenuation is per detector pixel", "pixel_size")
        )
        return (1.0, 1.0), None
    raw.notes.append(
        Note("pixel size", f"{pixel[0]:g} {unit}")
        if unit
        else Note("pixel size", f"{pixel[0]:g} in an unknown unit", "length_unit")
    )
    return pixel, unit


def _field_of_view(raw: Raw, axis: float, found: Survey, angles: Array) -> tuple[float, float]:
    """Return the image's width in columns, and the room for an object that is wider than that."""
    columns = raw.frames.shape[2]
    offset = axis - (columns - 1) / 2
    width, room = float(raw.field_columns or columns), found.room
    if coverage(angles) > 1.9 * np.pi and abs(offset) > 0.15 * columns:
        width, far = float(round(columns + 2 * abs(offset))), found.covered[int(offset < 0)]
        room = min(2 * room_for(far), MOST_ROOM)  # The object juts out on one side at a time.
    elif room:
        room = min(round(room + abs(offset) / columns, 2), MOST_ROOM)
    return width, room


def _about_the_object(setup: Setup) -> list[Note]:
    if setup.slab:
        depth = f"{setup.slab[0]:.4g} {setup.unit or 'pixels'} deep"
        return [Note("object", f"a slab, {depth} and as wide as the rays reach", "thickness")]
    text = "taken to lie within the circle that the detector covers"
    if setup.cut:
        text = "reaches beyond the detector, so the grid is extended and then cropped"
    notes = [Note("object", text)]
    if setup.field_columns > setup.columns:
        text = f"{setup.field_columns:g} columns, from a full turn about an offset axis"
        notes.insert(0, Note("field of view", text))
    return notes


def _summary(raw: Raw, radians: Array) -> list[Note]:
    views, rows, columns = raw.frames.shape
    flats, darks = (frames.shape[0] if frames else 0 for frames in (raw.flats, raw.darks))
    return [
        Note("format", raw.format),
        Note(
            "found",
            f"{views} views of {rows} rows and {columns} columns "
            f"({np.dtype(raw.frames.stored.dtype).name}), {flats} flats, {darks} darks",
        ),
        Note("angles", f"{np.rad2deg(radians.min()):.6g}° to {np.rad2deg(radians.max()):.6g}°"),
    ]


def _image_note(setup: Setup, views: int) -> Note:
    shape = "×".join(map(str, setup.image_shape))
    side = f"{setup.cell[0]:.5g} {setup.unit or 'pixel'}"
    return Note("image", f"{shape} cells of {side}, from {views} views", "size")
