"""An effect's parameters, eliminated from a least-squares problem."""

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import SHARED_AXES, Effect, Frame


class Elimination:
    """Fits an effect's patterns to residuals. Arrays are (views, columns, rows).

    The patterns are made orthonormal among the samples that share a parameter. Each then has a
    score, whose scatter under noise alone is the noise's own deviation.
    """

    def __init__(self, effect: Effect, projections: Array, weights: Array, frame: Frame) -> None:
        if effect.per not in SHARED_AXES:
            raise ValueError(f"{effect.name}.per must be view, pixel or scan; got {effect.per!r}")
        self.effect, self.weights, self.frame = effect, weights, frame
        self.axes = SHARED_AXES[effect.per]
        patterns = effect.patterns(projections, frame)
        self.bases: list[Array] = []
        #: Each base as a sum of the patterns.
        self.recipes: list[Array] = []
        for k, pattern in enumerate(patterns):
            base = np.asarray(pattern, weights.dtype)
            if not np.isfinite(base).all():
                raise ValueError(f"a pattern of the effect {effect.name} is NaN or infinite")
            whole = self._sum(base * base)
            recipe = np.zeros((len(patterns), *whole.shape))
            recipe[k] = 1
            for other, its_recipe in zip(self.bases, self.recipes):
                share = self._sum(base * other)
                base = base - share.astype(base.dtype) * other
                recipe = recipe - share * its_recipe
            energy = self._sum(base * base)
            # Where the samples hardly show a pattern, or show it only as an earlier one, it is out.
            size = np.where(energy > effect._faintest * whole.mean(), np.sqrt(energy), np.inf)
            self.bases.append(base / size.astype(base.dtype))
            self.recipes.append(recipe / size)
        #: The patterns that are fitted. The others stay as they are.
        self.active = list(range(effect._held, len(patterns)))

    def _sum(self, values: Array) -> Array:
        return np.sum(self.weights * values, axis=self.axes, keepdims=True, dtype=float)

    def scores(self, residual: Array) -> list[Array]:
        return [self._sum(residual * base) for base in self.bases]

    def _amounts(self, residual: Array) -> dict[int, Array]:
        return {
            k: self.effect._plausible(self._sum(residual * self.bases[k]), self.frame)
            for k in self.active
        }

    def unexplained(self, residual: Array) -> Array:
        """Return a flat residual without what the effect explains."""
        left = residual.reshape(self.weights.shape).copy()
        for k, amount in self._amounts(left).items():
            left -= amount.astype(left.dtype) * self.bases[k]
        return left.ravel()

    def parameters(self, surplus: Array) -> Array:
        """Return the parameters that explain what the data hold beyond their prediction."""
        return np.sum(
            [self.recipes[k] * each for k, each in self._amounts(surplus).items()], axis=0
        )
