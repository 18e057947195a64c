"""A data term that outliers cannot bend."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from odl_nid._base.layout import Element, Layout, Space, to_numpy
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.penalty_sum import Curve
from odl_nid.functionals._kernels.penalty_table import Sampled
from odl_nid.functionals.base import ArrayFunctional, Evaluation
from odl_nid.functionals.hessian import Form, concavity
from odl_nid.penalties.base import Penalty


class RobustFit(ArrayFunctional):
    """½ ∫ p(w·(y − g)²): least squares for small residuals, and less for large ones.

    Use it as ``RobustFit(A.range, g, penalty) * A``. With `Huber` it is convex. Its threshold is a
    residual of a sample of weight 1, and should be about three times the noise.

    Parameters
    ----------
    space : odl space
    data : element or array
        g.
    penalty : Penalty
    weights : array, optional
        w, as for `reconstruct`. Zero masks a sample.
    """

    def __init__(self, space: Space, data: Element, penalty: Penalty, weights: Any = None) -> None:
        if not isinstance(penalty, Penalty):
            raise TypeError(f"penalty must be a Penalty instance, got {penalty!r}")
        if (layout := Layout(space)).is_complex:
            raise ValueError("RobustFit takes real spaces only")
        trust = (
            np.ones(layout.size) if weights is None else layout.read("weights", to_numpy(weights))
        )
        values = np.where(trust > 0, layout.read("data", data), 0)
        if not (np.all(trust >= 0) and np.isfinite(trust + values).all()):
            raise ValueError(
                "the weights must not be negative, and they and the data must be finite"
            )
        self._data, self._roots, self._penalty = values, np.sqrt(trust), penalty
        self._curve = Curve([(Sampled(penalty), 1.0)], False)
        super().__init__(space, penalty.flux_lipschitz * float(trust.max()))

    def _arguments(self) -> dict[str, Any] | None:
        shape = self._layout.shape
        return {
            "space": self.domain,
            "data": self._data.reshape(shape),
            "penalty": self._penalty,
            "weights": self._roots.reshape(shape) ** 2,
        }

    def _evaluate(self, x: Array) -> Evaluation:
        residual = self._roots * (x - self._data)
        value = self._curve.total(residual**2, self._layout.weights) / 2
        pull = self._roots * residual * self._curve.differentiate(residual**2)
        return Evaluation(value, pull.astype(x.dtype))

    def _field(self, x: Array) -> Array:
        return (self._roots * x).reshape(1, 1, -1)

    def _forms(self) -> Iterator[Form]:
        yield Form(self._penalty, self._layout.weights, self._field, self._field)

    def _hessian(self, x: Element) -> Any:
        return super()._hessian(x - self._layout.element(self._data))

    def _concavity(self) -> float:
        return concavity(self._penalty) * float(self._roots.max()) ** 2

    def __repr__(self) -> str:
        return f"RobustFit({self.domain!r}, data, {self._penalty!r})"
