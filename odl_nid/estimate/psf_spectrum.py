"""Testing a PSF against the spectrum of the picture that it is said to have blurred.

A scene's spectrum is smooth on average, so a PSF's nulls show in the picture as valleys, down to
the noise. If the valleys are filled, or lie elsewhere, the PSF is not the one that acted. A
scene's spectrum also falls like a power of the frequency, or faster. If it would have to bend
upward, the PSF is too wide.
"""

from functools import reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import fft, optimize

from odl_nid._base.validate import Array

_CELLS = 1 << 16
_MOST_FREQUENCIES = 20_000
_LOWEST = 0.03  # cycles in a cell
_FILLINGS = 1e-4, 1e-3, 3e-3, 1e-2  # of the power that the PSF passes at frequency 0
_SURE = 3.0  # standard errors
_SCATTER = np.pi**2 / 6  # the variance of a periodogram's logarithm


class Signs(NamedTuple):
    #: Twice the gain in log-likelihood for each frequency, if the nulls may be filled.
    filled_nulls: float
    #: The least by which the PSF's variance seems too large, in squared cells.
    excess_variance: float


def _smooth_spectra(frequencies: Array) -> Array:
    """Return columns that span the logarithms of scenes' spectra. The last undoes a Gaussian."""
    sizes = np.linalg.norm(frequencies, axis=0)
    scale, ways = np.log(sizes) + 1.5, frequencies / sizes
    degree = 8 if len(ways) == 2 else 4
    patterns = [np.prod(each, axis=0) for each in combinations_with_replacement(ways, degree)]
    powers = np.linalg.qr(np.transpose([*patterns, *(scale * each for each in patterns)]))[0]
    return np.c_[powers * len(sizes) ** 0.5, (2 * np.pi * sizes) ** 2]


def signs_against(picture: Array, psf: Array) -> Signs:
    """Return what speaks against a PSF. The picture's leading axes are channels."""
    picture = picture.reshape(-1, *picture.shape[-psf.ndim :]).mean(axis=0, dtype=float)
    side = round(_CELLS ** (1 / psf.ndim))
    shape = [min(n, max(side, 4 * taps)) for n, taps in zip(picture.shape, psf.shape)]
    picture = picture[*(slice((n - k) // 2, (n + k) // 2) for n, k in zip(picture.shape, shape))]
    taper = reduce(np.multiply.outer, [np.hanning(n + 2)[1:-1] for n in shape])
    taper /= np.linalg.norm(taper)

    def power(values: Array) -> Array:
        return np.abs(fft.rfftn(values, shape)) ** 2

    # The taper smears the nulls, by its own spectrum.
    lags = fft.irfftn(power(psf / np.abs(psf).sum()), shape) * fft.irfftn(power(taper), shape)
    axes = *map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1])
    frequencies = np.reshape(np.meshgrid(*axes, indexing="ij"), (psf.ndim, -1))
    used = np.flatnonzero(np.linalg.norm(frequencies, axis=0) > _LOWEST)
    used = used[:: len(used) // _MOST_FREQUENCIES + 1]
    passed = np.maximum(fft.rfftn(lags).real.ravel()[used], 1e-12)
    seen = np.log(power((picture - picture.mean()) * taper).ravel()[used] + 1e-300)
    basis = _smooth_spectra(frequencies[:, used])

    def fit(filling: float, start: Array) -> optimize.OptimizeResult:
        """The first number is the noise's logarithm, and the others are the scene's."""

        def signal(numbers: Array) -> Array:
            return basis @ numbers[1:] + np.log(passed + filling)

        def misfit(numbers: Array) -> Array:
            return np.logaddexp(signal(numbers), numbers[0]) - seen

        def slopes(numbers: Array) -> Array:
            noise = np.exp(numbers[0] - np.logaddexp(signal(numbers), numbers[0]))
            return np.c_[noise, basis * (1 - noise)[:, None]]

        return optimize.least_squares(misfit, start, slopes, ftol=1e-5, max_nfev=40)

    scene = basis[:, :-1].T @ (seen - np.log(passed + _FILLINGS[-1])) / len(seen)
    exact = fit(0.0, np.r_[np.percentile(seen, 20), scene, 0])
    least = min(fit(each, exact.x).cost for each in _FILLINGS)
    error = (_SCATTER * np.linalg.pinv(exact.jac.T @ exact.jac)[-1, -1]) ** 0.5
    gain = 2 * (exact.cost - least) / _SCATTER / len(seen)
    return Signs(float(gain), float(exact.x[-1] - _SURE * error))
