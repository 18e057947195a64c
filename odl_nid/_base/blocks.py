"""Means over blocks of cells."""

import math

from odl_nid._base.padding import Padding
from odl_nid._base.validate import Array


class Blocks:
    """Blocks of ``side`` cells along the first ``axes`` axes. Mirroring fills the outer ones."""

    def __init__(self, shape: tuple[int, ...], side: int, axes: int, offset: int = 0) -> None:
        sides = [side] * axes + [1] * (len(shape) - axes)
        pads = [(offset % k, -(n + offset) % k) for n, k in zip(shape, sides)]
        self._padding = Padding(shape, pads, "symmetric")
        #: The blocks along each axis, and the cells in one.
        self.shape = tuple(n // k for n, k in zip(self._padding.outer, sides))
        self.cells = math.prod(sides)
        self._split = [count for pair in zip(self.shape, sides) for count in pair]

    def means(self, flat: Array) -> Array:
        if self.cells == 1:
            return flat
        padded = self._padding.apply(flat.reshape(-1, *self._padding.inner))
        inside = tuple(range(2, len(self._split) + 1, 2))
        return padded.reshape(-1, *self._split).mean(axis=inside).ravel()

    def spread(self, flat: Array, factor: float = 1.0) -> Array:
        """Give each cell its block's value. With the factor 1 / `cells`, this is the transpose."""
        if self.cells == 1:
            return flat
        values = factor * flat.reshape(-1, *self.shape)
        for axis, side in enumerate(self._split[1::2], 1):
            values = values.repeat(side, axis)
        return self._padding.transpose(values).ravel()
