"""Second derivatives of sums of terms (weight/2)·Σ p(s²), where s² is quadratic in the image."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from odl_nid._base.layout import Layout
from odl_nid._base.validate import Array
from odl_nid.operators.base import ArrayOperator
from odl_nid.penalties.base import Penalty

_STEP = 1e-5  # of s², for the derivative of φ


class Form(NamedTuple):
    """s² = Σ v·metric(v), summed over the first two axes of v = field(x), for a flat x.

    ``weight`` includes the cells' volumes.
    """

    penalty: Penalty
    weight: Any
    field: Callable[[Array], Array]
    transpose: Callable[[Array], Array]
    metric: Callable[[Array], Array] = np.asarray


def slope_of(curve: Callable[[Array], Array], s2: Array) -> Array:
    """Return the derivative of ``curve``, or zero at s² = 0, where it is multiplied by zero."""
    rise = curve(s2 * (1 + _STEP)) - curve(s2 * (1 - _STEP))
    return rise / np.where(s2 > 0, 2 * _STEP * s2, np.inf)


def concavity(penalty: Penalty) -> float:
    """Return how steeply the flux falls at most: zero for a convex penalty."""
    s = np.geomspace(1e-12, 1e12, 12_000)
    with np.errstate(all="ignore"):
        flux = penalty.flux(s)
        falls = -np.diff(flux) - 1e-9 * np.abs(flux[1:])
        return max(float(np.nanmax(falls / np.diff(s))), 0.0)


class Hessian(ArrayOperator):
    """The Hessian of some forms at ``x``, in the space's inner product."""

    def __init__(self, layout: Layout, forms: Iterable[Form], x: Array) -> None:
        super().__init__(layout.space, layout.space)
        self._terms = []
        for form in forms:
            pulled = form.metric(field := form.field(x.astype(float)))
            s2, curve = np.maximum(np.sum(field * pulled, axis=(0, 1)), 0), form.penalty.diffusivity
            bend = 2 * slope_of(curve, s2.ravel()).reshape(s2.shape)
            slope = np.broadcast_to(curve(s2.ravel()), s2.size).reshape(s2.shape)
            self._terms.append((form, pulled, form.weight * slope, form.weight * bend))

    def _apply(self, x: Array) -> Array:
        total = np.zeros(x.size)
        for form, pulled, slope, bend in self._terms:
            field = form.field(x.ravel().astype(float))
            along = bend * np.sum(field * pulled, axis=(0, 1))
            total += form.transpose(slope * form.metric(field) + along * pulled).ravel()
        return total / self._source.weights

    @property
    def adjoint(self) -> "Hessian":
        return self
