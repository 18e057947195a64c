"""Views that a scanner says how to shift into register."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from odl_nid._base.validate import Array
from odl_nid.io.raw import Stored


def shifted_rows(read: Callable[[slice], Array], height: int, rows: slice, shift: Array) -> Array:
    """Return some rows of an image that is moved by (rows, columns), reading only those near.

    What comes from over half a pixel beyond the detector is unknown.
    """
    wanted = np.arange(height)[rows]
    if not shift.any():
        return read(slice(wanted[0], wanted[-1] + 1))[:: rows.step].astype(np.float32)
    reach = math.ceil(abs(shift[0])) + 1
    first, stop = max(wanted[0] - reach, 0), min(wanted[-1] + 1 + reach, height)
    image = read(slice(first, stop)).astype(np.float32)
    moved = ndimage.shift(image, shift, order=1, mode="nearest")[wanted - first]
    down, across = np.rint(shift).astype(int)
    moved[(wanted < down) | (wanted >= height + down)] = np.nan
    moved[:, slice(across) if across >= 0 else slice(across, None)] = np.nan
    return moved


class _Shifted:
    def __init__(self, stored: Stored, shifts: Array) -> None:
        self.stored, self.shifts = stored, shifts

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        views, height, width = self.stored.shape
        with self.stored.open() as array:

            def read(view: int, rows: slice) -> Array:
                return array[slice(view, view + 1), rows, slice(0, width)][0]

            images = [
                shifted_rows(partial(read, k), height, key[1], self.shifts[k])[:, key[2]]
                for k in range(views)[key[0]]
            ]
        return np.stack(images)


def shifted(stored: Stored, shifts: Array) -> Stored:
    return replace(stored, dtype=np.float32, open=partial(nullcontext, _Shifted(stored, shifts)))
