"""How much of an image is noise, and how fine a detail two halves of the data agree on."""

import numpy as np
from scipy import fft

from odl_nid._base.gaussian import gaussian
from odl_nid._base.validate import Array
from odl_nid.evidence.subject import Subject

_RENEWED = 0.8  # The size of the new noise in a draw, as a share of the noise.
_ENOUGH = 25  # squares, to average for one deviation
_RINGS = 32
_AGREEMENT = 1 / 3  # between halves, which is 1/2 between two whole scans


def noise_images(subject: Subject, image: Array, noise: float, count: int) -> list[Array]:
    """Return changes of the image that are as large as its noise.

    A part of the residual is swapped for new noise, so that the data stay as noisy as they are.
    """
    problem, kept = subject.problem, (1 - _RENEWED**2) ** 0.5
    shrunk = (1 - kept) * (problem.project(image.ravel()) - problem.data) * (problem.weights > 0)
    changes = []
    for seed in range(1, count + 1):
        draw = _RENEWED * problem.noise_draw(noise, seed)
        first, second = (subject.image(shrunk + sign * draw) for sign in (1, -1))
        changes.append((first - second) / (2 * _RENEWED))
    return changes


def deviation_map(changes: list[Array]) -> Array:
    """Few draws are made up for by averaging over neighbours."""
    variance = np.mean(np.square(changes), axis=0)
    width = (_ENOUGH / len(changes)) ** (1 / variance.ndim) / (2 * np.pi**0.5)
    return np.sqrt(gaussian(variance, [max(width, 0.4)] * variance.ndim))


def resolution_of(first: Array, second: Array, sides: Array) -> tuple[float, dict[float, float]]:
    """Return the period down to which two images correlate, and the correlation by frequency."""
    middle = tuple(slice(max(n // 2 - 256, 0), n // 2 + 256) for n in first.shape)
    first, second = first[middle], second[middle]
    taper = np.prod(
        np.broadcast_arrays(*np.ix_(*(np.hanning(n + 2)[1:-1] for n in first.shape))), 0
    )
    a, b = (fft.fftn(((each - each.mean()) * taper).astype(np.float32)) for each in (first, second))
    squares = sum(np.ix_(*(fft.fftfreq(n, side) ** 2 for n, side in zip(a.shape, sides))))
    count = max(min(_RINGS, max(a.shape) // 4), 2)
    step = 0.5 / sides.min() / count
    rings = np.rint(np.sqrt(squares) / step).astype(int).ravel()
    both, one, other = (
        np.bincount(rings, (u * v.conj()).real.ravel(), count + 1)[1 : count + 1]
        for u, v in ((a, b), (a, a), (b, b))
    )
    agreement = both / np.sqrt(np.where(one * other > 0, one * other, np.inf))
    frequencies = step * np.arange(1, count + 1)
    low = np.flatnonzero(agreement < _AGREEMENT)
    highest = frequencies[max(low[0] - 1, 0)] if len(low) else frequencies[-1]
    return float(1 / highest), dict(zip(frequencies.tolist(), agreement.tolist()))
