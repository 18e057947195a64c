"""Finding the least of an error that each cost a solve. Steps are in octaves."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from odl_nid._base.validate import Array

OCTAVES = 14
_PLATEAU = 0.05
_FIRST_STEP, _REACH, _CLOSE_ENOUGH = 1.5, 3.0, 0.05
# How far the error stays alike, and the deviation of that length's logarithm.
_LENGTH, _LENGTH_DOUBT = 4.0, 0.7
_CANDIDATES, _JITTER = 2000, 1e-4


def lowest_octave(error: Callable[[int], float], reach: int = OCTAVES) -> float:
    """Walk downhill from zero through the integers, and refine the minimum by a parabola."""
    error, best = cache(error), 0
    for way in (1, -1):
        while abs(best + way) <= reach and error(best) > error(best + way):
            best += way
            last, first, now = (math.log(max(error(k), 1e-300)) for k in (best - way, 0, best))
            if last - now < _PLATEAU * (first - now) and way < 0:
                return best  # Less would hardly predict better, and would be ever harder to solve.
    if abs(best) == reach:
        return best
    below, here, above = error(best - 1), error(best), error(best + 1)
    bend = below - 2 * here + above
    return best + ((below - above) / (2 * bend) if bend > 0 else 0)


def _covariance(first: Array, second: Array, lengths: Array) -> Array:
    """Matérn's, with two derivatives."""
    distance = 5**0.5 * cdist(first / lengths, second / lengths)
    return (1 + distance + distance**2 / 3) * np.exp(-distance)


def _expected_gain(points: Array, errors: Array, candidates: Array) -> Array:
    """Return by how much each candidate can be expected to beat the best point.

    The errors are taken for a Gaussian process, with the likeliest length along each axis. Their
    logarithm above the least one keeps a few terrible points from hiding the rest.
    """
    excess = errors - errors.min()
    values = np.log(excess + (np.percentile(excess, 40) or excess.max() or 1))
    values -= np.percentile(values, 75)

    def fit(lengths: Array) -> tuple[float, Array, float]:
        matrix = _covariance(points, points, lengths) + _JITTER * np.eye(len(points))
        inverse = np.linalg.inv(matrix)
        variance = max(values @ inverse @ values / len(points), 1e-12)
        doubt = np.sum(np.log(lengths / _LENGTH) ** 2) / _LENGTH_DOUBT**2
        return (
            len(points) * np.log(variance) + np.linalg.slogdet(matrix)[1] + doubt,
            inverse,
            variance,
        )

    lengths = np.full(points.shape[1], _LENGTH)
    for axis in 2 * list(np.eye(len(lengths))):
        lengths = min(
            (lengths * 2 ** (k * axis) for k in (-1, -0.5, 0, 0.5, 1)), key=lambda e: fit(e)[0]
        )
    _, inverse, variance = fit(lengths)
    across = _covariance(candidates, points, lengths)
    unknown = np.maximum(1 - np.sum(across @ inverse * across, axis=1), 1e-12)
    deviation = np.sqrt(variance * unknown)
    lead = (values.min() - across @ inverse @ values) / deviation
    return deviation * (lead * ndtr(lead) + np.exp(-(lead**2) / 2) / (2 * np.pi) ** 0.5)


def lowest_point(
    error: Callable[[Array], float],
    start: Array,
    most: int,
    box: tuple[Any, Any] = (-np.inf, np.inf),
) -> Array:
    """Return the best of at most ``most`` points in a box, by Bayesian optimisation.

    Each new point lies near the best so far. An infinite error counts as the worst finite one.
    """
    rng, points, errors = np.random.default_rng(0), [start], [error(start)]
    for count in range(1, most):
        best = points[int(np.argmin(errors))]
        finite = [each for each in errors if math.isfinite(each)]
        if count <= len(start) or not finite:
            move = _FIRST_STEP * np.eye(len(start))[(count - 1) % len(start)]
            ends = [np.clip(best + way * move, *box) for way in (1, -1)]
            point = max(ends, key=lambda end: round(np.abs(end - best).sum(), 6))
        else:
            reach = _REACH * rng.choice([1, 0.4, 0.15], (_CANDIDATES, 1))
            candidates = np.clip(best + reach * rng.uniform(-1, 1, (_CANDIDATES, len(start))), *box)
            known = np.minimum(errors, max(finite))
            gains = _expected_gain(np.array(points), known, candidates)
            point = candidates[np.argmax(gains)]
            if cdist([point], points).min() < _CLOSE_ENOUGH:
                break
        points.append(point)
        errors.append(error(point))
    return points[int(np.argmin(errors))]
