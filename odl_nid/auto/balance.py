"""Channels of unequal size, each measured in units of its own noise."""

from typing import Any

import numpy as np
import odl
from odl.core.operator.operator import OperatorLeftVectorMult

from odl_nid._base.layout import Layout
from odl_nid._base.notes import Note
from odl_nid.model.arguments import read_weights
from odl_nid.model.noise.level import estimate_noise

_UNEQUAL = 3.0  # The largest level over the least.
_SAME = 1e-3


def noise_levels(operator: odl.Operator, data: Any, weights: Any) -> list[float] | None:
    """Return each data channel's noise as a share of the largest, if they differ much in size."""
    samples = Layout(operator.range)
    if len(samples.parts) < 2 or not operator.is_linear:
        return None
    pieces = (
        samples.split(samples.read("the data", data)),
        samples.split(read_weights(weights, samples)),
    )
    levels = [
        estimate_noise(values.reshape(part.shape), trust.reshape(part.shape)) if trust.any() else 0
        for part, values, trust in zip(samples.parts, *pieces)
    ]
    if not min(levels) > 0 or max(levels) < _UNEQUAL * min(levels):
        return None
    # Noise that neighbours share, as after demosaicing, feigns unequal levels in like channels.
    sizes = np.array([np.std(values[trust > 0]) for values, trust in zip(*pieces)])
    shares = np.array(levels) / np.maximum(sizes, np.finfo(float).tiny)
    if sizes.max() < _UNEQUAL * sizes.min() or shares.max() > _UNEQUAL**2 * shares.min():
        return None
    return [level / max(levels) for level in levels]


def _for_cells(layout: Layout, values: list[float]) -> Any:
    return np.repeat(values, [part.size for part in layout.parts]).astype(layout.dtype)


def _keeps_channels_apart(operator: odl.Operator, levels: list[float]) -> bool:
    domain, samples = Layout(operator.domain), Layout(operator.range)
    if len(domain.parts) != len(levels):
        return False
    x = np.random.default_rng(0).random(domain.size).astype(domain.dtype)
    plain, scaled = (
        samples.flat(operator(domain.element(k * x))) for k in (1, _for_cells(domain, levels))
    )
    return samples.norm(scaled / _for_cells(samples, levels) - plain) <= _SAME * samples.norm(plain)


def balanced(
    operator: odl.Operator, weights: Any, levels: list[float], may_scale: bool
) -> tuple[odl.Operator, Any, odl.Operator, Note]:
    """Return the operator, the weights, the map from its images to the user's, and a note.

    Where each channel of the image has its own data, it is scaled with them, so that a faint one
    counts as much in the edges that they share.
    """
    domain, samples = Layout(operator.domain), Layout(operator.range)
    weights = (read_weights(weights, samples) / _for_cells(samples, levels) ** 2).reshape(
        samples.shape
    )
    text = (
        f"their noise is as {' : '.join(f'{e:.2g}' for e in levels)}, and they are weighted by it"
    )
    to_user = odl.IdentityOperator(operator.domain)
    if may_scale and _keeps_channels_apart(operator, levels):
        to_user = odl.MultiplyOperator(domain.element(_for_cells(domain, levels)))
        operator = OperatorLeftVectorMult(operator, samples.element(_for_cells(samples, levels)))
    return operator, weights, to_user, Note("channels", text, "weights")
