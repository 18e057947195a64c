"""Linear ODL operators that are written as a matrix and its transpose on arrays."""

from typing import Any

import odl

from odl_nid._base.layout import Element, Layout, Space
from odl_nid._base.pickling import PickledByArguments
from odl_nid._base.validate import Array


def weighted_transpose(transpose: Any, y: Element, domain: Layout, range_: Layout) -> Element:
    """Apply the adjoint in the spaces' inner products, given the plain matrix transpose."""
    if domain.uniform and range_.uniform:
        x = transpose(range_.array(y))
        x *= range_.weights / domain.weights
        return domain.element(x)
    weighted = (range_.flat(y) * range_.weights).astype(range_.dtype).reshape(range_.shape)
    return domain.element(transpose(weighted).reshape(-1) / domain.weights)


class ArrayOperator(PickledByArguments, odl.Operator):
    """A subclass gives ``_apply`` and ``_transpose``. Both return new arrays."""

    def __init__(self, domain: Space, range_: Space) -> None:
        odl.Operator.__init__(self, domain, range_, linear=True)
        self._source, self._target = Layout(domain), Layout(range_)

    def _apply(self, x: Array) -> Array:
        raise NotImplementedError

    def _transpose(self, y: Array) -> Array:
        raise NotImplementedError

    def _call(self, x: Element) -> Element:
        return self._target.element(self._apply(self._source.array(x)))

    def _call_adjoint(self, y: Element) -> Element:
        return weighted_transpose(self._transpose, y, self._source, self._target)

    @property
    def adjoint(self) -> odl.Operator:
        """The exact adjoint in the spaces' inner products."""
        return Adjoint(self)


class Adjoint(odl.Operator):
    """The adjoint of an operator that has ``_call_adjoint``. Unlike ODL's own, it pickles."""

    def __init__(self, operator: odl.Operator) -> None:
        super().__init__(operator.range, operator.domain, linear=True)
        self._operator = operator

    def _call(self, y: Element) -> Element:
        return self._operator._call_adjoint(y)

    @property
    def adjoint(self) -> odl.Operator:
        return self._operator

    def __repr__(self) -> str:
        return f"{self._operator!r}.adjoint"
