"""A filter bank whose penalties are all log(1 + s²), in one kernel that stays in the cache.

This is the trained bank's form. Its closed formulas take a tenth of the time of a table.
"""

import numpy as np

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.validate import Array
from odl_nid.functionals.taps import add_shifted, correlate

_ONE = np.float32(1)
_ROOT_HALF = int(np.float32(0.5**0.5).view(np.int32))
_SERIES = tuple(np.float32(2 / k) for k in (9, 7, 5, 3, 1))


@kernel
def _log1p(s2: np.float32) -> np.float32:
    """Split 1 + s² into 2^k·m with m near 1, and sum the series of 2·atanh((m − 1)/(m + 1))."""
    bits = np.float32(_ONE + s2).view(np.int32)
    power = np.int32(np.int32(bits - _ROOT_HALF) >> 23)
    excess = np.int32(bits - (power << 23)).view(np.float32) - _ONE if power else s2
    t = excess / (excess + np.float32(2))
    u = t * t
    series = (((_SERIES[0] * u + _SERIES[1]) * u + _SERIES[2]) * u + _SERIES[3]) * u + _SERIES[4]
    return t * series + np.float32(power) * np.float32(np.log(2))


@kernel
def _to_flux(
    responses: Array, margin: int, mask: Array, factors: Array, s2: Array, stiffness: Array
) -> float:
    """Turn responses into fluxes, and return the weighted sum of the penalties."""
    total = 0.0
    for k in range(factors.shape[1]):
        weight, diagonal, part = factors[0, k], factors[1, k], np.float32(0)
        s2[:] = 0
        for channel in range(len(responses)):
            line = responses[channel, k, margin:]
            for i in range(len(s2)):
                s2[i] += line[i] * line[i]
        for i in range(len(s2)):
            slope = mask[i] / (_ONE + s2[i])
            part += mask[i] * _log1p(s2[i]) + np.float32(0) * s2[i]  # Keeps NaN and infinity.
            stiffness[i] += diagonal * slope
            s2[i] = weight * slope
        for channel in range(len(responses)):
            line = responses[channel, k, margin:]
            for i in range(len(s2)):
                line[i] *= s2[i]
        total += np.float64(weight) * part / 2
    return total


@kernel
def rational_runs(
    image: Array, first: int, mask: Array, factors: Array, taps: tuple, responses: Array,
    flow: Array, stiffness: Array,
) -> float:  # fmt: skip
    """Add to ``flow`` and ``stiffness``, which begin at the cell ``first``. Return the value."""
    image, mask, responses, flow = (
        borrowed(image),
        borrowed(mask),
        borrowed(responses),
        borrowed(flow),
    )
    offsets, forth, back_offsets, back, shifts, count, margin = taps
    parts = np.empty((back.shape[0] * back.shape[2], count + margin), np.float32)
    s2, total = np.empty(count, np.float32), 0.0
    for at in range(0, len(stiffness), count):
        for channel in range(len(image)):
            run = image[channel, first + at :]
            correlate(run, offsets, forth, count, responses[channel], margin)
        total += _to_flux(responses, margin, mask[first + at :], factors, s2, stiffness[at:])
        for channel in range(len(image)):
            correlate(responses[channel], back_offsets, back, count + margin, parts, 0)
            add_shifted(parts, shifts, flow[channel, at:])
    return total
