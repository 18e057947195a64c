"""Complex, nested and PyTorch spaces as plain real channels on one NumPy grid."""

from typing import Any

import odl

from odl_nid._base.layout import Layout, Space, grid_of, on_numpy
from odl_nid._base.validate import Array
from odl_nid.operators.base import ArrayOperator
from odl_nid.operators.blur import Blur
from odl_nid.operators.ray.transform import is_ours, ray_transform_onto, sampling_of


def _is_nested(layout: Layout) -> bool:
    return any(part.parts for part in layout.parts)


def plain_form(space: Space) -> Space:
    """Return the real NumPy space that holds the same numbers in the same order."""
    layout = Layout(space)
    if not (layout.is_complex or _is_nested(layout)):
        return on_numpy(space)
    grid = grid_of(space)
    return grid ** (layout.size // grid.size)


class Joined(ArrayOperator):
    """From the `plain_form` of ``space`` to ``space``."""

    def __init__(self, space: Space) -> None:
        super().__init__(plain_form(space), space)

    def _apply(self, x: Array) -> Array:
        return x.copy()

    def _transpose(self, y: Array) -> Array:
        return y.copy()


def real_form(operator: odl.Operator, data: Any) -> tuple[odl.Operator, Any]:
    """Return the same equation between plain spaces."""
    source, target = Layout(operator.domain), Layout(operator.range)
    joins = source.is_complex or source.is_torch or _is_nested(source)
    splits = target.is_complex or target.is_torch
    if not (joins or splits):
        return operator, data
    real = operator * Joined(source.space) if joins else operator
    if type(operator) is odl.IdentityOperator:
        real, splits = odl.IdentityOperator(real.domain), True
    elif type(operator) is Blur:
        real, splits = Blur(real.domain, operator.psf, boundary=operator.boundary), True
        target = source if tuple(data.shape) == source.space.shape else target
    elif is_ours(operator) and not source.is_complex:
        samples = plain_form(target.space)
        real = ray_transform_onto(real.domain, operator.geometry, samples, *sampling_of(operator))
    elif splits:
        real = Joined(target.space).adjoint * real
    if splits:
        data = target.read("the data", data).reshape(Layout(plain_form(target.space)).shape)
    return real, data
