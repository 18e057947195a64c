"""Operators that other libraries or users wrote, made fit for the solvers."""

import math
from typing import Any

import numpy as np
import odl

from odl_nid._base.layout import Element, Layout, to_numpy
from odl_nid._base.validate import whole
from odl_nid.operators.base import Adjoint, ArrayOperator
from odl_nid.operators.ray.transform import is_ours

_PROBES = 2
_EXACT = 1e-3  # Within this, an adjoint is taken as exact, and its error as one factor.


def is_matrix(given: Any) -> bool:
    return not isinstance(given, odl.Operator) and len(getattr(given, "shape", ())) == 2


class MatrixProduct(odl.Operator):
    """A NumPy or SciPy matrix, or anything with ``matvec`` and ``rmatvec``, on unit cells."""

    def __init__(self, matrix: Any, shape: Any, data: Any) -> None:
        rows, columns = matrix.shape
        shape = getattr(matrix, "dims", columns) if shape is None else shape
        shape = [whole("each entry of shape", count, 1) for count in np.atleast_1d(shape)]
        if math.prod(shape) != columns:
            raise ValueError(
                f"the matrix has {columns} columns, but shape {tuple(shape)} has "
                f"{math.prod(shape)} cells"
            )
        if (data := to_numpy(data)).size != rows:
            raise ValueError(f"the matrix has {rows} rows, but there are {data.size} data")
        if hasattr(matrix, "matvec") != hasattr(matrix, "rmatvec"):
            raise TypeError("an operator needs both matvec and rmatvec")
        dtype = np.result_type(getattr(matrix, "dtype", None) or float, np.float32)
        if data.dtype.kind == "c":
            dtype = np.result_type(dtype, np.complex64)
        grid = odl.uniform_discr([0] * len(shape), shape, shape, dtype=dtype)
        super().__init__(grid, odl.tensor_space(data.shape, dtype), linear=True)
        self._matrix = np.asarray(matrix) if isinstance(matrix, np.ndarray) else matrix

    def _call(self, x: Element) -> Element:
        matrix, values = self._matrix, x.data.ravel()
        return _in(
            self.range, matrix.matvec(values) if hasattr(matrix, "matvec") else matrix @ values
        )

    def _call_adjoint(self, y: Element) -> Element:
        if hasattr(self._matrix, "rmatvec"):
            return _in(self.domain, self._matrix.rmatvec(y.data.ravel()))
        return _in(self.domain, (self._matrix.T @ y.data.ravel().conj()).conj())

    @property
    def adjoint(self) -> odl.Operator:
        return Adjoint(self)


def _in(space: Any, values: Any) -> Element:
    return space.element(np.array(values, space.dtype).reshape(space.shape))


class WithMendedAdjoint(odl.Operator):
    """An operator whose own adjoint is ``excess`` times the true one.

    One that ``is_transpose`` also ignores that the cells of its spaces differ in weight.
    """

    def __init__(self, operator: odl.Operator, excess: float, is_transpose: bool = False) -> None:
        super().__init__(operator.domain, operator.range, linear=True)
        self.operator, self.excess, self.is_transpose = operator, excess, is_transpose
        self._source, self._target = Layout(operator.domain), Layout(operator.range)

    def _call(self, x: Element) -> Element:
        return self.operator(x)

    def _call_adjoint(self, y: Element) -> Element:
        source, target = self._source, self._target
        if not self.is_transpose:
            return source.element(source.flat(self.operator.adjoint(y)) / self.excess)
        y = target.element(target.flat(y) * target.weights / np.max(target.weights))
        back = source.flat(self.operator.adjoint(y)) * np.max(source.weights) / source.weights
        return source.element(back / self.excess)

    @property
    def adjoint(self) -> odl.Operator:
        return Adjoint(self)


def is_foreign(operator: odl.Operator) -> bool:
    """Tell whether an operator's adjoint is someone else's work."""
    ours = type(operator).__module__.startswith("odl_nid.") and isinstance(operator, ArrayOperator)
    return not (ours or is_ours(operator) or type(operator) is odl.IdentityOperator)


def _constant_excess(operator: odl.Operator) -> float | None:
    """Return the constant factor by which an adjoint is off, or None if it is worse than that."""
    domain, samples, rng = Layout(operator.domain), Layout(operator.range), np.random.default_rng(0)
    ratios = []
    for smoothness in range(_PROBES):
        x = (rng.standard_normal(domain.size) + smoothness).astype(domain.dtype)
        image = samples.flat(operator(domain.element(x)))
        if not (size := samples.inner(image, image)):
            return 1.0
        back = domain.flat(operator.adjoint(samples.element(image.copy())))
        ratios.append(domain.inner(x, back) / size)
    excess = float(np.mean(ratios))
    return excess if np.ptp(ratios) < _EXACT * abs(excess) else None


def with_true_adjoint(operator: odl.Operator) -> odl.Operator:
    """Return the operator, with its adjoint corrected if a factor is all that it lacks."""
    excess = _constant_excess(operator)
    if excess is not None:
        return operator if abs(excess - 1) < _EXACT else WithMendedAdjoint(operator, excess)
    excess = _constant_excess(WithMendedAdjoint(operator, 1.0, is_transpose=True))
    return operator if excess is None else WithMendedAdjoint(operator, excess, is_transpose=True)
