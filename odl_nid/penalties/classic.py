"""Penalties with one parameter and closed formulas.

A ``threshold`` (the paper's λ) is a gradient magnitude, in value per length.
"""

from dataclasses import dataclass

import numpy as np

from odl_nid._base.validate import Array, positive
from odl_nid.penalties.base import Penalty


@dataclass(frozen=True)
class _Thresholded(Penalty):
    """A penalty that is s² well below its threshold, and whose flux is steepest there."""

    threshold: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", positive("threshold", self.threshold))

    @property
    def flux_lipschitz(self) -> float:
        return 1.0


class PeronaMalik(_Thresholded):
    """Smooths gradients below ``threshold`` (λ, value per length) and sharpens those above it."""

    def value(self, s2: Array) -> Array:
        return self.threshold**2 * np.log1p(s2 / self.threshold**2)

    def diffusivity(self, s2: Array) -> Array:
        return 1 / (1 + s2 / self.threshold**2)


class ExponentialPeronaMalik(_Thresholded):
    """φ = exp(−s²/λ²): sharpens above ``threshold``/√2, and leaves strong edges wholly alone."""

    def value(self, s2: Array) -> Array:
        return -(self.threshold**2) * np.expm1(-s2 / self.threshold**2)

    def diffusivity(self, s2: Array) -> Array:
        return np.exp(-s2 / self.threshold**2)


class GemanMcClure(_Thresholded):
    """φ = 1/(1 + s²/λ²)²: a bounded penalty that sharpens above ``threshold``/√3."""

    def value(self, s2: Array) -> Array:
        return s2 / (1 + s2 / self.threshold**2)

    def diffusivity(self, s2: Array) -> Array:
        return 1 / (1 + s2 / self.threshold**2) ** 2


class Huber(_Thresholded):
    """Quadratic below ``threshold`` and like total variation above it. Convex: never sharpens."""

    def value(self, s2: Array) -> Array:
        return np.where(s2 < self.threshold**2, s2, self.threshold * (2 * s2**0.5 - self.threshold))

    def diffusivity(self, s2: Array) -> Array:
        return self.threshold / np.maximum(s2**0.5, self.threshold)


class Tukey(_Thresholded):
    """Tukey's biweight: sharpens above ``threshold``/√5, with no flux beyond ``threshold``."""

    def value(self, s2: Array) -> Array:
        ratio = np.minimum(s2 / self.threshold**2, 1)
        return self.threshold**2 * ratio * (1 - ratio + ratio**2 / 3)

    def diffusivity(self, s2: Array) -> Array:
        return np.maximum(1 - s2 / self.threshold**2, 0) ** 2


@dataclass(frozen=True)
class AcarVogel(Penalty):
    """Total variation, rounded off below √``epsilon`` (ε, a squared gradient magnitude)."""

    epsilon: float = 0.01

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", positive("epsilon", self.epsilon))

    def value(self, s2: Array) -> Array:
        # 2(√(ε + s²) − √ε), without its cancellation at small s.
        return 2 * s2 / (np.sqrt(self.epsilon + s2) + self.epsilon**0.5)

    def diffusivity(self, s2: Array) -> Array:
        return 1 / np.sqrt(self.epsilon + s2)

    @property
    def flux_lipschitz(self) -> float:
        return self.epsilon**-0.5
