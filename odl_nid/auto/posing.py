"""A user's operator and arrays as a measurement of real NumPy channels."""

from typing import Any

import numpy as np
import odl

from odl_nid._base.layout import Element, Layout, to_numpy
from odl_nid._base.validate import Array
from odl_nid.model.affine import as_affine
from odl_nid.operators.blur import Blur
from odl_nid.operators.channels import Joined, real_form
from odl_nid.operators.resample import Crop
from odl_nid.solvers.bounds import read_bounds
from odl_nid.solvers.solvers import read_start


def start_from(x0: Element | None, to_user: odl.Operator) -> Array | None:
    """Return the flat image that ``to_user`` turns into ``x0``. It only picks and scales cells."""
    if x0 is None:
        return None
    own, theirs = Layout(to_user.domain), Layout(to_user.range)
    given = theirs.element(read_start(x0, theirs))
    gains = own.flat(to_user.adjoint(to_user(own.element(np.ones(own.size)))))
    return own.flat(to_user.adjoint(given)) / np.where(gains > 0, gains, 1)


def in_plain_form(
    operator: odl.Operator, data: Any, weights: Any, bounds: Any, support: Any
) -> tuple[odl.Operator, Any, Any, Any, Any, odl.Operator]:
    """Return the arguments for real NumPy channels, and the map from those to the user's images."""
    space, layout = operator.domain, Layout(operator.domain)
    if len({leaf.space.shape for leaf in layout.leaves()}) > 1:
        raise ValueError(
            "the parts of the operator's domain lie on different grids; nid.tune chooses the "
            "parameters of a functional on any space"
        )
    operator, data = real_form(operator, data)
    if is_joined := operator.domain != space:
        limits, shape = read_bounds(bounds, layout), Layout(operator.domain).shape
        if layout.parts and not layout.is_complex and bounds is not None:
            bounds = [each.reshape(shape) if np.ndim(each) else each for each in limits]
    to_user = odl.IdentityOperator(operator.domain)
    affine = as_affine(operator)
    if affine and _is_whole_picture(affine.core, data):
        if np.ndim(affine.gain) or np.ndim(affine.shift):
            raise ValueError(f"the data must have the operator's shape, {operator.range.shape}")
        blur, to_user, bounds, support = _beyond_the_border(affine.core, bounds, support)
        operator = affine.gain * blur
    return (
        operator,
        data,
        weights,
        bounds,
        support,
        Joined(space) * to_user if is_joined else to_user,
    )


def _is_whole_picture(operator: odl.Operator, data: Element) -> bool:
    if type(operator) is not Blur or operator.range == operator.domain:
        return False
    return bool(to_numpy(data).shape == Layout(operator.domain).shape)


def _beyond_the_border(blur: Blur, bounds: Any, support: Any) -> tuple[Blur, Crop, Any, Any]:
    """Pose a whole blurred picture as the inner part of a larger scene."""
    crop = Crop(blur.domain, *blur.margins)

    def widen(image: Any) -> Any:
        if image is None or (values := to_numpy(image)).ndim == 0:
            return image
        pads = list(zip(*blur.margins))
        return np.pad(values, [(0, 0)] * (values.ndim - len(pads)) + pads, mode="edge")

    wide = [widen(each) for each in bounds] if isinstance(bounds, tuple | list) else bounds
    return Blur(crop.domain, blur.psf), crop, wide, widen(support)
