"""Tables of numbers in text files, however they were saved."""

import csv
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from odl_nid._base.files import plain_text
from odl_nid._base.validate import Array
from odl_nid.io.raw import ScanError

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_MOST_BYTES = 1 << 29
_DELIMITERS = ";\t|, "
_MOSTLY = 0.6  # of a line's values, which are numbers if it belongs to the table
# A spreadsheet's error, such as #DIV/0! in a line's first cell, begins like a comment.
_COMMENT = re.compile(r'"?(%+|sep=|#+(?!N/A|[A-Z/0]+[!?]))\s*')
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_UNIT = r"°|m?deg\w*|m?rad\w*"
_MISSING = ("", "na", "n/a", "#n/a", "null", "none")
_BOOKKEEPING = {"index", "idx", "frame", "view", "nr", "no", "number", "id", "unnamed", "speed"}
_BOOKKEEPING |= {"time", "timestamp", "date", "exposure", "duration"}


class Table(NamedTuple):
    """The columns of numbers, with NaN where one is missing, and the heading of each or ""."""

    values: Array
    names: list[str]
    #: The text down to the first line of numbers.
    top: str
    #: A number whose separator may mark thousands as well as decimals.
    unclear: str | None

    def listed(self) -> str:
        return ", ".join(repr(name or k) for k, name in enumerate(self.names[:20], 1))


def as_number(field: str) -> float | None:
    field = re.sub(rf"\s*({_UNIT})$", "", field.strip().strip("'\"").replace(",", "."))
    return float(field) if re.fullmatch(f"{NUMBER}|(?i:[-+]?(nan|inf))", field) else None


def words_in(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-zß-ÿ]+|[A-Z]+(?![a-z])|°", name)]


def is_bookkeeping(name: str) -> bool:
    """Tell whether a column's heading names an index or a time."""
    return name == "#" or not _BOOKKEEPING.isdisjoint(words_in(name))


def is_counter(column: Array) -> bool:
    return bool(column[0] in (0, 1) and np.all(np.diff(column) == 1))


def is_label(values: Array) -> bool:
    """Measured values never rise by equal steps."""
    steps = np.diff(values)
    return bool(steps[0] and np.allclose(steps, steps[0], rtol=0.02))


def _commas_are_decimal(lines: list[str]) -> bool:
    """Tell "12,5" from a table of two whole numbers, one of which counts the lines."""
    numeric = [line for line in lines if re.match(r"[-+]?\d", line)]
    number = r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?°?"
    if not all(re.fullmatch(number, word) for line in numeric for word in line.split()):
        return False
    pairs = [line.split(",") for line in numeric]
    if not numeric or not all(len(pair) == 2 and "".join(pair).isdigit() for pair in pairs):
        return bool(numeric)
    if any(second != str(int(second)) for _, second in pairs):
        return True
    is_headed = any(re.fullmatch(r"[^\d,]+,[^\d,]+", line) for line in lines)
    first, second = np.array(pairs, dtype=float).T
    counted = is_counter(first) and len(set(second)) > len(second) * 0.9
    return not (is_headed or counted or is_counter(second))


def _split(lines: list[str], data: list[str]) -> list[list[str]]:
    """The dialect is that of a typical line, whatever the title and the remarks hold."""
    counts = [len(re.findall(NUMBER, line)) for line in data]
    usual = Counter(filter(None, reversed(counts))).most_common(1)[0][0]
    typical = data[len(counts) - 1 - counts[::-1].index(usual)]
    if _commas_are_decimal(data):
        typical = typical.replace(",", ".")
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_DELIMITERS)
    # The closing space is the delimiter of a single column.
    bare = re.sub(r'"[^"]*"', "x", typical[:1000])
    delimiter = sniffer.sniff(f"{bare} ", _DELIMITERS).delimiter
    if delimiter == " ":
        lines = [re.sub(rf"\s+(?=[(\[]|({_UNIT})(\s|$))", "_", line.strip()) for line in lines]
        lines = [
            re.sub(r"(?<=\d)_", "", line) if re.match(NUMBER, line) else line for line in lines
        ]
    rows = (next(csv.reader([e], delimiter=delimiter, skipinitialspace=True), []) for e in lines)
    return [[field.strip() for field in row] for row in rows]


