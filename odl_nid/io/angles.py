"""Angles as people write them down: ranges, text files and units."""

import re
import warnings
from pathlib import Path

import numpy as np

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.io.raw import ScanError
from odl_nid.io.text import NUMBER, Table, is_bookkeeping, is_counter, read_columns, words_in

_ANGLE = re.compile(r"ang(ular)?|rot(ation)?s?|tilts?|omega|phi|\w*(angle|theta|winkel)s?")
_UNITS = {
    "degrees": re.compile(r"°|deg(ree)?s?"),
    "radians": re.compile(r"rad(ian)?s?"),
    "millidegrees": re.compile(r"(m|milli)deg(ree)?s?"),
    "milliradians": re.compile(r"(m|milli)rad(ian)?s?"),
}


def unit_named(label: str) -> str | None:
    """Return the angle unit that a label mentions, if it mentions just one."""
    words = words_in(re.sub(r"(°|deg\w*)\W?[CFK]\b", "", label).replace("mRad", "mrad"))
    units = [unit for unit, word in _UNITS.items() if any(map(word.fullmatch, words))]
    return units[0] if len(units) == 1 else None


def names_angles(name: str) -> bool:
    """Tell by its whole words whether a name is that of angles, or gives their unit."""
    is_named = any(map(_ANGLE.fullmatch, words_in(name))) or unit_named(name)
    return bool(is_named) and not is_bookkeeping(name.rsplit("/", 1)[-1])


def is_range(given: str) -> bool:
    return bool(re.fullmatch(rf"{NUMBER}(\.\.|:){NUMBER}(:{NUMBER})?", given))


def expand_range(given: str, views: int) -> Array:
    """Spread angles over START:STOP (without STOP), START..STOP (with it) or START:STOP:STEP."""
    start, stop, *step = map(float, re.split(r"\.\.|:", given))
    if start == stop or step and not 0 < (stop - start) / (step[0] or np.inf) < 1e6:
        raise ScanError(f"the angle range {given} is empty, or has a wrong step")
    if not step:
        return np.linspace(start, stop, views, endpoint=".." in given)
    return start + step[0] * np.arange(
        np.ceil((stop - start) / step[0] + (1e-9 if ".." in given else -1e-9))
    )


def _only_column(table: Table, columns: list[int], path: Path) -> int:
    """Return the one of some columns that is neither constant, nor a count, nor a copy."""
    columns = [k for k in columns if np.ptp(table.values[:, k])] or columns
    if not any(table.names[k] for k in columns):
        columns = [k for k in columns if not is_counter(table.values[:, k])] or columns
    if not columns:
        raise ScanError(f"{path} lists only {table.listed()}, and no angles")
    if np.ptp(table.values[:, columns], axis=1).any() and len(columns) > 1:
        raise ScanError(
            f"{path} has {len(columns)} columns that could be the angles, among {table.listed()}; "
            "head one alone 'angle'"
        )
    return columns[0]


def angle_column(table: Table, path: Path, most: float = np.inf) -> int | None:
    """Return the column that the header names as the angles, unless it so names over ``most``."""
    named = [k for k, name in enumerate(table.names) if names_angles(name)]
    return _only_column(table, named, path) if 0 < len(named) <= most else None


def read_angle_file(path: Path) -> tuple[Array, str | None]:
    """Return the angles in a text or CSV file, and the unit that it declares."""
    table = read_columns(path, "angles")
    if len(table.values) == 1:
        return table.values[0], unit_named(table.top)
    if (column := angle_column(table, path)) is None:
        others = [k for k, name in enumerate(table.names) if not is_bookkeeping(name)]
        if len(table.names) == 1 and len(words_in(table.names[0])) > 1:  # It is a title.
            others = [0]
        column = _only_column(table, [k for k in others if table.names[k]] or others, path)
    return table.values[:, column], unit_named(table.names[column]) or unit_named(table.top)


def match_views(angles: Array, views: int, is_projection: Array | None, notes: list[Note]) -> Array:
    """Return one angle per projection, from a list that may also cover flats and darks."""
    if len(angles) == views:
        return angles
    if is_projection is not None and len(angles) == len(is_projection):
        return angles[is_projection]
    # The stage stands still while flats and darks are taken, before and after the scan.
    steps = np.abs(np.diff(angles))
    moves = np.flatnonzero(steps > 0.02 * np.percentile(np.append(steps, 0), 90))
    if len(moves) and moves[-1] - moves[0] + 2 == views:
        first = int(moves[0])
        notes.append(
            Note(
                "angles",
                f"of the {len(angles)} listed, the first {first} and the last "
                f"{len(angles) - views - first} repeat an end angle and are taken for flats "
                "and darks",
            )
        )
        return angles[first : first + views]
    raise ScanError(
        f"the scan has {views} views but {len(angles)} angles are listed; give one angle per view "
        "with --angles, or say which axis holds the views with --axes"
    )


def _are_round(values: Array) -> bool:
    return bool(np.allclose(values * 20, np.round(values * 20), rtol=0, atol=2e-2))


def to_radians(angles: Array, unit: str | None, notes: list[Note]) -> Array:
    """Convert by the declared unit, or by the only one that makes sense."""
    if not np.isfinite(angles).all():
        raise ScanError(f"{np.sum(~np.isfinite(angles))} of the angles are NaN or infinite")
    if unit and unit.startswith("milli"):
        angles, unit = angles / 1000, unit.removeprefix("milli")
    span = float(np.ptp(angles))
    round_as_radians = _are_round(np.rad2deg(angles)) and not _are_round(angles)
    if unit is None:
        unit = "radians" if span <= 2.02 * np.pi or round_as_radians else "degrees"
        if (
            unit == "degrees"
            and span < 20
            or unit == "radians"
            and np.array_equal(angles, np.round(angles))
        ):
            raise ScanError(
                f"the angles span {span:g}, which could be degrees or radians; "
                "say which with --angle-unit"
            )
        notes.append(
            Note("angle unit", f"taken as {unit}, since the angles span {span:.4g}", "angle_unit")
        )
    elif unit == "radians" and span > 8 * np.pi and not round_as_radians:
        warnings.warn(
            f"the angles are declared as radians but span {span:g}: are they degrees?", stacklevel=3
        )
    elif unit == "degrees" and 0 < span <= 2.02 * np.pi:
        warnings.warn(
            f"the angles are declared as degrees but span only {span:g}: are they radians?",
            stacklevel=3,
        )
    return np.deg2rad(angles) if unit == "degrees" else angles
