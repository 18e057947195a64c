"""The noise's covariance in the form that the learned A-NID needs."""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from odl_nid._base.layout import grid_of
from odl_nid._base.validate import Array
from odl_nid.model.problem import Problem

# A noise spectrum counts as flat unless its lower half holds this many times the power of the rest.
_SHARED = 1.3
_WHITE_SHARE = 0.05  # of the mean power, so that the finest detail is not trusted without limit
_FEWEST_FREQUENCIES = 8
_MOST_TRUSTED = 3.0  # times the lower quartile of the weights
_CAST_OUT = 0.02  # times their median


def noise_spectra(problem: Problem, noise: float) -> dict[int, Array]:
    """Return the noise's relative power by cosine, for each axis along which it is shared."""
    shape = problem.samples.shape
    if not (problem.correlate or problem.has_dense_views):
        return {}
    draw = (problem.noise_draw(noise) * np.sqrt(problem.weights)).reshape(shape)
    spectra = {}
    for axis in range(problem.has_views - grid_of(problem.operator.range).ndim, 0):
        count = shape[axis]
        if count < _FEWEST_FREQUENCIES:
            continue
        waves = np.moveaxis(fft.dct(draw, axis=axis, norm="ortho"), axis, -1).reshape(-1, count)
        power = ndimage.gaussian_filter1d(np.mean(waves**2, axis=0, dtype=float), count / 30)
        if power[: count // 2].mean() > _SHARED * power[count // 2 :].mean():
            spectra[axis] = power / power.mean()
    return spectra


def _evened(weights: Array) -> Array:
    """The network knows noise of nearly even size, and stalls where some samples outweigh it."""
    some = weights[:: len(weights) >> 18 | 1]
    if not (some := some[some > 0]).size:
        return weights
    usual = np.percentile(some[some > _CAST_OUT * np.median(some)], 25)
    return np.minimum(weights, weights.dtype.type(_MOST_TRUSTED * usual))


def inverse_covariance(problem: Problem, spectra: dict[int, Array]) -> Callable[[Array], Array]:
    """Return the function that weighs flat samples by the inverse of their noise's covariance."""
    weights = np.concatenate(
        [*map(_evened, problem.samples.split(problem.weights) or [problem.weights])]
    )
    if not spectra:
        return lambda samples: weights * samples
    power = np.ones(())
    for axis, spectrum in spectra.items():
        power = power * spectrum.reshape(-1, *[1] * (-axis - 1))
    gains = (1 / (_WHITE_SHARE + (1 - _WHITE_SHARE) * power)).astype(problem.data.dtype)
    roots, axes = np.sqrt(weights), list(spectra)

    def weigh(samples: Array) -> Array:
        waves = fft.dctn((roots * samples).reshape(problem.samples.shape), axes=axes, norm="ortho")
        return roots * fft.idctn(gains * waves, axes=axes, norm="ortho").ravel()

    return weigh
