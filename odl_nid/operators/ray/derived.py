"""Ray transforms that no ODL geometry describes: parts and cheap stand-ins of a scan's own."""

from functools import cached_property

import odl

from odl_nid._base.layout import Space
from odl_nid._base.validate import Array
from odl_nid.operators.base import ArrayOperator
from odl_nid.operators.ray.beam import Beam
from odl_nid.operators.ray.models import Matrix, projection_matrix


class BeamTransform(ArrayOperator):
    """Projects ``space`` along ``beam``, onto samples that each weigh ``weight``."""

    _caches = ("_matrix",)

    def __init__(self, space: Space, beam: Beam, weight: float, model: str = "lengths") -> None:
        super().__init__(space, odl.rn(beam.shape, dtype=space.dtype, weighting=weight))
        self.beam, self.model = beam, model

    @cached_property
    def _matrix(self) -> Matrix:
        return projection_matrix(self.beam, self.domain, self.model)

    def _apply(self, x: Array) -> Array:
        return self._matrix.forward(x)

    def _transpose(self, y: Array) -> Array:
        return self._matrix.transpose(y)
