"""Complex spaces as real ones with twice the channels."""

from typing import Any

import odl

from odl_nid._base.layout import Layout, Space, grid_of
from odl_nid._base.validate import Array
from odl_nid.operators.base import ArrayOperator
from odl_nid.operators.blur import Blur


class Joined(ArrayOperator):
    """From real and imaginary channels to the complex ``space``."""

    def __init__(self, space: Space) -> None:
        grid = grid_of(space)
        super().__init__(grid ** (Layout(space).size // grid.size), space)

    def _apply(self, x: Array) -> Array:
        return x.copy()

    def _transpose(self, y: Array) -> Array:
        return y.copy()


def real_form(operator: odl.Operator, data: Any) -> tuple[odl.Operator, Any]:
    """Return the same equation between real spaces."""
    source, target = Layout(operator.domain), Layout(operator.range)
    if not (source.is_complex or target.is_complex):
        return operator, data
    real = operator * Joined(source.space) if source.is_complex else operator
    if type(operator) is odl.IdentityOperator:
        real = odl.IdentityOperator(real.domain)
    elif type(operator) is Blur:
        real = Blur(real.domain, operator.psf, boundary=operator.boundary)
        target = source if tuple(data.shape) == source.space.shape else target
    elif target.is_complex:
        real = Joined(target.space).adjoint * real
    if target.is_complex:
        data = target.read("the data", data).reshape(-1, *grid_of(target.space).shape)
    return real, data
