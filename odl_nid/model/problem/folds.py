"""Splitting measurements into a part to fit and a part to predict."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odl_nid._base.validate import Array

PARTS = 8
_ENOUGH_SAMPLES = 1500
MOST_FOLDS = 3
_ADDED_NOISE = 0.3


@dataclass(frozen=True)
class Fold:
    """A `Problem` to fit, and a test of it whose noise is independent.

    The test is of the samples at ``places``, whose targets lie ``offsets`` from the training data.
    """

    training: Any
    places: Array
    offsets: Array
    weights: Array
    #: The factor from a weight that suits ``training`` to one that suits all the data.
    gain: float
    #: The noise model's score, and the places of the tested samples in the problem that it is for.
    scoring: tuple[Callable[[Array, Array], Array], Array] | None = None

    def errors(self, residual: Array) -> Array:
        """Return the error of each tested sample: by default its weighted square."""
        if self.scoring:
            score, places = self.scoring
            return score(places, residual[self.places])
        return self.weights * (residual[self.places].astype(float) - self.offsets) ** 2

    def part(self, training: Any, samples: Array) -> "Fold":
        """Return the fold of a problem that holds only the given samples of this one."""
        rank = np.full(self.training.samples.size, -1, np.int32)
        rank[self.places] = np.arange(len(self.places))
        places = np.flatnonzero(rank[samples] >= 0)
        tested = rank[samples[places]]
        scoring = self.scoring and (self.scoring[0], self.scoring[1][tested])
        return Fold(
            training, places, self.offsets[tested], self.weights[tested], self.gain, scoring
        )


def held_out_folds(problem: Any, parts: Array) -> list[Fold]:
    """Hold out the samples whose entry in ``parts`` is 0, and further ones if those are few.

    A signal in one dimension has few edges, each of which few samples see, so it gets every fold.
    """
    folds, known = [], int(np.count_nonzero(problem.weights))
    most = PARTS if len(problem.domain.leaves()[0].space.shape) == 1 else MOST_FOLDS
    for k in range(min(-(-_ENOUGH_SAMPLES * PARTS // known), most)):
        places = np.flatnonzero((parts == k) & (problem.weights > 0))
        if not 0 < len(places) < known:
            raise ValueError(f"{known} samples are too few to choose a weight from")
        training = replace(problem, weights=np.where(parts == k, 0, problem.weights))
        offsets, gain = np.broadcast_to(0.0, len(places)), (1 - len(places) / known) ** -0.5
        scoring = (problem.score, places) if problem.score else None
        folds.append(Fold(training, places, offsets, problem.weights[places], gain, scoring))
    return folds


def split_noise_folds(problem: Any, noise: float) -> list[Fold]:
    """Make two copies of the data with independent noise, by adding and subtracting a draw.

    The error of predicting one from the other is Stein's unbiased risk estimate (SURE) with a
    finite probe. Unlike holding out, it leaves no holes, which matters when denoising.
    """
    places, shaped = np.flatnonzero(problem.weights), problem.correlate or np.asarray
    weights, rng, folds = problem.weights[places], np.random.default_rng(20_210_825), []
    even = np.full_like(weights, 1 / np.mean(1 / weights))
    for _ in range(min(-(-30 * _ENOUGH_SAMPLES // len(places)), MOST_FOLDS)):
        draw, data = (
            noise / np.sqrt(weights) * shaped(rng.standard_normal(problem.data.size))[places],
            problem.data.copy(),
        )
        data[places] += _ADDED_NOISE * draw
        offsets, gain = -(_ADDED_NOISE + 1 / _ADDED_NOISE) * draw, (1 + _ADDED_NOISE**2) ** -0.5
        counted = even if problem.weighs_by_signal else weights
        folds.append(Fold(replace(problem, data=data), places, offsets, counted, gain))
    return folds
