"""Noise whose variance follows from the signal."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import odl
from odl.functionals import Functional
from scipy import ndimage

from odl_nid._base.layout import Element, Layout, Space
from odl_nid._base.validate import Array, nonnegative, positive
from odl_nid.model.arguments import read_data, read_weights
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.whitening import Whitening

_FLOOR_OF_MEAN = 0.05
_FLOOR_OF_COUNT = 0.2
_LEAST_PREDICTION = 1e-6


class PowerLaw(NoiseModel):
    """The variance is (signal + floor)^power, and stays as it is below a signal of zero.

    The loss is the integral of residual over variance, whose minimum is unbiased whatever the
    noise's distribution. For the powers 1 and 2 it is the Poisson and the gamma likelihood.
    """

    _weighs_by_neighbours = True
    _power = 1
    floor: float | None

    def _floor_for(self, data: Array) -> float:
        if self.floor is not None:
            return self.floor
        # Where counts are mostly zero, the least one tells how well a mean can be known.
        least = float(data[data > 0].min()) if (data > 0).any() else 1.0
        return max(
            _FLOOR_OF_MEAN * float(np.mean(data)), _FLOOR_OF_COUNT * least * (data.min() <= 0)
        )

    def fitted(self, prediction: Array, data: Array, weights: Array) -> Self:
        """Return the model with its floor set."""
        model: Any = self
        return replace(model, floor=self._floor_for(data))

    def linearised(self, prediction: Array, data: Array, weights: Array) -> tuple[Array, Array]:
        """Return the data, and the weights over the predicted variance."""
        return data, weights / (np.maximum(prediction, 0) + self._floor_for(data)) ** self._power

    def loss(self, prediction: Array, data: Array, weights: Array) -> Array:
        """Return half the deviance."""
        return weights * deviance(prediction, data, self._floor_for(data), self._power)

    def _first_prediction(self, around: Array | None, data: Array) -> Array:
        return np.full_like(data, data.mean()) if around is None else around


def deviance(prediction: Array, data: Array, floor: float, power: int) -> Array:
    """Return ∫ (m − data)/(max(m, 0) + floor)^power dm, from ``data`` to ``prediction``."""

    def integral(signal: Array) -> Array:
        level, below = np.maximum(signal, 0) + floor, np.minimum(signal, 0)
        negative = below * (below / 2 - data) / floor**power
        if power == 1:
            return level - (data + floor) * np.log(level) + negative
        return np.log(level) + (data + floor) / level + negative

    data = data.astype(float)
    return integral(prediction.astype(float)) - integral(data)


@dataclass(frozen=True)
class Poisson(PowerLaw):
    """Emission counts, zeros included, or any multiple of them: the variance is the signal.

    ``floor`` is added to the variance, so that dark samples do not outweigh all others. The
    default is a twentieth of the mean, or a fifth of one count where there are zeros.
    """

    floor: float | None = None

    def __post_init__(self) -> None:
        if self.floor is not None:
            positive("floor", self.floor)

    def functional(self, space: Space, data: Element, weights: Any = None) -> Functional:
        """Return the loss. For counts without a stated floor it is the Kullback-Leibler divergence.

        Only a prediction below a millionth of the mean count is raised, to keep that finite.
        """
        model, samples = self, Layout(space)
        if self.floor is None and self._power == 1:
            counts = read_data(data, read_weights(weights, samples), samples)
            model = replace(self, floor=_LEAST_PREDICTION * float(np.abs(counts).mean() or 1))
        return NoiseModel.functional(model, space, data, weights)


@dataclass(frozen=True)
class Multiplicative(Poisson):
    """Speckle: the standard deviation is proportional to the signal plus ``floor``."""

    _power = 2


@dataclass(frozen=True)
class Gaussian(NoiseModel):
    """Gaussian noise, by default white.

    Parameters
    ----------
    growth : float
        The variance is proportional to 1 + ``growth``·signal, as with shot and read noise.
    correlation : float
        Neighbouring samples share their noise as if it had been blurred by a Gaussian of this
        many samples. `reconstruct` chooses its weights accordingly, and `functional` whitens.
    """

    growth: float = 0.0
    correlation: float = 0.0
    _weighs_by_neighbours = True

    def __post_init__(self) -> None:
        nonnegative("growth", self.growth)
        nonnegative("correlation", self.correlation)

    def linearised(self, prediction: Array, data: Array, weights: Array) -> tuple[Array, Array]:
        """Return the data, and the weights over the predicted variance."""
        if not self.growth:
            return data, weights
        return data, weights / (1 + self.growth * np.maximum(prediction, 0))

    def loss(self, prediction: Array, data: Array, weights: Array) -> Array:
        """Return half the squared residual over the variance."""
        if not self.growth:
            return weights * (prediction - data) ** 2 / 2
        return weights / self.growth * deviance(prediction, data, 1 / self.growth, 1)

    def functional(self, space: Space, data: Element, weights: Any = None) -> Functional:
        """Return the summed loss. Correlated noise takes its variance from the smoothed data."""
        if not self.correlation:
            return super().functional(space, data, weights)
        samples = Layout(space)
        trust = read_weights(weights, samples)
        values = read_data(data, trust, samples)
        smooth = ndimage.uniform_filter(values.reshape(samples.shape), 5).ravel()
        roots = samples.element(np.sqrt(self.linearised(smooth, values, trust)[1]))
        squares = odl.functionals.L2NormSquared(space) * Whitening(space, self.correlation) * roots
        return 0.5 * squares.translated(samples.element(values))

    def _first_prediction(self, around: Array | None, data: Array) -> Array:
        return np.full_like(data, data.mean()) if around is None else around


WHITE = Gaussian()
