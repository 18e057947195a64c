"""The gradient of one step of a learned series, without its value, a row at a time."""

import numpy as np

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.correlation import Taps, correlate, in_tiles

_RUN = 144  # Cells whose responses stay in the first cache.
_LEAST = Taps.LEAST
_ONE = np.float32(1)


@kernel
def _mirrored(index: int, count: int) -> int:
    index %= 2 * count
    return min(index, 2 * count - 1 - index)


@kernel
def _to_flux(responses: Array, gains: Array, group: int, inside: int, factor: Array) -> None:
    for first in range(len(gains)):
        for i in range(_RUN):
            factor[i] = _ONE
        for k in range(first * group * _RUN, (first + 1) * group * _RUN, _RUN):
            at = np.uint64(k)
            for i in range(_RUN):
                factor[i] += responses[at + np.uint64(i)] ** 2
        gain = gains[first]
        for i in range(_RUN):
            factor[i] = gain / factor[i] if i < inside else np.float32(0)
        for k in range(first * group * _RUN, (first + 1) * group * _RUN, _RUN):
            at = np.uint64(k)
            for i in range(_RUN):
                responses[at + np.uint64(i)] *= factor[i]


@kernel
def _add(target: Array, to: int, source: Array, at: int, count: int) -> None:
    for i in range(count):
        target[np.uint64(to + i)] += source[np.uint64(at + i)]


@kernel
def _some_rows(image: Array, start: int, stop: int, bank: tuple, work: tuple, out: Array) -> None:
    image, out = borrowed(image), borrowed(out)
    (depth, height, width), group, (planes, rows, columns) = bank[0], bank[1], image.shape
    forth, back, gains = borrowed(bank[2]), borrowed(bank[3]), borrowed(bank[4])
    offsets, strides, factor = borrowed(work[0]), borrowed(work[1]), borrowed(work[2])
    lines, flow = borrowed(work[3]), borrowed(work[4])
    responses, parts = borrowed(work[5]), borrowed(work[6])
    flat, scattered = responses.reshape(-1), parts.reshape(-1)
    reach, pitch = width // 2, len(lines) // (depth * height)
    for plane in range(planes):
        for row in range(start, stop):
            lines.fill(0)
            flow.fill(0)
            for k in range(depth * height):
                a = _mirrored(plane + k // height - depth // 2, planes)
                line = image[a, _mirrored(row + k % height - height // 2, rows)]
                _add(lines, k * pitch + reach, line, 0, columns)
                for i in range(reach):
                    for rim in (-1 - i, columns + i):
                        lines[k * pitch + reach + rim] = line[_mirrored(rim, columns)]
            for at in range(0, columns, _RUN):
                inside = min(_RUN, columns - at)
                correlate(lines[at:], offsets, forth, max(inside, _LEAST), responses, 0)
                _to_flux(flat, gains, group, inside, factor)
                correlate(flat, strides, back, max(inside, _LEAST), parts, 0)
                for k in range(len(offsets)):
                    _add(flow, at + offsets[k], scattered, k * _RUN, inside)
            for k in range(depth * height):
                a = _mirrored(plane + k // height - depth // 2, planes)
                line = out[a, _mirrored(row + k % height - height // 2, rows)]
                _add(line, 0, flow, k * pitch + reach, columns)
                for i in range(reach):
                    for rim in (-1 - i, columns + i):
                        line[_mirrored(rim, columns)] += flow[k * pitch + reach + rim]


def _band(image: Array, band: tuple[int, int], bank: tuple, out: Array) -> None:
    (depth, height, width), group, forth, back, gains = bank
    pitch = image.shape[2] + width + _LEAST
    offsets = np.add.outer(np.arange(depth * height) * pitch, np.arange(width)).ravel()
    rows = [(len(each) * each.shape[2], _RUN) for each in (forth, back)]
    shapes = _RUN, depth * height * pitch, depth * height * pitch, *rows
    buffers = (np.zeros(shape, np.float32) for shape in shapes)
    work = offsets, np.arange(len(gains) * group) * _RUN, *buffers
    _some_rows(image, *band, bank, work, out)


@kernel
def _halve(image: Array, plane: int, out: Array) -> None:
    planes, rows, columns = image.shape
    for row in range(out.shape[1]):
        target = out[plane, row]
        for k in range(4):
            line = image[min(2 * plane + k // 2, planes - 1), min(2 * row + k % 2, rows - 1)]
            for i in range(columns // 2):
                target[i] += (line[2 * i] + line[2 * i + 1]) * np.float32(0.125)
            if columns % 2:
                target[-1] += line[-1] * np.float32(0.25)


@kernel
def _add_doubled(coarse: Array, plane: int, out: Array) -> None:
    for row in range(out.shape[1]):
        line, target = coarse[plane // 2, row // 2], out[plane, row]
        for i in range(len(target) // 2):
            target[2 * i] += line[i]
            target[2 * i + 1] += line[i]
        if len(target) % 2:
            target[-1] += line[-1]


def add_gradient(image: Array, filters: Array, gains: Array, out: Array) -> None:
    """Add the gradient at ``image`` (planes, rows, columns) to ``out``, both in float32.

    ``filters`` is (scales, count, *taps). Filters with two axes leave the planes apart.
    """
    if len(filters) > 1:
        if filters.ndim == 4 and len(image) > 1:
            parallel(
                lambda k: add_gradient(image[k : k + 1], filters, gains, out[k : k + 1]),
                range(len(image)),
            )
            return
        coarse, pull = np.zeros((2, *[(count + 1) // 2 for count in image.shape]), np.float32)
        parallel(lambda plane: _halve(image, plane, coarse), range(len(coarse)))
        add_gradient(coarse, filters[1:], gains[1:], pull)
        parallel(lambda plane: _add_doubled(pull, plane, out), range(len(out)))
    weights, taps = filters[0].reshape(filters.shape[1], -1), (1, *filters.shape[2:])[-3:]
    bank = taps, len(weights) // gains.shape[1], in_tiles(weights.T), in_tiles(weights), gains[0]
    # Threads take bands of rows, never two that touch at the same time.
    threads = threads_for(64 * image.size)
    bands = spans(image.shape[1], min(2 * threads, image.shape[1] // (2 * taps[1])))
    for parity in (0, 1):
        parallel(lambda band: _band(image, band, bank, out), bands[parity::2])
