"""The strength and direction of a guide image's edges, at the corners between its cells."""

import numpy as np

from odl_nid._base.gaussian import gaussian
from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.arrangement import Arrangement

_LEAST_ACROSS = 0.04
_GUIDE_BLUR = 0.9  # cells
# The entries of a symmetric tensor, so ordered that those of fewer dimensions come first.
_PAIRS = ((0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2))


def _corner_gradient(image: Array, sides: Array) -> list[Array]:
    """Return the derivatives of (channels, ...) at the corners between cells."""
    parts = []
    for derivative, side in enumerate(sides.tolist()):
        part = image
        for axis in range(len(sides)):
            low, high = (
                part[(slice(None),) * (axis + 1) + (cut,)] for cut in (slice(-1), slice(1, None))
            )
            part = high - low if axis == derivative else high + low
        part *= 2 / (2 ** len(sides) * side)
        parts.append(part)
    return parts


@kernel
def _squared(t: tuple[float, ...], tiny: float) -> tuple[float, ...]:
    """Return a symmetric tensor's square, with a trace of 1."""
    a, b, c, d, e, f = t
    first, second, third = a * a + b * b + d * d, b * b + c * c + e * e, d * d + e * e + f * f
    scale = (tiny / tiny) / (first + second + third + tiny)
    return (
        first * scale,
        (a * b + b * c + d * e) * scale,
        second * scale,
        (a * d + b * e + d * f) * scale,
        (b * d + c * e + e * f) * scale,
        third * scale,
    )


@kernel
def _fill_lines(tensor: tuple[Array, ...], metric: Array, start: int, stop: int) -> None:
    """Turn the squared gradient in the first line of ``metric``, and the tensor, into the
    metric.
    """
    metric, real, ndim = borrowed(metric), metric.dtype.type, metric.shape[1] - 2
    zero, one, tiny, least = real(0), real(1), real(1e-30), real(_LEAST_ACROSS)
    lines, out = np.zeros((6, metric.shape[2]), real), np.empty((5, metric.shape[2]), real)
    for line in range(start, stop):
        for entry in range(len(tensor)):
            source = tensor[entry][line]
            for k in range(len(source)):
                lines[entry, k] = source[k]
        steepness = metric[line, 0]
        for k in range(len(steepness)):
            scale = one / (lines[0, k] + lines[2, k] + lines[5, k] + tiny)
            a, b, c = lines[0, k] * scale, lines[1, k] * scale, lines[2, k] * scale
            d, e, f = lines[3, k] * scale, lines[4, k] * scale, lines[5, k] * scale
            purity = a * a + c * c + f * f + real(2) * (b * b + d * d + e * e)
            coherence = min(max((real(ndim) * purity - one) / real(max(ndim - 1, 1)), zero), one)
            # The leading eigenvector is the normal. Squaring the tensor brings that out.
            a, b, c, d, e, f = _squared(_squared(_squared((a, b, c, d, e, f), tiny), tiny), tiny)
            first, second = (a >= c) & (a >= f), c >= f
            x = a if first else b if second else d
            y = b if first else c if second else e
            z = d if first else e if second else f
            across = least + (one - least) / (one + np.sqrt(steepness[k]))
            along = across + (one - across) * coherence
            size = np.sqrt(
                max(along * along - across * across, zero) / (x * x + y * y + z * z + tiny)
            )
            out[0, k], out[1, k] = across * across, along * along
            out[2, k], out[3, k], out[4, k] = size * x, size * y, size * z
        for entry in range(2 + ndim):
            target = metric[line, entry]
            for k in range(len(target)):
                target[k] = out[entry, k]


def edge_metric(guide: Array, view: Arrangement, threshold: float, reach: float) -> Array:
    """Return a², b² and √(b² − a²) times the edge normal, as corners.py takes them."""
    sides, ndim = view.sides, len(view.sides)
    blurred = gaussian(
        guide.reshape(-1, *view.grid_shape), _GUIDE_BLUR * sides.min() / sides, "edge"
    )
    corners = tuple(count - 1 for count in view.grid_shape)
    pairs = _PAIRS[: ndim * (ndim + 1) // 2]
    tensor = [np.empty(corners, guide.dtype) for _ in pairs]

    def multiply(span: tuple[int, int]) -> None:
        gradient = _corner_gradient(blurred[:, span[0] : span[1] + 1], sides * threshold)
        for entry, (p, q) in zip(tensor, pairs):
            np.einsum("c...,c...->...", gradient[p], gradient[q], out=entry[slice(*span)])

    parallel(multiply, spans(corners[0], guide.size >> 16))
    blurred = blurred[:0].copy()  # Frees it.
    steepness = sum(entry for entry, (p, q) in zip(tensor, pairs) if p == q)
    for k in range(len(tensor)):
        tensor[k] = gaussian(tensor[k], reach / sides, truncate=3).reshape(-1, corners[-1])
    metric = np.empty((len(tensor[0]), 2 + ndim, corners[-1]), guide.dtype)
    metric[:, 0] = np.reshape(steepness, tensor[0].shape)
    lines = spans(len(metric), threads_for(8 * guide.size))
    parallel(lambda span: _fill_lines(tuple(tensor), metric, *span), lines)
    return metric.reshape(*(max(n - 1, 1) for n in view.shape[:2]), *metric.shape[1:])
