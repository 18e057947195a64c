"""Operators on flat arrays."""

from typing import Any

import numpy as np

from odl_nid._base.layout import Layout
from odl_nid._base.validate import Array
from odl_nid.operators.matrix import FlatOperator


class Chain:
    """Linear operators applied in turn, on flat arrays."""

    def __init__(self, operators: tuple[Any, ...], source: Layout) -> None:
        self.operators, self.source = operators, source
        self._links = [FlatOperator(each) for each in operators]
        self.target = self._links[-1].target if operators else source

    def forward(self, x: Array) -> Array:
        for link in self._links:
            x = link.forward(x)
        return x

    def back(self, y: Array) -> Array:
        for link in reversed(self._links):
            y = link.back(y)
        return y


def seen_parts(chain: Chain) -> Array:
    """Tell for each cell whether the chain's result depends on the leaf that it lies in."""
    probe = np.random.default_rng(0).standard_normal(chain.target.size, chain.target.dtype)
    sizes = [leaf.size for leaf in chain.source.leaves()]
    pieces = np.split(chain.back(probe), np.cumsum(sizes)[:-1])
    return np.repeat([piece.any() for piece in pieces], sizes)
