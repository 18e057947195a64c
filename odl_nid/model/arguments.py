"""A user's weights, data and support as flat arrays, checked once."""

from typing import Any

import numpy as np
import odl

from odl_nid._base.layout import Layout, to_numpy
from odl_nid._base.validate import Array
from odl_nid.operators.foreign import MatrixProduct, is_matrix


def require_operator(operator: Any) -> None:
    if not isinstance(operator, odl.Operator):
        raise TypeError(f"expected an ODL operator, got {operator!r}")


def as_operator(operator: Any, data: Any, shape: Any) -> odl.Operator:
    """Return an ODL operator, also for a matrix that acts on images of this ``shape``."""
    if is_matrix(operator):
        return MatrixProduct(operator, shape, data)
    if shape is not None:
        raise ValueError("shape is for a matrix; an ODL operator's domain has its own")
    require_operator(operator)
    return operator


def require_linear(operator: Any) -> None:
    if not isinstance(operator, odl.Operator) or not operator.is_linear:
        raise TypeError(f"the operator must be a linear ODL operator, got {operator!r}")


def _for_all_channels(values: Array, shape: tuple[int, ...], channels: bool) -> Array:
    """Stretch axes of length 1, and repeat one channel's values for each."""
    ranks = (0, len(shape), len(shape) - channels)
    fits = all(n in (1, m) for n, m in zip(values.shape[::-1], shape[::-1]))
    return np.broadcast_to(values, shape) if values.ndim in ranks and fits else values


def read_weights(weights: Any, samples: Layout, copy: bool = True) -> Array:
    """Return a user's weights as a flat array, or ones."""
    if weights is None:
        return np.ones(samples.size, samples.dtype)
    if samples.is_complex:  # A sample's weight holds for its real and its imaginary part.
        shape = (len(samples.parts),) * bool(samples.parts) + samples.leaves()[0].shape[1:]
        values = _for_all_channels(to_numpy(weights), shape, bool(samples.parts))
        values = values * (1 + 1j) if values.shape == shape else values
    else:
        values = _for_all_channels(to_numpy(weights), samples.shape, bool(samples.parts))
    values = samples.read("weights", values, copy)
    least, most = values.min(), values.max()
    if not np.isfinite([least, most]).all():
        raise ValueError("the weights hold values that are NaN or infinite")
    if least < 0:
        raise ValueError(f"the weights must not be negative, got {least:g}")
    if not most:
        raise ValueError("all weights are zero, which leaves no data")
    return values


def read_support(support: Any, domain: Layout) -> Array:
    if domain.parts:
        support = _for_all_channels(to_numpy(support), domain.shape, True)
    values = to_numpy(support)
    if values.dtype == bool and values.shape == domain.shape:
        if values.strides[-1] == 0:  # Repeating is far quicker than copying a broadcast array.
            return values[..., 0].repeat(values.shape[-1])
        return values.flatten()
    return domain.read("support", support) != 0


def read_data(data: Any, weights: Array, samples: Layout, copy: bool = True) -> Array:
    """Return a user's data as a flat array, with zeros where the weight is zero."""
    has_gaps = bool(weights.min() == 0)
    values = samples.read("the data", data, copy or has_gaps)
    if has_gaps:
        values[weights == 0] = 0
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(
            f"the data hold {bad} NaN or infinite values; give those samples zero weight"
        )
    return values
