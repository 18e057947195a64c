"""A filter bank whose penalties are all log(1 + s²), in one kernel that stays in the cache.

This is the trained bank's form. Its closed formulas take a tenth of the time of a table.
"""

import numpy as np

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.correlation import add_shifted, correlate

#: The cells of a run with its margin. Their responses stay in the first cache.
SPAN = 192
_THIRD = SPAN // 3
# The rows of a flat work array. Constant places spare the loops their checks for overlap.
_MASK, _STIFFNESS, _S2, _OTHERS = range(0, 4 * SPAN, SPAN)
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
def _sum_of_logs(work: Array) -> np.float32:
    """Return Σ log(1 + s²). As (1 + a)(1 + b) = 1 + (a + b + ab), three terms share a logarithm."""
    total = np.float32(0)
    for i in range(_S2, _S2 + _THIRD):
        merged = work[i]
        for other in (work[i + _THIRD], work[i + 2 * _THIRD]):
            merged += other + other * merged
        total += _log1p(merged) + np.float32(0) * merged  # Keeps NaN and infinity.
    if not total < np.inf:  # A product may have overflowed.
        total = np.float32(0)
        for i in range(_S2, _S2 + SPAN):
            total += _log1p(work[i]) + np.float32(0) * work[i]
    return total


@kernel
def _to_flux(responses: Array, margin: int, factors: Array, work: Array) -> float:
    """Turn responses into fluxes, and return the weighted sum of the penalties."""
    responses, work, total = borrowed(responses), borrowed(work), 0.0
    for k in range(factors.shape[1]):
        weight, diagonal = factors[0, k], factors[1, k]
        for channel in range(1, len(responses)):
            other = responses[channel, k, margin:]
            for i in range(SPAN):
                work[_OTHERS + i] += other[i] * other[i]
        line = responses[0, k, margin:]
        for i in range(SPAN):
            s2 = work[_MASK + i] * (line[i] * line[i] + work[_OTHERS + i])
            slope = work[_MASK + i] / (_ONE + s2)
            work[_S2 + i] = s2
            work[_STIFFNESS + i] += diagonal * slope
            line[i] *= weight * slope
        for channel in range(1, len(responses)):
            other = responses[channel, k, margin:]
            for i in range(SPAN):
                other[i] *= weight * work[_MASK + i] / (_ONE + work[_S2 + i])
                work[_OTHERS + i] = 0
        total += np.float64(weight) * _sum_of_logs(work) / 2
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
    work, total = np.zeros(4 * SPAN, np.float32), 0.0
    for at in range(0, len(stiffness), count):
        for channel in range(len(image)):
            run = image[channel, first + at :]
            correlate(run, offsets, forth, count, responses[channel], margin)
        inside, out = mask[first + at :], stiffness[at:]
        for i in range(count):
            work[_MASK + i], work[_STIFFNESS + i] = inside[i], 0
        total += _to_flux(responses, margin, factors, work)
        for i in range(count):
            out[i] = work[_STIFFNESS + i]
        for channel in range(len(image)):
            correlate(responses[channel], back_offsets, back, count + margin, parts, 0)
            add_shifted(parts, shifts, flow[channel, at:])
    return total
