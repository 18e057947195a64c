"""A cheap stand-in for a 2-D ray transform: a coarser grid, fewer views and wider bins."""

from typing import Any

import odl

from odl_nid._base.layout import Layout, Space, cell_sides
from odl_nid._base.validate import Array
from odl_nid.operators.base import ArrayOperator
from odl_nid.operators.ray.beam import Beam, read_beam
from odl_nid.operators.ray.halves import cut_rays
from odl_nid.operators.ray.planar import PlanarProjector


class ThinnedTransform(ArrayOperator):
    """Projects ``space`` along every ``step``-th view of ``full``, with ``merge`` bins as one.

    Its range is weighted so that a data term keeps its size, and a regulariser its weight.
    """

    def __init__(self, full: Any, space: Space, step: int, merge: int) -> None:
        self._step, self._merge, self._full_shape = step, merge, full.range.shape
        frames, (places,) = read_beam(full.geometry, space, (1,))
        places = (
            places[: len(places) // merge * merge].reshape(-1, merge).mean(axis=1, keepdims=True)
        )
        beam = Beam(frames[::step], [places])
        shape = len(beam.frames), len(places)
        weight = float(Layout(full.range).integral(full.range.one().data.ravel())) / (
            shape[0] * shape[1]
        )
        super().__init__(space, odl.rn(shape, dtype=space.dtype, weighting=weight))
        halves = cut_rays(*beam.lines(), space.shape, cell_sides(space))
        self._matrix = PlanarProjector(halves, space.shape, shape, space.dtype)

    def thin(self, samples: Array) -> Array:
        """Return flat samples of the full transform as this one's."""
        views = samples.reshape(self._full_shape)[
            :: self._step, : self.range.shape[1] * self._merge
        ]
        return views.reshape(-1, self._merge).mean(axis=1)

    def _apply(self, x: Array) -> Array:
        return self._matrix.forward(x)

    def _transpose(self, y: Array) -> Array:
        return self._matrix.transpose(y)
