"""The size of a problem's values, which a `TotalVariation` without an ε takes its own from."""

import math
from collections.abc import Sequence

import numpy as np
import odl

from odl_nid._base.layout import Layout
from odl_nid._base.validate import Array
from odl_nid.functionals.sums import power_of_ten
from odl_nid.solvers.chain import Chain
from odl_nid.solvers.expression import Leaf
from odl_nid.solvers.terms import Squares

_STEPS = 4


def contrast_in(leaves: Sequence[Leaf], layout: Layout, start: Array | None = None) -> float:
    """Return the power of ten that is nearest to the range of the solution's values.

    A few steps on the first least-squares term with data show that. Without one the start does.
    """
    for leaf in leaves:
        if type(leaf.functional) is odl.functionals.L2NormSquared and np.any(leaf.argument.shift):
            return power_of_ten(_rough_fit(leaf, layout))
    return 1.0 if start is None else power_of_ten(start)


def _rough_fit(leaf: Leaf, layout: Layout) -> Array:
    """Return the image after some steps of conjugate gradients from zero."""
    chain = Chain(leaf.argument.operators, layout)
    squares = Squares(leaf._replace(weight=1.0), chain.target)
    x, direction, last_size = np.zeros(layout.size), np.zeros(layout.size), math.inf
    image = np.zeros(chain.target.size)
    for _ in range(_STEPS):
        pull = squares(image).gradient
        slope = chain.back(pull)
        if not 0 < (size := layout.inner(slope, slope)) < math.inf:
            break
        direction, last_size = size / last_size * direction - slope, size
        change = chain.forward(direction.astype(layout.dtype))
        bend = 2 * squares.volume * float(np.sum((squares.gain * change) ** 2))
        x += size / bend * direction
        image += size / bend * change
    return x


def at_contrast(leaf: Leaf, contrast: float) -> Leaf:
    """Return a leaf whose ε was left open as c·F(f/c), which has ε·c² in place of ε."""
    if not is_open(leaf):
        return leaf
    return Leaf(leaf.functional, leaf.weight * contrast, leaf.argument.scaled(1 / contrast))


def is_open(leaf: Leaf) -> bool:
    return getattr(leaf.functional, "_follows_contrast", False)
