"""Photons that have passed through the object."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from odl_nid._base.validate import Array, positive
from odl_nid.model.noise.base import NoiseModel

_DARKEST = 50.0  # attenuation
_FIRST_EXTRA = 0.5  # counts, which keep the first logarithm finite and nearly unbiased


@dataclass(frozen=True)
class Transmission(NoiseModel):
    """Counts, zeros included, whose mean is ``flat``·exp(−prediction).

    The operator gives line integrals, and the data are the counts themselves. Where the flat field
    varies, divide the counts by it, leave ``flat`` at 1, and give it as the weights.
    """

    flat: float = 1.0

    def __post_init__(self) -> None:
        positive("flat", self.flat)

    def _mean(self, prediction: Array) -> Array:
        return self.flat * np.exp(-np.clip(prediction, -_DARKEST, _DARKEST))

    def loss(self, prediction: Array, data: Array, weights: Array) -> Array:
        """Return half the Poisson deviance."""
        mean = self._mean(prediction)
        return weights * (mean - data + xlogy(data, np.abs(data)) - data * np.log(mean))

    def linearised(self, prediction: Array, data: Array, weights: Array) -> tuple[Array, Array]:
        """Return the logarithm's tangent at the prediction, and the predicted counts."""
        mean = self._mean(prediction)
        return prediction + 1 - data / mean, weights * mean

    def _first_prediction(self, around: Array | None, data: Array) -> Array:
        step = min(float(data[data > 0].min()), 1.0) if (data > 0).any() else 1.0
        return -np.log((np.maximum(data, 0) + _FIRST_EXTRA * step) / self.flat)

    def _first(self, around: Array | None, data: Array, weights: Array) -> tuple[Array, Array]:
        attenuation = self._first_prediction(around, data)
        return attenuation, weights * self._mean(attenuation)
