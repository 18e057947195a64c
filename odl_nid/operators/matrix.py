"""Linear operators on flat arrays.

ODL's sums and block operators spend most of their time on elements, so they are taken apart.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import odl
from odl.core.operator import operator as ops

from odl_nid._base.layout import Layout
from odl_nid._base.validate import Array
from odl_nid.operators.base import ArrayOperator

Product = Callable[[Array], Array]
_MULTIPLES = (ops.OperatorLeftScalarMult, ops.OperatorRightScalarMult)
_BLOCKS = (odl.BroadcastOperator, odl.ReductionOperator, odl.DiagonalOperator)


class FlatOperator:
    """``forward`` applies a linear operator, and ``back`` its adjoint."""

    def __init__(self, operator: odl.Operator) -> None:
        self.source, self.target = Layout(operator.domain), Layout(operator.range)
        self.forward, self.back = _products(operator, self.source, self.target)


def _products(operator: Any, source: Layout, target: Layout) -> tuple[Product, Product]:
    kind = type(operator)
    if kind is ops.OperatorComp and hasattr(operator.right.range, "shape"):
        first, second = FlatOperator(operator.right), FlatOperator(operator.left)
        return lambda x: second.forward(first.forward(x)), lambda y: first.back(second.back(y))
    if kind is ops.OperatorSum:
        one, other = FlatOperator(operator.left), FlatOperator(operator.right)
        return lambda x: one.forward(x) + other.forward(x), lambda y: one.back(y) + other.back(y)
    if kind in _MULTIPLES and not operator.scalar.imag:
        inner, factor = FlatOperator(operator.operator), float(operator.scalar.real)
        return lambda x: factor * inner.forward(x), lambda y: factor * inner.back(y)
    if kind is odl.ComponentProjection and isinstance(operator.index, int):
        return _projection(operator.index, source, target)
    if kind in _BLOCKS and _is_unweighted(operator.domain) and _is_unweighted(operator.range):
        return _blocks(operator, source, target)
    if _is_plain_array_operator(operator) and source.uniform and target.uniform:
        return _on_arrays(operator, source, target)
    adjoint = operator.adjoint
    return (
        lambda x: target.flat(operator(source.element(x))),
        lambda y: source.flat(adjoint(target.element(y))),
    )


def _on_arrays(operator: ArrayOperator, source: Layout, target: Layout) -> tuple[Product, Product]:
    def forward(x: Array) -> Array:
        image = np.ascontiguousarray(x, source.dtype).reshape(source.shape)
        return np.ascontiguousarray(operator._apply(image), target.dtype).reshape(-1)

    def back(y: Array) -> Array:
        x = operator._transpose(np.ascontiguousarray(y, target.dtype).reshape(target.shape))
        x *= target.weights / source.weights
        return np.ascontiguousarray(x, source.dtype).reshape(-1)

    return forward, back


def _is_unweighted(space: Any) -> bool:
    return not isinstance(space, odl.ProductSpace) or getattr(space.weighting, "const", 0) == 1


def _projection(index: int, source: Layout, target: Layout) -> tuple[Product, Product]:
    place = source.places[index]
    gain = target.weights / (source.weights if source.uniform else source.weights[place])

    def back(y: Array) -> Array:
        x = np.zeros(source.size, source.dtype)
        x[place] = gain * y
        return x

    return lambda x: x[place].copy(), back


def _blocks(operator: Any, source: Layout, target: Layout) -> tuple[Product, Product]:
    blocks = [FlatOperator(each) for each in operator.operators]

    def product(products: list[Product], given: Layout, splits: bool, stacks: bool) -> Product:
        def apply(values: Array) -> Array:
            pieces = given.split(values) if splits else [values] * len(products)
            results = [each(piece) for each, piece in zip(products, pieces)]
            return np.concatenate(results) if stacks else sum(results[1:], results[0])

        return apply

    columns = type(operator) is not odl.BroadcastOperator
    rows = type(operator) is not odl.ReductionOperator
    return (
        product([each.forward for each in blocks], source, columns, rows),
        product([each.back for each in blocks], target, rows, columns),
    )


def _is_plain_array_operator(operator: Any) -> bool:
    """A subclass may do more than its two products say."""
    names = "_call", "_call_adjoint", "adjoint"
    return all(getattr(type(operator), n, None) is getattr(ArrayOperator, n) for n in names)
