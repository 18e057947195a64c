"""What the neighbours of samples on a grid say about them."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from odl_nid._base.gaussian import gaussian
from odl_nid._base.validate import Array
from odl_nid.model.noise.level import spread

_MOST_SAMPLES = 250_000
_LEAST_LENGTH = 8
_REACH = 1.5  # samples
#: The deviation of a sample from the median of four others, in white noise of deviation 1.
_MEDIAN_SCATTER = 1.14


class Evidence(NamedTuple):
    """Some samples, each with a prediction. All arrays are flat."""

    prediction: Array
    data: Array
    weights: Array
    #: Scatters as the noise does.
    errors: Array
    #: The part of an error that no nearby structure could explain.
    excess: Array
    #: How much the signal changes nearby, which makes a prediction poor.
    unrest: Array
    #: The range of all the samples near by, where a sample that is cast out is lost. Elsewhere
    #: it is zero.
    span: Array

    @staticmethod
    def of_fit(prediction: Array, data: Array, weights: Array) -> "Evidence":
        errors = data - prediction
        whole = Evidence(
            prediction, data, weights, errors, np.abs(errors), *np.zeros((2, len(data)))
        )
        return whole.only(np.flatnonzero(weights > 0)[:: len(data) // _MOST_SAMPLES + 1])

    def only(self, picks: Array) -> "Evidence":
        return Evidence(*(each[picks] for each in self))


def mean_around(data: Array, known: Array, axes: int) -> Array:
    """Return the mean of each sample's known neighbours along the last ``axes`` axes."""
    sigmas, known = np.full(axes, _REACH), known.astype(data.dtype)
    own = ndimage.gaussian_filter1d(np.eye(1, 21, 10)[0], _REACH)[10] ** axes
    total = gaussian(data * known, sigmas) - own * data * known
    count = gaussian(known, sigmas) - own * known
    return np.where(count > 1e-3, total / np.maximum(count, 1e-3), data).astype(data.dtype)


def _span_around(data: Array, picks: Array, axes: Sequence[int]) -> Array:
    """Return the range of the other samples within two steps of each pick."""
    strides = [int(np.prod(data.shape[axis + 1 :])) for axis in axes]
    values, low, high = data.ravel(), np.inf, -np.inf
    for steps in filter(any, product(range(-2, 3), repeat=len(axes))):
        near = values[picks + np.dot(steps, strides)]
        low, high = np.minimum(low, near), np.maximum(high, near)
    return np.subtract(high, low)


def from_neighbours(
    data: Array, weights: Array, axes: Sequence[int], is_redundant: bool = True
) -> Evidence | None:
    """Compare samples with two neighbours on either side, along each of ``axes``.

    An impulse stands out along all of them, but an edge or a line does not.
    """
    long = [k % data.ndim for k in axes if data.shape[k] >= _LEAST_LENGTH]
    picks = np.arange(data.size)
    if data.size > _MOST_SAMPLES:
        picks = np.sort(np.random.default_rng(0).choice(data.size, _MOST_SAMPLES, replace=False))
    usable, at = weights.flat[picks] > 0, np.unravel_index(picks, data.shape)
    for axis in long:
        usable &= (at[axis] >= 2) & (at[axis] < data.shape[axis] - 2)
    picks = picks[usable]
    if not long or len(picks) < 4 * _LEAST_LENGTH:
        return None
    values, lines = data.flat[picks].astype(float), []
    for axis in long:
        places = picks + np.array([[-2], [-1], [1], [2]]) * int(np.prod(data.shape[axis + 1 :]))
        lines.append(np.sort(np.where(weights.flat[places] > 0, data.flat[places], np.nan), axis=0))
    around = np.array(lines, float)
    whole = np.isfinite(around[:, 3]).all(axis=0)
    if whole.sum() < 4 * _LEAST_LENGTH:
        return None
    values, around = values[whole], around[:, :, whole]
    low, high = around[:, 1], around[:, 2]
    errors = (values - (low + high) / 2) / _MEDIAN_SCATTER
    best = int(np.argmin([spread(each) for each in errors]))
    excess = np.maximum(np.maximum(values - high, low - values), 0).min(axis=0)
    signal = ((low + high) / 2).mean(axis=0) if len(long) == 1 else np.median(around, axis=(0, 1))
    unrest = (high - low).mean(axis=0)
    span = 0 * unrest if is_redundant else _span_around(data, picks[whole], long)
    return Evidence(signal, values, weights.flat[picks[whole]], errors[best], excess, unrest, span)


def without_impulses(data: Array, axes: int) -> Array:
    """Move each sample into the range of its neighbours, along the axis where that is nearest."""
    best = None
    for axis in range(-axes, 0):
        line = np.array([1, 1, 0, 1, 1], bool).reshape(-1, *[1] * (-axis - 1))
        line = line.reshape(*[1] * (data.ndim - line.ndim), *line.shape)
        low, high = (ndimage.rank_filter(data, k, footprint=line, mode="mirror") for k in (1, 2))
        move = np.clip(data, low, high) - data
        best = move if best is None else np.where(np.abs(move) < np.abs(best), move, best)
    return data + best
