"""Seeing the linear core of an operator through its multiples, offsets and weights."""

from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import odl

from odl_nid._base.layout import Layout
from odl_nid.solvers.expression import Argument


class Affine(NamedTuple):
    """x → gain·core(x) − shift. ``gain`` and ``shift`` are numbers or flat arrays."""

    core: odl.Operator
    gain: Any = 1.0
    shift: Any = 0.0


def _factor(operator: odl.Operator) -> Any:
    """Return what an operator multiplies each sample by, or None if it does something else."""
    if operator.domain != operator.range or (samples := Layout(operator.range)).is_complex:
        return None
    if type(operator) in (odl.ScalingOperator, odl.IdentityOperator):
        return float(operator.scalar)
    if type(operator) is odl.MultiplyOperator:
        factor = operator.multiplicand
        if isinstance(factor, int | float):
            return float(factor)
        return samples.flat(samples.space.element(factor))
    return None


def as_affine(operator: odl.Operator) -> Affine | None:
    """Take an operator apart, or return None if it is not affine."""
    if (argument := Argument().through(operator)) is None:
        return None
    parts, gain = list(argument.operators), argument.gain
    while parts and (factor := _factor(parts[-1])) is not None:
        gain = gain * factor
        parts.pop()
    while parts and isinstance(factor := _factor(parts[0]), float):
        gain = gain * factor
        parts.pop(0)
    core = reduce(mul, parts[::-1]) if parts else odl.IdentityOperator(operator.domain)
    return Affine(core, gain, 0.0 if argument.shift is None else argument.shift)
