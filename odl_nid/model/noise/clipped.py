"""Samples that a detector has cut off."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import erfcx, log_ndtr

from odl_nid._base.validate import Array
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.outliers import Around
from odl_nid.model.noise.spread import WHITE

_FAR = 1e4  # deviations, from which the normal distribution's tail is its asymptote
_NEGLIGIBLE = 1e-6  # of a sample's usual weight


@dataclass(frozen=True)
class Clipped(Around):
    """Noise like ``base``, cut off at ``low`` and ``high``.

    A sample at a limit says only that the signal plus its noise lay beyond it. ``scale`` is the
    noise's deviation at weight 1, by default fitted.
    """

    low: float | None = None
    high: float | None = None
    scale: float | None = None
    base: NoiseModel = WHITE

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low is None and self.high is None:
            raise ValueError("Clipped needs a low or a high limit")
        if self.low is not None and self.high is not None and not self.low < self.high:
            raise ValueError(f"low ({self.low:g}) must lie below high ({self.high:g})")

    def _sides(self, data: Array) -> Array:
        """Return 1 at the high limit, −1 at the low one, and 0 between."""
        low = np.float32(-math.inf if self.low is None else self.low)
        high = np.float32(math.inf if self.high is None else self.high)
        single = data.astype(np.float32)
        return (single >= high).astype(np.int8) - (single <= low)

    def _ordinary(self, data: Array) -> Array:
        return self._sides(data) == 0

    def _beyond(self, prediction: Array, data: Array, weights: Array) -> tuple[Array, Array, Array]:
        """For clipped samples, return how many deviations the prediction lies beyond the limit,
        that deviation with the side's sign, and the base's weight at the limit.
        """
        base = self.base._innermost()
        limit = base._first_prediction(data, data)
        trust = base.linearised(limit, data, weights)[1]
        rises = np.sign(base._first_prediction(data + 1, data + 1) - limit)
        deviation = self._sides(data) * rises * self._scale / np.sqrt(trust)
        return (prediction - limit) / deviation, deviation, trust

    def loss(self, prediction: Array, data: Array, weights: Array) -> Array:
        """Return the base's loss, or at a limit the log of the chance to lie beyond it."""
        losses, cut = self.base.loss(prediction, data, weights).copy(), ~self._ordinary(data)
        if cut.any():
            beyond = self._beyond(prediction[cut], data[cut], weights[cut])[0]
            losses[cut] = -(self._scale**2) * log_ndtr(beyond)
        return losses

    def linearised(self, prediction: Array, data: Array, weights: Array) -> tuple[Array, Array]:
        """Return the base's working data and weights, and at a limit those of Newton's step."""
        working, trust = (each.copy() for each in self.base.linearised(prediction, data, weights))
        if (cut := ~self._ordinary(data)).any():
            beyond, deviation, usual = self._beyond(prediction[cut], data[cut], weights[cut])
            near = np.clip(beyond.astype(float), -_FAR, 10)
            hazard = (2 / np.pi) ** 0.5 / erfcx(-near / 2**0.5)
            share = hazard * (hazard + near)
            way = np.where(beyond < -_FAR, -beyond, 1 / (hazard + near))
            working[cut] = prediction[cut] + deviation * way
            trust[cut] = usual * share * (share > _NEGLIGIBLE)
        return working, trust

    def _convex(self) -> NoiseModel:
        return replace(self, base=self.base._convex())
