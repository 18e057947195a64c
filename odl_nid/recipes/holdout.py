"""Splitting measurements into a part to fit and a part to predict."""

from dataclasses import dataclass, replace

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.recipes.problem import Problem

_PARTS = 8
_ENOUGH_SAMPLES = 1500
_MOST_FOLDS = 3
_ADDED_NOISE = 0.3


@dataclass(frozen=True)
class Fold:
    """A problem to fit, and samples whose noise is independent of it."""

    training: Problem
    places: Array | slice
    targets: Array
    weights: Array
    #: The factor from a weight that suits ``training`` to one that suits all the data.
    gain: float

    def errors(self, prediction: Array) -> Array:
        """Return the weighted squared error of each held-out sample."""
        return self.weights * (prediction[self.places].astype(float) - self.targets) ** 2


def held_out_folds(problem: Problem) -> list[Fold]:
    """Hold out an eighth of the samples; several times over if that is only a few."""
    shape, known = problem.samples.shape, np.flatnonzero(problem.weights)
    part = np.random.default_rng(0).permutation(len(known)) % _PARTS
    if problem.is_ct:
        # Neighbouring bins predict each other whatever the image, and often share their noise.
        # A whole view tests the image.
        views, rank = np.unique(known // np.prod(shape[1:]), return_inverse=True)
        if len(views) >= _PARTS:
            part = (rank * 3 + 4) % _PARTS
    folds = []
    for k in range(min(-(-_ENOUGH_SAMPLES * _PARTS // len(known)), _MOST_FOLDS)):
        places, weights = known[part == k], problem.weights.copy()
        weights[places] = 0
        if not weights.any() or not len(places):
            raise ValueError(f"{len(known)} samples are too few to choose a weight from")
        training = replace(problem, data=np.where(weights > 0, problem.data, 0), weights=weights)
        gain = (1 - len(places) / len(known)) ** -0.5
        folds.append(Fold(training, places, problem.data[places], problem.weights[places], gain))
    return folds


def split_noise_folds(problem: Problem, noise: float) -> list[Fold]:
    """Make two copies of the data with independent noise, by adding and subtracting a draw.

    The error of predicting one from the other is Stein's unbiased risk estimate (SURE) with a
    finite probe. Unlike holding out, it leaves no holes, which matters when denoising.
    """
    known = problem.weights > 0
    deviations = noise * known / np.sqrt(np.where(known, problem.weights, 1))
    rng, folds = np.random.default_rng(20_210_825), []
    for _ in range(min(-(-30 * _ENOUGH_SAMPLES // int(known.sum())), _MOST_FOLDS)):
        draw = deviations * rng.standard_normal(len(known))
        training = replace(
            problem, data=(problem.data + _ADDED_NOISE * draw).astype(problem.data.dtype)
        )
        targets = problem.data - draw / _ADDED_NOISE
        folds.append(
            Fold(training, slice(None), targets, problem.weights, (1 + _ADDED_NOISE**2) ** -0.5)
        )
    return folds
