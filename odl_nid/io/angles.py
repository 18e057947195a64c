"""Angles as people write them down: ranges, text files and units."""

import codecs
import csv
import re
import unicodedata
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.io.raw import ScanError

ANGLE_NAME = re.compile(
    r"ang|theta|rot|tilt|omega|phi|winkel|(^|[\W_])(deg|rad)(rees|ians|s)?([\W_]|$)", re.I
)
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_MOST_BYTES = 1 << 25


def unit_named(words: str) -> str | None:
    """Return the angle unit that a label mentions, if it mentions just one."""
    degrees = re.search(r"(?<![a-z])deg(ree)?s?(?![a-z])|°", words, re.I)
    radians = re.search(r"(?<![a-z])rad(ian)?s?(?![a-z])", words, re.I)
    return None if bool(degrees) == bool(radians) else "degrees" if degrees else "radians"


def is_range(given: str) -> bool:
    return bool(re.fullmatch(rf"{_NUMBER}(\.\.|:){_NUMBER}(:{_NUMBER})?", given))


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


def decode(data: bytes) -> str:
    """Return text in any of the encodings that lists and headers come in."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:4]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # Digits are the same in every legacy code page.
        return data.decode("latin-1")


def plain_text(path: Path) -> str:
    """Return a file's text, with the signs and spaces that word processors use made plain."""
    return unicodedata.normalize("NFKC", decode(path.read_bytes())).translate(
        {0x2212: "-", 0x2013: "-", 0xA0: " ", 0xFEFF: None, 0x200B: None, 0x1A: None, 0: None}
    )


def as_number(field: str) -> float | None:
    field = re.sub(r"\s*(°|deg\w*|rad\w*)$", "", field.strip().strip("'\"").replace(",", "."))
    return float(field) if re.fullmatch(f"{_NUMBER}|(?i:[-+]?(nan|inf))", field) else None


def _is_counter(column: Array) -> bool:
    return bool(column[0] in (0, 1) and np.all(np.diff(column) == 1))


def _commas_are_decimal(lines: list[str]) -> bool:
    """Tell "12,5" from a table of two whole numbers, which starts with a count or has a header."""
    numeric = [line for line in lines if re.match(r"[-+]?\d", line)]
    if not numeric or not all(
        re.fullmatch(r"([-+]?\d+(,\d+)?([eE][-+]?\d+)?°?\s*)+", line) for line in numeric
    ):
        return False
    pairs = [line.split(",") for line in numeric]
    if not all(len(pair) == 2 and pair[1].isdigit() and pair[0].isdigit() for pair in pairs):
        return True
    if any(second != str(int(second)) for _, second in pairs):
        return True
    first, second = np.array(pairs, dtype=float).T
    counted = _is_counter(first) and len(set(second)) > len(second) * 0.9
    return not counted and not _is_counter(second)


def _split(lines: list[str]) -> list[list[str]]:
    # The last lines are data, whatever the title holds.
    sample = [line for line in lines if re.search(r"\d", line)][-max(len(lines) // 2, 1) :]
    delimiter = next((d for d in ";\t|" if sample and all(d in line for line in sample)), None)
    if delimiter is None and any("," in line for line in sample) and not _commas_are_decimal(lines):
        delimiter = ","
    rows = (
        csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        if delimiter
        else (re.sub(r"\s+(?=°|deg|rad)", "", line).split() for line in lines)
    )
    return [[field.strip() for field in row if field.strip()] for row in rows]


def read_angle_file(path: Path) -> tuple[Array, str | None]:
    """Return the angles in a text or CSV file, and the unit that it declares."""
    if path.stat().st_size > _MOST_BYTES:
        raise ScanError(f"{path} is too large to be a list of angles")
    content = plain_text(path)
    stripped = [line.strip().strip(",;").strip() for line in content.splitlines()]
    numbered = [
        (k, line if line[0] == "#" else line.split("#")[0].strip())
        for k, line in enumerate(stripped, 1)
        if line
    ]
    rows = _split([line for _, line in numbered])
    values = [
        [None if line[0] in "#%" else as_number(field) for field in row]
        for (_, line), row in zip(numbered, rows)
    ]
    kinds = [tuple(value is not None for value in row) for row in values]
    with_numbers = [kind for kind in kinds if any(kind)]
    if not with_numbers:
        raise ScanError(f"{path} lists no angles")
    usual = Counter(reversed(with_numbers)).most_common(1)[0][0]
    first = kinds.index(usual)
    for k, ((number, line), kind) in enumerate(zip(numbered, kinds)):
        remark = (
            line[0] in "#%"
            or k < first
            and not (kind and all(kind))
            or usual not in kinds[k:]
            and not any(kind)
        )
        if kind != usual and not remark:
            raise ScanError(f"line {number} of {path} is not like the other angles: {line[:60]!r}")
    table = np.array([row for row, kind in zip(values, kinds) if kind == usual], dtype=float)
    header = (
        [field.lstrip("#% ") for field in rows[first - 1] if field not in "#%"] if first else []
    )
    unit = unit_named(" ".join(line for _, line in numbered[: first + 1]))
    if len(table) == 1:
        return table[0, list(usual)], unit
    columns = [k for k, numeric in enumerate(usual) if numeric]
    if (
        len(usual) == 1
        and header
        and re.fullmatch(r"(index|frame|view|nr|no)\W.*|index", header[0], re.I)
    ):
        raise ScanError(f"{path} lists only {header[0]!r}, and no angles")
    if len(header) == len(usual):
        columns = [k for k in columns if ANGLE_NAME.search(header[k])] or columns
    for dull in (lambda column: np.ptp(column) == 0, _is_counter):
        columns = [k for k in columns if not dull(table[:, k])] or columns
    if any(not np.array_equal(table[:, k], table[:, columns[0]]) for k in columns[1:]):
        raise ScanError(
            f"{path} has {len(columns)} columns that could be the angles; head one of them 'angle'"
        )
    return table[:, columns[0]], unit_named(header[columns[0]]) or unit if len(header) == len(
        usual
    ) else unit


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
