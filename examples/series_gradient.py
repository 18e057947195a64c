"""A filter bank's gradient as one PyTorch operation, in runs of cells that stay in the cache.

PyTorch's own convolutions take several times as long on images with a single channel.
"""

from functools import cache

import numba
import numpy as np
import torch

RUN = 192  # cells
compiled = numba.njit(fastmath=True, error_model="numpy", cache=True)


@cache
def layout_of(shape: tuple[int, ...], width: int) -> tuple:
    """Return the cell that each place of a mirrored batch holds, where the batch's rows start in
    it, and how far each tap lies from there.
    """
    pads = [(0, 0)] + [(width // 2, width // 2)] * (len(shape) - 1)
    sources = np.pad(np.arange(np.prod(shape)).reshape(shape), pads, "symmetric")
    places = np.arange(sources.size).reshape(sources.shape)
    rows, taps = places[(*map(slice, shape[:-1]), 0)], places[(0, *[slice(width)] * len(pads[1:]))]
    return sources.ravel(), rows.ravel(), taps.ravel(), shape[-1]


@compiled
def _gather(padded, rows, taps, length, patches):
    for t, tap in enumerate(taps):
        for r, row in enumerate(rows):
            source, target = np.uint64(row + tap), np.uint64(r * length)
            for i in range(np.uint64(length)):
                patches[t, target + i] = padded[source + i]


@compiled
def _scatter(patches, rows, taps, length, padded):
    for t, tap in enumerate(taps):
        for r, row in enumerate(rows):
            target, source = np.uint64(row + tap), np.uint64(r * length)
            for i in range(np.uint64(length)):
                padded[target + i] += patches[t, source + i]


@compiled
def _folded(padded, sources, size):
    out = np.zeros(size, np.float32)
    for place, source in enumerate(sources):
        out[source] += padded[place]
    return out


@compiled
def _products(first, second, start, stop, out):
    out[:] = 0
    for k in range(start, stop):
        for i in range(len(out)):
            out[i] += first[k, i] * second[k, i]


@compiled
def _forward(x, filters, gains, sources, starts, taps, length):
    padded, out = x[sources], np.zeros(len(sources), np.float32)
    group, count = len(filters) // len(gains), max(RUN // length, 1)
    for first in range(0, len(starts), count):
        rows = starts[first : first + count]
        patches = np.empty((len(taps), len(rows) * length), np.float32)
        _gather(padded, rows, taps, length, patches)
        responses, factor = filters @ patches, np.empty(patches.shape[1], np.float32)
        for g in range(len(gains)):
            _products(responses, responses, g * group, (g + 1) * group, factor)
            a, b, c = gains[g]
            for i in range(len(factor)):
                q = np.float32(1) / (np.float32(1) + factor[i])
                factor[i] = q * (a + q * (b + q * c))
            for k in range(g * group, (g + 1) * group):
                for i in range(len(factor)):
                    responses[k, i] *= factor[i]
        _scatter(filters.T @ responses, rows, taps, length, out)
    return _folded(out, sources, len(x))


@compiled
def _backward(x, pull, filters, gains, sources, starts, taps, length):
    padded, pulled, out = x[sources], pull[sources], np.zeros(len(sources), np.float32)
    by_filters, by_gains = np.zeros_like(filters), np.zeros_like(gains)
    group, count = len(filters) // len(gains), max(RUN // length, 1)
    for first in range(0, len(starts), count):
        rows = starts[first : first + count]
        patches = np.empty((len(taps), len(rows) * length), np.float32)
        pulls = np.empty_like(patches)
        _gather(padded, rows, taps, length, patches)
        _gather(pulled, rows, taps, length, pulls)
        responses, changes = filters @ patches, filters @ pulls
        factor, bend = np.empty_like(patches[0]), np.empty_like(patches[0])
        for g in range(len(gains)):
            _products(responses, responses, g * group, (g + 1) * group, factor)
            _products(responses, changes, g * group, (g + 1) * group, bend)
            a, b, c = gains[g]
            by_a = by_b = by_c = np.float32(0)
            for i in range(len(factor)):
                q = np.float32(1) / (np.float32(1) + factor[i])
                share = q * bend[i]
                by_a, by_b, by_c = by_a + share, by_b + q * share, by_c + q * q * share
                factor[i] = q * (a + q * (b + q * c))
                bend[i] = np.float32(-2) * q * share * (a + q * (b + b + q * (c + c + c)))
            by_gains[g, 0] += by_a
            by_gains[g, 1] += by_b
            by_gains[g, 2] += by_c
            for k in range(g * group, (g + 1) * group):
                for i in range(len(factor)):
                    response = responses[k, i]
                    changes[k, i] = changes[k, i] * factor[i] + response * bend[i]
                    responses[k, i] = response * factor[i]
        by_filters += responses @ pulls.T + changes @ patches.T
        _scatter(filters.T @ changes, rows, taps, length, out)
    return _folded(out, sources, len(x)), by_filters, by_gains


def _arrays(*tensors) -> list[np.ndarray]:
    return [each.detach().contiguous().numpy() for each in tensors]


class BankGradient(torch.autograd.Function):
    """Takes images (batch, ...), filters (count, taps) and gains (groups, 3), as in a `Steps`."""

    @staticmethod
    def forward(ctx, x, filters, gains):
        ctx.save_for_backward(x, filters, gains)
        ctx.layout = layout_of(tuple(x.shape), round(filters.shape[1] ** (1 / (x.ndim - 1))))
        out = _forward(*_arrays(x.flatten(), filters, gains), *ctx.layout)
        return torch.from_numpy(out).view(x.shape)

    @staticmethod
    def backward(ctx, pull):
        x, filters, gains = ctx.saved_tensors
        found = _backward(*_arrays(x.flatten(), pull.flatten(), filters, gains), *ctx.layout)
        by_x, by_filters, by_gains = map(torch.from_numpy, found)
        return by_x.view(x.shape), by_filters, by_gains
