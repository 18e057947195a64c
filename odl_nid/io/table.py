"""A sinogram as a table of text, however it was saved."""

import csv
import re
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.io.angles import ANGLE_NAME, as_number, plain_text, unit_named
from odl_nid.io.inventory import Hints, arrange
from odl_nid.io.raw import Raw, ScanError, Stored

ENDINGS = (".csv", ".tsv", ".txt")
_MOST_BYTES = 1 << 29
_LEAST_COLUMNS, _LEAST_STEPS = 4, 8
TABLE = "table of text"
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
# A spreadsheet's error, such as #DIV/0! in a line's first cell, begins like a comment.
_COMMENT = re.compile(r"\s*(%|sep=|#(?!N/A|[A-Z/0]+[!?]))")
_MISSING = ("", "na", "n/a", "#n/a", "null", "none")


def _fields(lines: list[str]) -> list[list[str]]:
    longest = max(lines, key=lambda line: len(re.findall(r"\d+", line)))
    if delimiter := next((each for each in ";\t|" if each in longest.strip()), None):
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    elif len(words := longest.split()) >= _LEAST_COLUMNS and not any(
        "," in (w[0], w[-1]) for w in words
    ):
        rows = [line.split() for line in lines]
    else:
        rows = list(csv.reader(lines, skipinitialspace=True))
    return [[field.strip() for field in row] for row in rows]


def _without_empty_columns(rows: list[list[str]]) -> list[list[str]]:
    width = max(map(len, rows))
    used = [k for k in range(width) if any(row[k] for row in rows if k < len(row))]
    return [row[used[0] : used[-1] + 1] for row in rows]


def _refuse_grouped_digits(path: Path, rows: list[list[str]]) -> None:
    """Counts such as 12,345 beside 987 may have a separator of thousands, or of decimals."""
    fields = [field for row in rows for field in row if "," in field or "." in field]
    whole = any(field.isdigit() and len(field) == 3 for row in rows for field in row)
    if fields and all(map(_GROUPED.fullmatch, fields)) and (whole or "," in fields[0]):
        raise ScanError(
            f"{path} holds numbers such as {fields[0]}, whose separator may mark thousands or "
            "decimals; save it without separators of thousands, or with more decimals"
        )


def _is_label(values: Array) -> bool:
    """Measured values never rise by equal steps."""
    steps = np.diff(values)
    return bool(steps[0] and np.allclose(steps, steps[0], rtol=0.02))


def _holds_angles(values: Array) -> bool:
    """Tell whether the first column is even but for gaps, or rises and dwarfs the rest."""
    steps = np.diff(values[:, 0])
    if len(steps) < _LEAST_STEPS or not (np.all(steps > 0) or np.all(steps < 0)):
        return _is_label(values[:, 0])
    is_even = np.mean(np.isclose(steps, np.median(steps), rtol=0.02)) > 0.7
    return bool(is_even or np.ptp(values[:, 0]) > 2 * np.nanmax(np.abs(np.diff(values[:, 1:]))))


def _read(path: Path) -> tuple[Array, str]:
    """Return the numbers, and the heading of their first column."""
    if path.stat().st_size > _MOST_BYTES:
        raise ScanError(f"{path} is too large for a table; save it as .npy or TIFF")
    numbered = [
        (number, line)
        for number, line in enumerate(plain_text(path).splitlines(), 1)
        if line.strip(',;\t| "') and not _COMMENT.match(line)
    ]
    rows = _fields([line for _, line in numbered]) if numbered else []
    counts = [sum(as_number(field) is not None for field in row) for row in rows]
    full = [k for k, count in enumerate(counts) if count >= max(0.6 * max(counts), _LEAST_COLUMNS)]
    if len(full) < 2:
        raise ScanError(f"{path} holds no table of numbers with a line for each view")
    first, last = full[0], full[-1]
    cut_short = [
        k for k in range(last + 1, len(rows)) if rows[k] and as_number(rows[k][0]) is not None
    ]
    last = max([last, *cut_short])
    heading = next((field for field in rows[first - 1] if field), "") if first else ""
    body = _without_empty_columns(rows[first : last + 1])
    width = len(body[-1] if len(body[0]) < len(body[1]) else body[0])
    if not body[0][0] and as_number(body[0][1]) is None and all(row[0] for row in body[1:]):
        body, width = [row[1:] for row in body], width - 1  # A data frame's index has no heading.
    if as_number(body[0][0]) is None and _is_label(
        np.array([as_number(f) or 0 for f in body[0][1:]])
    ):
        heading, body, first = body[0][0], body[1:], first + 1
    if all(as_number(row[0]) is None for row in body):
        heading, body, width = "", [row[1:] for row in body], width - 1
    _refuse_grouped_digits(path, body)
    table = []
    for (number, _), row in zip(numbered[first:], body):
        values = [np.nan if f.lower() in _MISSING else as_number(f) for f in row]
        if len(row) != width:
            raise ScanError(
                f"line {number} of {path} has {len(row)} values, but others have {width}"
            )
        if None in values:
            raise ScanError(
                f"line {number} of {path} holds {row[values.index(None)]!r}, which is no number"
            )
        table.append(values)
    return np.array(table, float), heading


def table_array(path: Path) -> Stored:
    values = _read(path)[0]
    return Stored(path.name, values.shape, values.dtype, partial(nullcontext, values))


def read_table(path: Path, hints: Hints) -> Raw:
    values, heading = _read(path)
    notes, angles = [], None
    if _is_label(values[0, 1:]):
        values = values[1:]
        notes.append(Note("table", "its first line numbers the columns, and is passed over"))
    has_first = np.isfinite(values[:, 0])
    if ANGLE_NAME.search(heading) or has_first.sum() > 1 and _holds_angles(values[has_first]):
        if not has_first.all():
            raise ScanError(
                f"the first column of {path} holds the angles or numbers of the views, but none "
                f"for view {np.argmin(has_first)}, counted from 0"
            )
        first, values = values[:, 0], values[:, 1:]
        is_counter = np.array_equal(first - first[0], np.arange(len(first))) and first[0] in (0, 1)
        if ANGLE_NAME.search(heading) or not is_counter:
            angles = first
        what = "numbers the lines" if angles is None else "holds the angles"
        notes.append(Note("table", f"its first column {what}", "angles"))
    array = Stored(path.name, values.shape, values.dtype, partial(nullcontext, values))
    views = hints.angle_count if angles is None else len(angles)
    raw = Raw(TABLE, arrange(array, hints, views, notes), [path], notes=notes)
    raw.angles, raw.angle_unit = angles, unit_named(heading)
    return raw
