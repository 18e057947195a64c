"""Ways to score a regulariser. Each takes some solves, and lower is better."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.measurement import Measurement
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.spread import WHITE
from odl_nid.model.problem import Problem
from odl_nid.model.problem.folds import Fold
from odl_nid.tuning.solving import Truth

#: Minimises a problem's data term plus the regulariser. The number tells the solves of a trial
#: apart, so that each can start from its like in the best trial so far.
Solve = Callable[[int, Problem], Array]
_NUDGE = 0.4  # of the residual
_LEAST_FREE = 0.02
_CAUTION = 0.5
_FOR_SCATTER = 0.08


class Criterion(Protocol):
    @property
    def solves(self) -> int: ...

    def __call__(self, solve: Solve) -> float: ...


@dataclass(frozen=True)
class AgainstTruth:
    """The mean squared error of the image."""

    problem: Problem
    truth: Truth
    solves = 1

    def __call__(self, solve: Solve) -> float:
        return self.truth.error(solve(0, self.problem))


@dataclass(frozen=True)
class HeldOut:
    """The error with which each fold's image predicts the samples that it has not seen."""

    folds: Sequence[Fold]
    #: Any other model than this scores by its own loss.
    noise: NoiseModel = WHITE

    @property
    def solves(self) -> int:
        return len(self.folds)

    def __call__(self, solve: Solve) -> float:
        errors = []
        for k, fold in enumerate(self.folds):
            training = fold.training
            prediction = training.project(solve(k, training))
            tested = prediction[fold.places], training.data[fold.places], fold.weights
            is_plain = self.noise == WHITE
            errors.append(
                fold.errors(prediction - training.data) if is_plain else self.noise.loss(*tested)
            )
        return float(np.concatenate(errors).mean())


@dataclass(frozen=True)
class LeftOut:
    """An estimate of the error with which each sample would be predicted from all the others.

    A second solve, of nudged data, shows how closely the fit follows its own samples. This is
    generalised cross-validation, or Stein's unbiased risk estimate if the noise's level is known.
    Cross-validation hardly minds a fit that follows the noise, so the share of the noise that
    passes adds to its score, as in its robust form.

    A term that is not convex can sharpen edges that no sample sees. The nudge then moves the image
    far more than the fit, so that ratio to a small power is a factor of the score.
    """

    problem: Problem
    noise: NoiseModel
    is_convex: bool = True
    solves = 2

    def __call__(self, solve: Solve) -> float:
        problem, used = self.problem, self.problem.weights > 0
        prediction = problem.project(x := solve(0, problem))
        if not np.isfinite(prediction).all():
            return np.inf
        local = Measurement(problem, noise=self.noise).linearised(prediction)
        roots = np.sqrt(np.where(local.weights > 0, local.weights, np.inf))
        misfit = np.mean((local.weights * (prediction - local.data) ** 2)[used], dtype=float)
        # A sample that a robust model has cast out is nudged no further than a usual one.
        roots = np.maximum(roots, np.median(roots[used]) / 10)
        draw = np.random.default_rng(0).choice([-1.0, 1.0], used.size)
        draw = local.correlate(draw) if local.correlate else draw
        size = _NUDGE * (problem.noise_level or misfit**0.5)
        if not size:
            return 0.0
        data = (problem.data + size * draw / roots).astype(problem.data.dtype)
        nudged = solve(1, replace(problem, data=data))
        change, unseen = problem.project(nudged) - prediction, 1.0
        if not self.is_convex and change.any():
            unseen = float(np.linalg.norm(nudged - x) / np.linalg.norm(change)) ** _FOR_SCATTER
        change = (change * np.where(local.weights > 0, roots, 0) / size)[used]
        followed, passed = float(np.mean(change * draw[used])), float(np.mean(change**2))
        if problem.noise_level:
            return unseen * float(misfit + 2 * problem.noise_level**2 * followed)
        left_out = problem.data + (prediction - problem.data) / max(1 - followed, _LEAST_FREE)
        samples = (each[used].astype(float) for each in (left_out, problem.data, problem.weights))
        return 2 * unseen * float(np.mean(self.noise.loss(*samples))) * (1 + _CAUTION * passed)
