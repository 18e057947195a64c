"""The Hessian of an ODL expression, on flat arrays."""

from collections.abc import Callable

import numpy as np
from odl.functionals import Functional

from odl_nid._base.layout import Layout
from odl_nid._base.validate import Array
from odl_nid.functionals.base import ArrayFunctional
from odl_nid.solvers.bounds import is_bound
from odl_nid.solvers.chain import Chain
from odl_nid.solvers.contrast import at_contrast
from odl_nid.solvers.expression import Argument, Leaf, leaves
from odl_nid.solvers.terms import build_terms

Product = Callable[[Array], Array]


def _own_hessian(leaf: Leaf, layout: Layout, image: Array) -> Product:
    """Our functionals have one. For the others, differences of the gradient stand in."""
    functional, weight, (_, gain, shift) = leaf
    if isinstance(functional, ArrayFunctional):
        point = layout.element(gain * image - (0 if shift is None else shift))
        try:
            hessian = functional.gradient.derivative(point)
            return lambda way: weight * gain * layout.flat(hessian(layout.element(gain * way)))
        except NotImplementedError:
            pass
    (term,) = build_terms([leaf], layout)
    reach = np.finfo(layout.dtype).eps ** (1 / 3) * (layout.norm(image) or 1)

    def differences(way: Array) -> Array:
        step = reach / (layout.norm(way) or 1)
        return (term(image + step * way).gradient - term(image - step * way).gradient) / (2 * step)

    return differences


def hessian_at(objective: Functional, x: Array, contrast: float) -> Product:
    """Return the product with the Hessian at ``x``, in the space's inner product."""
    layout, terms = Layout(objective.domain), []
    for leaf in leaves(objective, 1.0, Argument()):
        if not is_bound(leaf):
            leaf = at_contrast(leaf, contrast)
            chain = Chain(leaf.argument.operators, layout)
            terms.append((chain, _own_hessian(leaf, chain.target, chain.forward(x).astype(float))))

    def product(way: Array) -> Array:
        shares = [chain.back(own(chain.forward(way))) for chain, own in terms]
        return np.sum(shares, axis=0, dtype=float)

    return product
