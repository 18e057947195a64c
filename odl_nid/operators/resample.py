"""Moving between a grid, a finer one, and a part of it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import odl

from odl_nid._base.layout import Space, cell_sides, grid_of
from odl_nid._base.validate import Array
from odl_nid.operators.base import ArrayOperator


def on_each_channel(space: Space, change: Callable[[Space], Space]) -> Space:
    """Return ``space`` with its grid changed and its channels kept."""
    grid = change(grid_of(space))
    return grid ** len(space) if isinstance(space, odl.ProductSpace) else grid


def resized(space: Space, before: Sequence[int], after: Sequence[int]) -> Space:
    """Return ``space`` with cells added at the start and end of each axis, or taken if negative."""

    def change(grid: Space) -> Space:
        shape, sides = np.add(grid.shape, before) + after, cell_sides(grid)
        if not isinstance(grid, odl.DiscretizedSpace):
            return odl.rn(tuple(shape), dtype=grid.dtype)
        ends = grid.min_pt - sides * before, grid.max_pt + sides * after
        return odl.uniform_discr(*ends, shape, dtype=grid.dtype)

    return on_each_channel(space, change)


def rescaled(space: Space, factor: float) -> Space:
    """Return ``space`` with ``factor`` times the cells along each axis."""

    def change(grid: Space) -> Space:
        shape = [round(factor * count) for count in grid.shape]
        return odl.uniform_discr(grid.min_pt, grid.max_pt, shape, dtype=grid.dtype)

    return on_each_channel(space, change)


def cropped(space: Space, cells: Sequence[slice]) -> Space:
    """Return the part of ``space`` that a range of cells along each axis picks."""
    ends = [cut.stop - count for cut, count in zip(cells, grid_of(space).shape)]
    return resized(space, [-cut.start for cut in cells], ends)


def layers(space: Space, start: int, stop: int) -> Space:
    """Return some slices of a volume's grid."""
    return cropped(space, (*(slice(0, count) for count in space.shape[:2]), slice(start, stop)))


def resampled(image: Array, old: Space, new: Space) -> Array:
    """Interpolate linearly from one grid onto another. Beyond the old one, its rim carries on."""
    old, new = grid_of(old), grid_of(new)
    ratios, shifts = (each / cell_sides(old) for each in (cell_sides(new), new.min_pt - old.min_pt))
    for axis in sorted(range(-new.ndim, 0), key=lambda k: new.shape[k] / old.shape[k]):
        last, centres = old.shape[axis] - 1, np.arange(new.shape[axis]) + 0.5
        if new.partition.byaxis[axis] == old.partition.byaxis[axis]:
            continue
        places = np.clip(shifts[axis] + centres * ratios[axis] - 0.5, 0, last)
        below = places.astype(int)
        share = (places - below).astype(image.dtype).reshape(-1, *[1] * (-axis - 1))
        image, high = image.take(below, axis), image.take(np.minimum(below + 1, last), axis)
        high -= image
        high *= share
        image += high
    return image


class Crop(ArrayOperator):
    """From ``space`` with extra cells ``before`` and ``after`` each axis, to ``space``."""

    def __init__(self, space: Space, before: Sequence[int], after: Sequence[int]) -> None:
        super().__init__(resized(space, before, after), space)
        self._part: Any = (..., *(slice(a, a + n) for a, n in zip(before, grid_of(space).shape)))

    def _apply(self, x: Array) -> Array:
        return x[self._part].copy()

    def _transpose(self, y: Array) -> Array:
        out = np.zeros(self._source.shape, y.dtype)
        out[self._part] = y
        return out


class Average(ArrayOperator):
    """From a grid with every cell of ``space`` cut in two along each axis, to the cells' means."""

    def __init__(self, space: Space) -> None:
        super().__init__(rescaled(space, 2), space)
        self._axes = range(-grid_of(space).ndim, 0)

    def _apply(self, x: Array) -> Array:
        for axis in self._axes:
            along = np.moveaxis(x, axis, 0)
            x = np.moveaxis(along[::2] + along[1::2], 0, axis)
        return x / 2 ** len(self._axes)

    def _transpose(self, y: Array) -> Array:
        return self.spread(y / 2 ** len(self._axes))

    def spread(self, y: Array) -> Array:
        """Give each fine cell the value of the cell that it lies in."""
        for axis in reversed(self._axes):
            y = (
                np.stack([y, y], axis=-1).reshape(*y.shape[:-1], -1)
                if axis == -1
                else y.repeat(2, axis)
            )
        return y


class FromSingle(ArrayOperator):
    """Takes the float32 images of a space to its own precision."""

    def __init__(self, space: Space) -> None:
        super().__init__(space.astype("float32"), space)

    def _apply(self, x: Array) -> Array:
        return x.astype(self._target.dtype)

    def _transpose(self, y: Array) -> Array:
        return y.astype(np.float32)
