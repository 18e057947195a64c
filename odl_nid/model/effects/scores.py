"""How much of each of an effect's patterns a residual holds."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import SHARED_AXES, Effect, Frame
from odl_nid.model.noise.level import spread
from odl_nid.model.reducer import summed

_RUN = 6  # columns
_NEIGHBOURS = 11  # columns


class Scores:
    """Arrays are (views, columns, rows).

    The patterns are made orthonormal among the samples that share a parameter. Each then has a
    score, whose scatter under noise alone is the noise's own deviation. ``further`` patterns
    are scored after the effect's own.
    """

    def __init__(
        self,
        effect: Effect,
        projections: Array,
        weights: Array,
        frame: Frame,
        further: Sequence[Array] = (),
    ) -> None:
        if effect.per not in SHARED_AXES:
            raise ValueError(f"{effect.name}.per must be view, pixel or scan; got {effect.per!r}")
        self.weights = weights
        self.axes = SHARED_AXES[effect.per]
        patterns = [*effect.patterns(projections, frame), *further]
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


def decoys(frame: Frame) -> tuple[Array, Array]:
    """Return two slow courses in time, of unit power, that no pixel's fault follows."""
    turns = np.pi / 2 * (frame.times + 1)
    return 2**0.5 * np.cos(2 * turns), 2**0.5 * np.cos(3 * turns)


def beyond_chance(
    effect: Effect, surplus: Array, projections: Array, weights: Array, frame: Frame
) -> list[Array]:
    """Return the scores of what the effect has fitted and what is left, in units of their scatter.

    ``surplus`` is the data less the model. It holds more than independent noise, and that
    enlarges the scores without any effect.
    """
    shared = _sharing(surplus * np.sqrt(weights)) if effect.per == "view" else 1.0
    if effect.parameters is not None:
        patterns = effect.patterns(projections, frame)
        surplus = surplus + sum(map(np.multiply, effect.parameters, patterns))
    if effect.per != "pixel":
        return [each / shared for each in Scores(effect, projections, weights, frame).of(surplus)]
    *scores, even, odd = Scores(effect, projections, weights, frame, decoys(frame)).of(surplus)
    lingering = _lingering(np.concatenate([even, odd]))
    return [each / lingering for each in scores]


def _sharing(errors: Array) -> float:
    """Return the factor by which noise that neighbouring columns share enlarges a view's sums."""
    runs = summed(errors - errors.mean(axis=(1, 2), keepdims=True), (_RUN,))
    return max(spread(runs) / (_RUN**0.5 * spread(errors) or np.inf), 1.0) if runs.size else 1.0


def _lingering(scores: Array) -> Array:
    """Return the factor by which detail that the image lacks enlarges each column's sums.

    Such detail stays in a column for many views, most of all near the axis. It adds to any slow
    course in time, and so to the ``scores`` (decoys, columns, rows).
    """
    power = ndimage.uniform_filter1d(np.mean(scores**2, axis=(0, 2)), _NEIGHBOURS)
    return np.sqrt(np.maximum(power, 1))[:, None]
