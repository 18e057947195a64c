"""What a noise model is."""

from dataclasses import fields, is_dataclass
from typing import Any, Self

import numpy as np
import odl
from odl.functionals import Functional

from odl_nid._base.layout import Element, Space
from odl_nid._base.validate import Array
from odl_nid.functionals.base import ArrayFunctional, Evaluation
from odl_nid.model.arguments import read_data, read_weights


class NoiseModel:
    """How measured data scatter about their prediction.

    A subclass gives `loss` and `linearised`. Both treat each sample on its own, and get flat arrays
    of samples whose ``weights``, which are the user's, are positive.
    """

    #: Whether a sample's neighbours predict it well enough to weigh it, with no solve.
    _weighs_by_neighbours = False

    def loss(self, prediction: Array, data: Array, weights: Array) -> Array:
        """Return each sample's negative log-likelihood, up to one factor and a constant."""
        raise NotImplementedError

    def linearised(self, prediction: Array, data: Array, weights: Array) -> tuple[Array, Array]:
        """Return working data z and weights w, where w·(prediction − z) is the loss's slope.

        ½·w·(p − z)² then stands in for the loss near ``prediction``.
        """
        raise NotImplementedError

    def fitted(self, prediction: Array, data: Array, weights: Array) -> Self:
        """Return the model with the parameters that were left open taken from these samples."""
        return self

    def functional(self, space: Space, data: Element, weights: Any = None) -> Functional:
        """Return the summed loss as a functional of the prediction. Use it as ``F * A``."""
        return _Loss(self, space, data, weights)

    def _first_prediction(self, around: Array | None, data: Array) -> Array:
        """Return what to linearise about before any solve. ``around`` is the neighbours' mean."""
        return data if around is None else around

    def _first(self, around: Array | None, data: Array, weights: Array) -> tuple[Array, Array]:
        return self.linearised(self._first_prediction(around, data), data, weights)

    def _convex(self) -> "NoiseModel":
        """Return a like model whose loss has one minimum, to begin with."""
        return self

    def _innermost(self) -> "NoiseModel":
        """Return the model without its outliers and limits."""
        return self

    def __str__(self) -> str:
        if not is_dataclass(self):
            return type(self).__name__
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        shown = [
            f"{each.name}={_brief(values[each.name])}"
            for each in fields(self)
            if np.ndim(values[each.name]) > 1 or np.any(values[each.name] != each.default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return "<array>"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


class _Loss(ArrayFunctional):
    def __init__(self, model: NoiseModel, space: Space, data: Element, weights: Any) -> None:
        super().__init__(space)
        self._model = model
        self._weights = read_weights(weights, self._layout)
        self._data = read_data(data, self._weights, self._layout)

    def _arguments(self) -> dict[str, Any] | None:
        data, weights = (each.reshape(self._layout.shape) for each in (self._data, self._weights))
        return {"model": self._model, "space": self.domain, "data": data, "weights": weights}

    def _evaluate(self, x: Array) -> Evaluation:
        used = self._weights > 0
        samples = [each[used].astype(float) for each in (x, self._data, self._weights)]
        working, weights = self._model.linearised(*samples)
        losses, gradient = np.zeros(len(x)), np.zeros_like(x)
        losses[used] = self._model.loss(*samples)
        gradient[used] = weights * (samples[0] - working)
        return Evaluation(self._layout.integral(losses), gradient)

    def _hessian(self, x: Element) -> odl.Operator:
        values = self._layout.flat(x).astype(float)
        step = 1e-6 * (np.abs(values).mean() or 1)
        above, below = (self._evaluate(values + way).gradient for way in (step, -step))
        return odl.MultiplyOperator(self._layout.element((above - below) / (2 * step)))

    def __repr__(self) -> str:
        return f"{self._model}.functional({self.domain!r}, data)"
