"""Which projector serves a beam, and where the fast one pays."""

import math
from typing import Protocol

from odl_nid._base.layout import Space, cell_sides
from odl_nid._base.validate import Array
from odl_nid.operators.ray import cone
from odl_nid.operators.ray.beam import Beam
from odl_nid.operators.ray.fourier import FourierProjector
from odl_nid.operators.ray.halves import cut_rays
from odl_nid.operators.ray.joseph import JosephProjector
from odl_nid.operators.ray.planar import PlanarProjector
from odl_nid.operators.ray.spatial import SpatialProjector
from odl_nid.operators.ray.stack import StackProjector

MODELS = ("lengths", "fast")
# The cells times views of one slice, from which the Fourier projector is clearly the faster.
_FOURIER_PAYS = 2e7


class Matrix(Protocol):
    """Line integrals of an array, and their plain transpose. Both return new arrays."""

    def forward(self, image: Array, /) -> Array: ...

    def transpose(self, data: Array, /) -> Array: ...


def _has_fourier_form(beam: Beam) -> bool:
    level = len(beam.coordinates) == 1 or beam.heights() is not None
    return beam.is_parallel and level and math.isfinite(beam.bin_width())


def fast_pays(beam: Beam, space: Space) -> bool:
    """Tell whether the fast model saves enough time to stand in for the other."""
    if space.ndim == 3 and beam.heights() is None:
        return True
    return _has_fourier_form(beam) and math.prod(space.shape[:2]) * len(beam.frames) > _FOURIER_PAYS


def projection_matrix(beam: Beam, space: Space, model: str) -> Matrix:
    shape, sides = space.shape, cell_sides(space)
    if model == "fast" and _has_fourier_form(beam):
        return FourierProjector(beam, shape, sides, space.dtype)
    if model == "fast" and cone.suits(beam, sides):
        return cone.ConeProjector(beam, shape, sides, space.dtype)
    heights = beam.heights() if len(shape) == 3 else None
    if len(shape) == 3 and heights is None:
        return (JosephProjector if model == "fast" else SpatialProjector)(beam, shape, sides)
    halves = cut_rays(*beam.lines(), shape[:2], sides[:2] / beam.coordinates[0].shape[1])
    if heights is None:
        return PlanarProjector(halves, shape, beam.shape, space.dtype)
    return StackProjector(halves, heights, shape, beam.shape, space.dtype)
