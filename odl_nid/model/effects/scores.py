"""How much of each of an effect's patterns a residual holds."""

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import SHARED_AXES, Effect, Frame


class Scores:
    """Arrays are (views, columns, rows).

    The patterns are made orthonormal among the samples that share a parameter. Each then has a
    score, whose scatter under noise alone is the noise's own deviation.
    """

    def __init__(self, effect: Effect, projections: Array, weights: Array, frame: Frame) -> None:
        if effect.per not in SHARED_AXES:
            raise ValueError(f"{effect.name}.per must be view, pixel or scan; got {effect.per!r}")
        self.weights = weights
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

    def _sum(self, values: Array) -> Array:
        return np.sum(self.weights * values, axis=self.axes, keepdims=True, dtype=float)

    def of(self, residual: Array) -> list[Array]:
        return [self._sum(residual * base) for base in self.bases]

    def parameters(self, scores: dict[int, Array]) -> Array:
        """Return the amounts of the patterns that make up these amounts of some bases."""
        return np.sum([self.recipes[k] * each for k, each in scores.items()], axis=0)
