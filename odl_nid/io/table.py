"""A sinogram as a table of text."""

import re
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.io.angles import angle_column, unit_named
from odl_nid.io.inventory import Hints, arrange
from odl_nid.io.raw import Raw, ScanError, Stored
from odl_nid.io.text import Table, is_bookkeeping, is_counter, is_label, read_columns

ENDINGS = (".csv", ".tsv", ".txt")
_LEAST_COLUMNS, _LEAST_STEPS = 4, 8
TABLE = "table of text"


def _holds_angles(values: Array) -> bool:
    """Tell whether the first column is even but for gaps, or rises and dwarfs the rest."""
    steps = np.diff(values[:, 0])
    if len(steps) < _LEAST_STEPS or not (np.all(steps > 0) or np.all(steps < 0)):
        return len(steps) > 0 and is_label(values[:, 0])
    is_even = np.mean(np.isclose(steps, np.median(steps), rtol=0.02)) > 0.7
    return bool(is_even or np.ptp(values[:, 0]) > 2 * np.nanmax(np.abs(np.diff(values[:, 1:]))))


def _read(path: Path) -> Table:
    table = read_columns(path, "views")
    if len(table.values) < 2 or len(table.names) < _LEAST_COLUMNS:
        raise ScanError(f"{path} holds no table of numbers with a line for each view")
    if table.unclear:
        raise ScanError(
            f"{path} holds numbers such as {table.unclear}, whose separator may mark thousands or "
            "decimals; save it without separators of thousands, or with more decimals"
        )
    return table


def _stored(path: Path, values: Array) -> Stored:
    return Stored(path.name, values.shape, values.dtype, partial(nullcontext, values))


def table_array(path: Path) -> Stored:
    return _stored(path, _read(path).values)


def read_table(path: Path, hints: Hints) -> Raw:
    table, notes = _read(path), list[Note]()
    values, names = table.values, table.names
    kept = [k for k, name in enumerate(names) if not is_bookkeeping(name)]
    if len(kept) < _LEAST_COLUMNS:  # Its columns are views or frames.
        kept = list(range(len(names)))
    if not names[0] and is_counter(values[:, 0]):
        kept = kept[1:]
        notes.append(Note("table", "its first column numbers the lines", "angles"))
    column = angle_column(table, path, most=_LEAST_COLUMNS)
    if column is None and _holds_angles(values[np.isfinite(values[:, kept[0]])][:, kept]):
        column = kept[0]
    angles, unit = None, None
    if column is not None:
        angles, unit = values[:, column], unit_named(names[column])
        if np.isnan(angles).any():
            raise ScanError(
                f"column {column + 1} of {path} holds the angles or numbers of the views, but none "
                f"for view {np.argmax(np.isnan(angles))}, counted from 0"
            )
        notes.append(Note("table", f"its column {column + 1} holds the angles", "angles"))
    kept = [k for k in kept if k != column]
    if len({re.sub(r"\d+", "", names[k]) for k in kept}) == 1:  # They are numbered, as p0 and p1.
        kept.sort(key=lambda k: [*map(int, re.findall(r"(?<=[a-z_ ])\d+$", names[k]))])
    array = _stored(path, values[:, kept])
    views = hints.angle_count if angles is None else len(angles)
    frames = arrange(array, hints, views, notes)
    return Raw(TABLE, frames, [path], notes=notes, angles=angles, angle_unit=unit)
