"""Terms as functions from a flat array to a value and a gradient."""

from collections.abc import Callable, Iterable

import numpy as np
import odl

from odl_nid._base.jit import kernel
from odl_nid._base.layout import Layout
from odl_nid._base.validate import Array
from odl_nid.functionals.base import ArrayFunctional, Evaluation
from odl_nid.functionals.diffusion import Diffusion
from odl_nid.functionals.nid import NID, TotalVariation
from odl_nid.solvers.expression import Leaf

Term = Callable[[Array], Evaluation]


@kernel
def _squares(u: Array, gain: Array, shift: Array, factor: float, gradient: Array) -> float:
    total = 0.0
    for k in range(len(u)):
        # A gain of zero masks a sample, whatever the data hold there.
        residual = gain[k] * np.float64(u[k]) - shift[k] if gain[k] != 0 else 0.0
        total += residual * residual
        gradient[k] = factor * gain[k] * residual
    return total


class Squares:
    """weight·‖gain·u − shift‖², in the space's inner product."""

    def __init__(self, leaf: Leaf, layout: Layout) -> None:
        self.weight, self.layout = leaf.weight, layout
        _, gain, shift = leaf.argument
        shift = 0.0 if shift is None else shift
        dtype = np.result_type(gain, shift, layout.dtype) if np.ndim(gain) or gain == 1 else float
        self.gain, self.shift = (np.full(layout.size, each, dtype) for each in (gain, shift))
        self.volume: float = layout.weights if layout.uniform else 1.0
        if not layout.uniform:
            roots = layout.weights**0.5
            self.gain, self.shift = self.gain * roots, self.shift * roots
        unreached = self.shift[self.gain == 0]
        self.constant = float(np.sum(unreached[np.isfinite(unreached)] ** 2, dtype=float))

    def __call__(self, u: Array) -> Evaluation:
        gradient = np.empty(len(u), self.layout.dtype)
        total = _squares(u, self.gain, self.shift, 2 * self.weight, gradient) + self.constant
        if not self.layout.uniform:
            gradient /= self.layout.weights
        return Evaluation(self.weight * self.volume * total, gradient)


class _General:
    """Any functional: ours through their arrays, others through ODL."""

    def __init__(self, leaf: Leaf, layout: Layout) -> None:
        self.leaf, self.layout = leaf, layout

    def __call__(self, u: Array) -> Evaluation:
        functional, weight, (_, gain, shift) = self.leaf
        if np.ndim(gain) or gain != 1:
            u = gain * u
        u = (u if shift is None else u - shift).astype(self.layout.dtype, copy=False)
        if _is_unchanged(functional, ArrayFunctional, "_call", "gradient"):
            value, gradient, stiffness = functional._evaluate(u)
        else:
            element, stiffness = self.layout.element(u.copy()), None
            if not np.isfinite(value := float(np.real(functional(element)))):
                return Evaluation(value, np.full_like(u, np.nan))
            gradient = self.layout.flat(functional.gradient(element))
        if weight == 1 and np.ndim(gain) == 0 and gain == 1:
            return Evaluation(value, gradient, stiffness)
        if stiffness is not None:
            stiffness = (abs(weight) * gain**2 * stiffness).astype(u.dtype, copy=False)
        return Evaluation(
            weight * value, (weight * gain * gradient).astype(u.dtype, copy=False), stiffness
        )


def _is_unchanged(functional: object, base: type, *names: str) -> bool:
    """Tell whether ``functional`` is a ``base`` whose class overrides none of ``names``."""
    kind = type(functional)
    return issubclass(kind, base) and all(getattr(kind, n) is getattr(base, n) for n in names)


class _Merged:
    def __init__(self, diffusion: Diffusion) -> None:
        self.diffusion = diffusion

    def __call__(self, u: Array) -> Evaluation:
        return self.diffusion(u.astype(self.diffusion.layout.dtype, copy=False))


def build_terms(leaves: Iterable[Leaf], layout: Layout) -> list[Term]:
    """Return terms for leaves that share their operators. All plain NID leaves become one."""
    terms: list[Term] = []
    parts = []
    for leaf in leaves:
        functional, weight, (_, gain, shift) = leaf
        is_plain = type(functional) in (NID, TotalVariation) and functional._is_plain
        if is_plain and shift is None and np.ndim(gain) == 0:
            parts += [p._replace(weight=weight * p.weight, scale=gain) for p in functional._parts]
        elif type(functional) is odl.functionals.L2NormSquared:
            terms.append(Squares(leaf, layout))
        else:
            terms.append(_General(leaf, layout))
    return [*terms, _Merged(Diffusion(layout, parts))] if parts else terms
