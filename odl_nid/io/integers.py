"""Integers that have wrapped around, or whose sign a header gets wrong.

Either way the values lie on a circle that was cut in the wrong place, so that neighbouring pixels
jump by nearly the whole range. The right place is in the widest gap between the values.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from odl_nid._base.notes import Note, warned
from odl_nid._base.validate import Array
from odl_nid.io.raw import Frames, Raw, Stored

_VIEWS, _ROWS = 12, 16
_LEAST_JUMPS, _FEWER = 1e-3, 0.2  # A share of the neighbours, and what must be left of that.
# Dead and stuck pixels jump too, but hold few different values.
_LEAST_VALUES = 8
_WIDEST_STEP = 5  # times the widest among the values beside it


@dataclass(frozen=True)
class _Cut:
    """``added`` goes to the values below ``place`` if it is positive, and else to the others."""

    place: float
    added: int

    def mended(self, values: Array) -> Array:
        values = np.asarray(values).astype(np.int32)
        return values + np.int32(self.added) * ((values < self.place) == (self.added > 0))


@dataclass(frozen=True)
class _Mended:
    array: Any
    cut: _Cut

    def __getitem__(self, key: Any) -> Array:
        return self.cut.mended(self.array[key])


@contextmanager
def _open(stored: Stored, cut: _Cut) -> Iterator[_Mended]:
    with stored.open() as array:
        yield _Mended(array, cut)


def _better_cut(values: Array, dtype: Any) -> _Cut | None:
    whole = 256**dtype.itemsize

    def jumps(readings: Array) -> float:
        return float(np.mean(np.abs(np.diff(readings)) > whole / 2))

    if values.shape[-1] < 2 or jumps(values) < _LEAST_JUMPS:
        return None
    levels = np.unique(values)
    widest = int(np.argmax(np.diff(levels)))
    below, above = levels[: widest + 1], levels[widest + 1 :]
    if min(len(below), len(above)) < _LEAST_VALUES:
        return None
    # Across a wrong cut the values go on without a gap.
    spacing = max(np.diff(below[:_LEAST_VALUES]).max(), np.diff(above[-_LEAST_VALUES:]).max())
    if below[0] + whole - above[-1] > min((above[0] - below[-1]) / 8, _WIDEST_STEP * spacing):
        return None
    are_negative = dtype.kind == "u" and np.ptp(above) < np.ptp(below)
    cut = _Cut((below[-1] + above[0]) / 2, -whole if are_negative else whole)
    return cut if jumps(cut.mended(values)) <= _FEWER * jumps(values) else None


def with_true_integers(raw: Raw) -> Raw:
    """Return the scan with its projections and flats read across a wrong cut, if they have one."""
    dtype, (views, rows, _) = np.dtype(raw.frames.stored.dtype), raw.frames.shape
    if dtype.kind not in "iu" or dtype.itemsize > 2:
        return raw
    some = raw.frames.pick(np.s_[:: views // _VIEWS + 1])
    if not (cut := _better_cut(some.read(range(0, rows, rows // _ROWS + 1), np.int32), dtype)):
        return raw

    def mended(frames: Frames | None) -> Any:
        if frames is None or np.dtype(frames.stored.dtype) != dtype:
            return frames
        opener = partial(_open, frames.stored, cut)
        return replace(frames, stored=replace(frames.stored, dtype=np.dtype("i4"), open=opener))

    if dtype.kind == "u" and cut.added > 0:
        text = (
            f"they have wrapped around, so {cut.added} is added to those below {cut.place:.0f}; "
            "a true reading that low would be misread"
        )
        raw.notes.append(warned("integers", text))
    else:
        other = "unsigned" if cut.added > 0 else "signed"
        raw.notes.append(Note("integers", f"stored as {dtype.name}, but they are {other}"))
        raw.darks = mended(raw.darks)
    raw.frames, raw.flats = mended(raw.frames), mended(raw.flats)
    raw.rivals = {
        name: replace(each, frames=mended(each.frames), flats=mended(each.flats))
        for name, each in raw.rivals.items()
    }
    return raw
