"""A camera's offsets in whole rows and columns, which are the rings of a picture.

A band is the same all along its line, and knows nothing of the next line. A scene's long edges are
rare, and its patterns have a few frequencies, so neither looks like that.
"""

import numpy as np
from scipy import fft, ndimage

from odl_nid._base.validate import Array

_FEWEST_LINES = 48
_FAR_APART = (0, 2), (1, 3), (0, 3)  # quarters of a line
_SURE = 5.0  # standard errors
_EDGE = 4.0  # times the usual step between two lines
_STRONGEST = 3.0  # times the noise. Anything stronger is taken for the scene.
_SMOOTHED = 15  # frequencies


def _deviation(values: Array) -> float:
    return float(np.median(np.abs(values)) / 0.6745)


def _waves(steps: Array) -> Array:
    """Return the cosine transform of the offsets that some steps from line to line add up to."""
    ordered, skipped = np.sort(steps, axis=1), steps.shape[1] // 4
    shared = ordered[:, skipped:-skipped].mean(axis=1, dtype=float)
    shared -= np.median(shared)
    shared[np.abs(shared) > _EDGE * _deviation(shared)] = 0
    return fft.dct(np.cumsum(np.r_[0, shared]), norm="ortho")


def row_offsets(plane: Array) -> Array:
    """Return each row's offset, which is zero unless distant parts of the rows agree on it."""
    steps, count = np.diff(plane, axis=0), len(plane)
    fine = [_waves(each)[count // 2 :] for each in np.array_split(steps, 4, axis=1)]
    sums, gaps = (
        np.array([_deviation(fine[a] + sign * fine[b]) ** 2 for a, b in _FAR_APART]) / 4
        for sign in (1, -1)
    )
    noise = _deviation(np.diff(steps, axis=1)) / 2
    # Without bands, the logarithm of this ratio scatters by 3.3 over the root of the count.
    is_sure = np.prod(sums) > np.prod(gaps) * np.exp(_SURE * 3.3 * (3 / len(fine[0])) ** 0.5)
    variance = float(np.mean(sums - gaps))
    if not (is_sure and np.all(sums > gaps) and variance < (_STRONGEST * noise) ** 2):
        return np.zeros(count)
    waves = _waves(steps)
    power = np.maximum(ndimage.uniform_filter1d(waves**2, _SMOOTHED), (waves / _EDGE) ** 2)
    shares = np.minimum(variance / np.maximum(power, 1e-30), 1)
    return fft.idct(shares * waves * (np.arange(count) > 0), norm="ortho")


def bands_in(image: Array) -> Array:
    """Return the bands in each plane of the last two axes."""
    bands = np.zeros(image.shape, np.float32)
    for index in np.ndindex(image.shape[:-2]) if min(image.shape[-2:]) >= _FEWEST_LINES else ():
        plane = np.nan_to_num(image[index], posinf=0, neginf=0)
        is_clipped = (plane == plane.min()) | (plane == plane.max())
        bands[index] = np.add.outer(row_offsets(plane), row_offsets(plane.T)) * ~is_clipped
    return bands
