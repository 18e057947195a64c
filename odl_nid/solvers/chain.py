"""Operators on flat arrays."""

from typing import Any

from odl_nid._base.layout import Layout
from odl_nid._base.validate import Array


class Chain:
    """Linear operators applied in turn, on flat arrays."""

    def __init__(self, operators: tuple[Any, ...], source: Layout) -> None:
        self.operators, self.source = operators, source
        self.target = Layout(operators[-1].range) if operators else source
        self.adjoints = [operator.adjoint for operator in reversed(operators)]

    def forward(self, x: Array) -> Array:
        return self._apply(self.operators, x, self.source, self.target)

    def back(self, y: Array) -> Array:
        return self._apply(self.adjoints, y, self.target, self.source)

    @staticmethod
    def _apply(operators: Any, values: Array, source: Layout, target: Layout) -> Array:
        if not operators:
            return values
        element = source.element(values)
        for operator in operators:
            element = operator(element)
        return target.flat(element)