def _headings(above: list[list[str]], width: int) -> list[str]:
    """Return the names in the line above the numbers, or in two if the lower one has units."""
    if not above:
        return [""] * width
    names = [" ".join(above[-1])] if width == 1 else above[-1]
    if len(above) > 1 and any(re.fullmatch(rf"\W?({_UNIT}|[µμcmnu]m|m?s)\W?", e) for e in names):
        names = [f"{name} ({unit})" for name, unit in zip(above[-2], names)]
    names = [""] * (len(names) == width - 1) + names  # Row names need no heading.
    return names[:width] if len(names) >= width and not any(names[width:]) else [""] * width


def _unclear(fields: list[str]) -> str | None:
    """Counts such as 12,345 beside 987 may have a separator of thousands, or of decimals."""
    marked = [field for field in fields if "," in field or "." in field]
    if not marked or not all(map(_GROUPED.fullmatch, marked)):
        return None
    has_whole = any(field.isdigit() and len(field) == 3 for field in fields)
    return marked[0] if has_whole or "," in marked[0] else None


def read_columns(path: Path, what: str) -> Table:
    """Read the table of ``what`` in a file. Titles, remarks and columns of text are passed over."""
    if path.stat().st_size > _MOST_BYTES:
        raise ScanError(f"{path} is too large for a table; save it as .npy or TIFF")
    text = unicodedata.normalize("NFKC", plain_text(path))
    kept = [(k, e) for k, e in enumerate(text.splitlines(), 1) if e.strip(',;\t| "')]
    remarks = [_COMMENT.match(line.lstrip()) for _, line in kept]
    lines = [
        line.lstrip()[remark.end() :] if remark else re.sub(r"\s+#\s.*", "", line)
        for (_, line), remark in zip(kept, remarks)
    ]
    data = [line.strip() for line, remark in zip(lines, remarks) if not remark]
    rows = _split(lines, data) if re.search(r"\d", "".join(data)) else []
    numbers = {k: [as_number(e) for e in row] for k, row in enumerate(rows) if not remarks[k]}
    places = {k: [j for j, e in enumerate(row) if e is not None] for k, row in numbers.items()}
    places = {k: each for k, each in places.items() if each}
    if not places:
        raise ScanError(f"{path} lists no {what}")
    tally = Counter(j for each in places.values() for j in each)
    columns = sorted(j for j, count in tally.items() if count > max(tally.values()) / 2)
    full = [k for k in places if len(set(places[k]) & set(columns)) >= _MOSTLY * len(columns)]
    full = full or list(places)
    labels = np.array([numbers[full[0]][j] for j in places[full[0]][1:]])
    if len(full) > 1 and len(labels) > 3 and is_label(labels):  # A header may number the columns.
        full = full[1:]
    last = max(k for k in places if k in full[-1:] or columns[0] in places[k])
    body = [k for k in numbers if full[0] <= k <= last]
    for k in body:
        if len(rows[k]) <= columns[-1] or places.get(k, [0])[-1] > columns[-1]:
            others = len(rows[full[len(full) // 2]])
            raise ScanError(
                f"line {kept[k][0]} of {path} has {len(rows[k])} values, but others have {others}"
            )
        for j in columns:
            if numbers[k][j] is None and rows[k][j].lower() not in _MISSING:
                raise ScanError(
                    f"line {kept[k][0]} of {path} holds {rows[k][j][:60]!r}, which is no number"
                )
    names = _headings(rows[: full[0]], len(rows[full[0]]))
    return Table(
        np.array([[numbers[k][j] for j in columns] for k in body], float),
        [names[j] for j in columns],
        " ".join(lines[: full[0] + 1]),
        _unclear([rows[k][j] for k in body for j in columns]),
    )
