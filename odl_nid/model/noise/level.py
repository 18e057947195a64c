"""The noise level, from the data alone."""

from typing import Any

import numpy as np
import odl
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dct
from scipy.special import chdtri

from odl_nid._base.jit import kernel
from odl_nid._base.layout import Element, Layout, to_numpy
from odl_nid._base.transpose import transposed
from odl_nid._base.validate import Array
from odl_nid.model.arguments import read_data, read_weights
from odl_nid.operators.fbp import fill_gaps

_MOST_PATCHES, _AT_ONCE = 30_000, 512
_MOST_LINES = 200
_ENOUGH = 1 << 22  # samples


def estimate_noise(data: Element, weights: Any = None) -> float:
    """Return the standard deviation of white noise in ``data``, for a sample of weight 1.

    Small patches of a signal fill few directions, while noise fills all alike. So the estimate is
    the level at which the smaller eigenvalues of the patches' covariance gather. Samples of zero
    weight are ignored. Noise that is correlated between neighbours is underestimated. For complex
    data it is the deviation of the real parts, and of the imaginary ones.
    """
    if np.iscomplexobj(values := to_numpy(data)):
        both = None if weights is None else np.broadcast_to(to_numpy(weights), (2, *values.shape))
        return estimate_noise(np.stack([values.real, values.imag]), both)
    shape = np.atleast_1d(to_numpy(data)).shape
    samples = Layout(odl.rn(shape))
    weights = read_weights(weights, samples)
    values = read_data(np.atleast_1d(to_numpy(data)), weights, samples)
    used = weights[weights > 0]
    # The few smallest weights would otherwise decide a harmonic mean.
    least = float(np.percentile(used[:: len(used) >> 18 | 1], 5))
    deviation = _from_patches(
        values.reshape(shape).squeeze(), weights.reshape(shape).squeeze(), least
    )
    if deviation is not None:
        return deviation
    steps = np.diff(values[weights > 0], 2)
    variance = float(np.mean(1 / np.maximum(used, least)))
    return spread(steps) / (6 * variance) ** 0.5 if steps.size else 0.0


def spread(errors: Array) -> float:
    """Return a standard deviation about zero that outliers do not move."""
    return 1.4826 * float(np.median(np.abs(errors)))


def _from_patches(values: Array, weights: Array, least: float) -> float | None:
    long_axes = [axis for axis, count in enumerate(values.shape) if count > 4][-3:]
    for side in {0: (), 1: (24, 8), 2: (7, 4, 3), 3: (4, 3)}[len(long_axes)]:
        window = [
            min(side, max(n // 3, 2)) if axis in long_axes else 1
            for axis, n in enumerate(values.shape)
        ]
        views = sliding_window_view(values, window)
        places = views.shape[: values.ndim]
        count = int(np.prod(places))
        picks = np.random.default_rng(0).choice(count, min(count, _MOST_PATCHES), replace=False)
        where = np.unravel_index(picks, places)
        patches = views[where].reshape(len(picks), -1)
        trust = sliding_window_view(weights, window)[where].reshape(len(picks), -1)
        # Constant patches are padding or saturation, and would pass for noise-free signal.
        usable = trust.all(axis=1) & (np.ptp(patches, axis=1) > 0)
        variances = np.mean(1 / np.maximum(trust[usable], least), axis=1, keepdims=True)
        patches = patches[usable] / np.sqrt(variances)
        if len(patches) < 20 * patches.shape[1]:
            continue
        deviation, texture = _smallest_level(patches), _texture(patches, window)
        # Sharp edges leak into every direction, so look again at the patches that noise explains.
        for _ in range(3):
            calm = texture <= deviation**2 * chdtri(patches.shape[1], 1e-4)
            if calm.sum() >= 20 * patches.shape[1]:
                deviation = _smallest_level(patches[calm])
        return deviation
    return None


def _texture(patches: Array, window: list[int]) -> Array:
    """Return each patch's energy, less its mean and its slopes."""
    trends = np.vstack(
        [np.ones(patches.shape[1]), *(axis.ravel() for axis in np.indices(window) if axis.any())]
    )
    centred = patches - patches.mean(axis=1, keepdims=True)
    smooth = np.einsum("np,pk->nk", centred, np.linalg.qr(trends.T)[0])
    return np.sum(centred**2, axis=1) - np.sum(smooth**2, axis=1)


@kernel
def _gram(rows: Array) -> Array:
    """Return the lower half of rows·rowsᵀ. BLAS would leave its threads spinning, in our way."""
    out = np.zeros((len(rows), len(rows)))
    for start in range(0, rows.shape[1], _AT_ONCE):
        for p in range(len(rows)):
            for q in range(p + 1):
                total = 0.0
                for i in range(start, min(start + _AT_ONCE, rows.shape[1])):
                    total += rows[p, np.uint64(i)] * rows[q, np.uint64(i)]
                out[p, q] += total
    return out


def _smallest_level(patches: Array) -> float:
    centred = transposed(patches.astype(float, copy=False))
    centred -= centred.mean(axis=1, keepdims=True)
    spectrum = np.linalg.eigvalsh(_gram(centred) / len(patches))
    # Noise eigenvalues scatter evenly about their mean; signal ones pull the mean upward.
    while len(spectrum) > 2 and spectrum.mean() > np.median(spectrum):
        spectrum = spectrum[:-1]
    return float(np.sqrt(max(spectrum.mean(), 0)))


def noise_of(data: Array, weights: Array) -> float:
    """Return the estimated noise, or for noise-free data a small level to start a search at."""
    if data.size > _ENOUGH and len(data) > 64:  # Runs of eight along the first axis keep patches.
        some = np.arange(len(data) // 8 * 8).reshape(-1, 8)[:: data.size // _ENOUGH + 1].ravel()
        data, weights = (data[some], weights[some]) if weights[some].any() else (data, weights)
    floor = 1e-4 * float(np.sqrt(np.mean(weights * data**2, dtype=float)))
    return max(estimate_noise(data, weights), floor) or 1.0


def noise_along_first_axis(data: Array, weights: Array) -> float:
    """Return the noise's deviation from lines along the first axis alone, or 0 without any."""
    lines = [each.reshape(len(data), -1) for each in (data, weights)]
    values, trust = (each[:, :: each.shape[1] // _MOST_LINES + 1].T.ravel() for each in lines)
    return estimate_noise(values, trust) if trust.any() else 0.0


def best_blur(data: Array, weights: Array) -> float:
    """Return the Gaussian window, in bins, that gives a sinogram's FBP the least error.

    The views' mean spectrum falls to the level of the noise, which parts the one from the other.
    """
    lines, known = (np.moveaxis(each, 1, -1) for each in (data, weights > 0))
    usable = np.argwhere(known.mean(axis=-1) > 0.9)
    if not len(usable) or lines.shape[-1] < 16:
        return 0.0
    picks = tuple(usable[:: len(usable) // _MOST_LINES + 1].T)
    lines = fill_gaps(lines[picks], known[picks]).astype(float)
    power = np.mean(np.abs(dct(lines)) ** 2, axis=0)
    frequencies = np.arange(len(power)) / (2 * len(power))
    noise = np.median(power[-len(power) // 4 :])
    blurs = np.geomspace(0.3, 12, 40)
    windows = np.exp(-2 * (np.pi * np.outer(blurs, frequencies)) ** 2)
    errors = np.sum(
        frequencies * ((1 - windows) ** 2 * (power - noise) + windows**2 * noise), axis=1
    )
    return float(blurs[np.argmin(errors)])
