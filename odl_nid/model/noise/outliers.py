"""Noise of which some samples lie far out."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from odl_nid._base.validate import Array, positive
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.level import estimate_noise, spread
from odl_nid.model.noise.spread import WHITE

# Distances are in units of the scale.
_HUBER = 2.0
_CUT = 3.5
_TAME = 4.0
_NEGLIGIBLE = 1e-3  # of a sample's usual weight


class Around(NoiseModel):
    """A model that adds something to ``base``, whose deviation at weight 1 is ``scale``."""

    base: NoiseModel
    scale: float | None

    def __post_init__(self) -> None:
        if not isinstance(self.base, NoiseModel):
            raise TypeError(f"base must be a NoiseModel instance, got {self.base!r}")
        if self.scale is not None:
            positive("scale", self.scale)

    def _ordinary(self, data: Array) -> Array:
        """Tell which samples may have the base's noise."""
        return np.ones(len(data), bool)

    def fitted(self, prediction: Array, data: Array, weights: Array) -> Self:
        """Return the model with its base fitted and its scale set."""
        model: Any = self
        ordinary = self._ordinary(data)
        samples = [
            each[ordinary] if ordinary.any() else each for each in (prediction, data, weights)
        ]
        base = self.base.fitted(*samples)
        working, trust = base._innermost().linearised(*samples)
        errors = np.sqrt(trust) * (samples[0] - working)
        scale = spread(errors[errors != 0]) if errors.any() else 1.0
        return replace(model, base=base, scale=self.scale or scale)

    def functional(self, space: Any, data: Any, weights: Any = None) -> Any:
        """Return the summed loss. A scale that was left open is `estimate_noise`'s."""
        model: Any = self
        if self.scale is None:
            if self.base != WHITE:
                raise ValueError(f"{self} needs its scale, which only a fit could tell")
            model = replace(model, scale=estimate_noise(data, weights) or 1.0)
        return NoiseModel.functional(model, space, data, weights)

    @property
    def _scale(self) -> float:
        if self.scale is None:
            raise ValueError(f"{self} has no scale yet; give one, or call fitted")
        return self.scale

    def _innermost(self) -> NoiseModel:
        return self.base._innermost()

    def _first_prediction(self, around: Array | None, data: Array) -> Array:
        return self.base._first_prediction(around, data)

    def _first(self, around: Array | None, data: Array, weights: Array) -> tuple[Array, Array]:
        working, trust = self.base._first(around, data, weights)
        ordinary = self._ordinary(data)
        return working, trust * ordinary if ordinary.any() else trust


class Robust(Around):
    """The loss is scale²/2·ρ(u), where u is twice the base's loss over scale²."""

    def _rho(self, u: Array) -> Array:
        raise NotImplementedError

    def _trust(self, u: Array) -> Array:
        """Return the derivative of ρ."""
        raise NotImplementedError

    def _distance(self, prediction: Array, data: Array, weights: Array) -> Array:
        return np.maximum(2 * self.base.loss(prediction, data, weights) / self._scale**2, 0)

    def loss(self, prediction: Array, data: Array, weights: Array) -> Array:
        """Return the base's loss, with what lies far out discounted."""
        return self._scale**2 / 2 * self._rho(self._distance(prediction, data, weights))

    def linearised(self, prediction: Array, data: Array, weights: Array) -> tuple[Array, Array]:
        """Return the base's working data and weights, with less weight for what lies far out."""
        working, trust = self.base.linearised(prediction, data, weights)
        u = self._distance(prediction, data, weights)
        # An outlier is moved nearer and pulls as hard as before. Whatever looks at the working data
        # without their weights, as a back projection does, then sees nothing wild.
        nearer = _TAME / np.maximum(np.sqrt(u), _TAME)
        share = self._trust(u) / nearer
        return prediction + nearer * (working - prediction), trust * share * (share > _NEGLIGIBLE)

    def _convex(self) -> NoiseModel:
        return _Huber(self.scale, self.base._convex())


@dataclass(frozen=True)
class _Huber(Robust):
    scale: float | None
    base: NoiseModel

    def _rho(self, u: Array) -> Array:
        return np.where(u < _HUBER**2, u, 2 * _HUBER * np.sqrt(u) - _HUBER**2)

    def _trust(self, u: Array) -> Array:
        return _HUBER / np.maximum(np.sqrt(u), _HUBER)

    def linearised(self, prediction: Array, data: Array, weights: Array) -> tuple[Array, Array]:
        """Outliers stay where they are, since moving them would slow the way from a poor start."""
        working, trust = self.base.linearised(prediction, data, weights)
        return working, trust * self._trust(self._distance(prediction, data, weights))


@dataclass(frozen=True)
class HeavyTailed(Robust):
    """Student's t: mostly like ``base``, with errors of every size beyond.

    ``scale`` is the typical deviation of a sample of weight 1, by default fitted. Fewer
    ``degrees`` of freedom make heavier tails.
    """

    scale: float | None = None
    degrees: float = 4.0
    base: NoiseModel = WHITE

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("degrees", self.degrees)

    def _rho(self, u: Array) -> Array:
        return self.degrees * np.log1p(u / self.degrees)

    def _trust(self, u: Array) -> Array:
        return 1 / (1 + u / self.degrees)


@dataclass(frozen=True)
class Impulsive(Robust):
    """Most samples are like ``base``, and the others say nothing, as with hot pixels.

    A sample loses its weight beyond about 3.5 times ``scale``. If the bad ones take only known
    ``values``, as salt and pepper do, all others keep their weight.
    """

    scale: float | None = None
    values: tuple[float, ...] = ()
    base: NoiseModel = WHITE

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "values", tuple(float(each) for each in self.values))

    def _ordinary(self, data: Array) -> Array:
        return ~np.isin(data.astype(np.float32), np.array(self.values, np.float32))

    def _rho(self, u: Array) -> Array:
        return _CUT**2 * np.arctan(u / _CUT**2)

    def _trust(self, u: Array) -> Array:
        return 1 / (1 + (u / _CUT**2) ** 2)

    def loss(self, prediction: Array, data: Array, weights: Array) -> Array:
        """Return the base's loss, which levels off for the samples that may be bad."""
        levelled = super().loss(prediction, data, weights)
        if not self.values:
            return levelled
        return np.where(self._ordinary(data), self.base.loss(prediction, data, weights), levelled)

    def linearised(self, prediction: Array, data: Array, weights: Array) -> tuple[Array, Array]:
        """Return the base's working data and weights, with next to none for bad samples."""
        doubted = super().linearised(prediction, data, weights)
        if not self.values:
            return doubted
        trusted = self.base.linearised(prediction, data, weights)
        working, trust = np.where(self._ordinary(data), trusted, doubted)
        return working, trust

    def _convex(self) -> NoiseModel:
        return self if self.values else super()._convex()
