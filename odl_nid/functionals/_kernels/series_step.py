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
def _to_flux(responses: Array, gains: Array, group: int, factor: Array) -> None:
    for first in range(len(gains)):
        for i in range(_RUN):
            factor[i] = _ONE
        for k in range(first * group * _RUN, (first + 1) * group * _RUN, _RUN):
            at = np.uint64(k)
            for i in range(_RUN):
                factor[i] += responses[at + np.uint64(i)] ** 2
        a, b, c = gains[first, 0], gains[first, 1], gains[first, 2]
        for i in range(_RUN):
            q = _ONE / factor[i]
            factor[i] = q * (a + q * (b + q * c))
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
    image, out, margins = borrowed(image), borrowed(out), borrowed(bank[5])
    (depth, height, width), group, (planes, rows, columns) = bank[0], bank[1], image.shape
    forth, back, gains = borrowed(bank[2]), borrowed(bank[3]), borrowed(bank[4])
    offsets, strides, factor = borrowed(work[0]), borrowed(work[1]), borrowed(work[2])
    lines, flow = borrowed(work[3]), borrowed(work[4])
    responses, parts = borrowed(work[5]), borrowed(work[6])
    flat, scattered = responses.reshape(-1), parts.reshape(-1)
    reach, pitch = width // 2, len(lines) // (depth * height)
    for plane in range(planes):
        for row in range(start, stop):
            flow.fill(0)
            for k in range(depth * height):
                a = _mirrored(plane + k // height - depth // 2, planes)
                line = image[a, _mirrored(row + k % height - height // 2, rows)]
                for i in range(columns):
                    lines[np.uint64(k * pitch + reach + i)] = line[i]
                for i in range(reach):
                    for rim in (-1 - i, columns + i):
                        lines[k * pitch + reach + rim] = line[_mirrored(rim, columns)]
            end = columns - margins[row]
            for at in range(margins[row], end, _RUN):
                inside = min(_RUN, end - at)
                correlate(lines[at:], offsets, forth, max(inside, _LEAST), responses, 0)
                _to_flux(flat, gains, group, factor)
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
    (depth, height, width), group, forth, back, gains, _ = bank
    pitch = image.shape[2] + width + _LEAST
    offsets = np.add.outer(np.arange(depth * height) * pitch, np.arange(width)).ravel()
    rows = [(len(each) * each.shape[2], _RUN) for each in (forth, back)]
    shapes = _RUN, depth * height * pitch, depth * height * pitch, *rows
    buffers = (np.zeros(shape, np.float32) for shape in shapes)
    work = offsets, np.arange(len(gains) * group) * _RUN, *buffers
    _some_rows(image, *band, bank, work, out)


def _members(count: int, side: int, offset: int) -> Array:
    """Return the cells of each block along one axis. Mirroring fills the outer ones."""
    pads = offset % side, -(count + offset) % side
    return np.pad(np.arange(count), pads, "symmetric").reshape(-1, side)


@kernel
def _means(image: Array, planes: Array, rows: Array, columns: Array, out: Array) -> None:
    image, total = borrowed(image), np.empty(image.shape[2], np.float32)
    share = np.float32(1 / (len(planes) * rows.shape[1] * columns.shape[1]))
    for block in range(len(rows)):
        total[:] = 0
        for plane in planes:
            for row in rows[block]:
                _add(total, 0, image[plane, row], 0, len(total))
        for k in range(columns.shape[1]):
            for i in range(len(columns)):
                out[block, i] += share * total[np.uint64(columns[i, k])]


@kernel
def _spread(coarse: Array, planes: Array, rows: Array, columns: Array, out: Array) -> None:
    out, line = borrowed(out), np.empty(out.shape[2], np.float32)
    for block in range(len(rows)):
        line[:] = 0
        for k in range(columns.shape[1]):
            for i in range(len(columns)):
                line[np.uint64(columns[i, k])] += coarse[block, i]
        for plane in planes:
            for row in rows[block]:
                _add(out[plane, row], 0, line, 0, len(line))


def _add_one_scale(image: Array, filters: Array, gains: Array, margins: Array, out: Array) -> None:
    weights, taps = filters.reshape(len(filters), -1), (1, *filters.shape[1:])[-3:]
    bank = taps, len(weights) // len(gains), in_tiles(weights.T), in_tiles(weights), gains, margins
    # Threads take bands of rows, never two that touch at the same time.
    threads = threads_for(64 * image.size)
    bands = spans(image.shape[1], min(2 * threads, image.shape[1] // (2 * taps[1])))
    for parity in (0, 1):
        parallel(lambda band: _band(image, band, bank, out), bands[parity::2])


def _add_coarse_scale(
    image: Array, filters: Array, gains: Array, side: int, offset: int, margins: Array, out: Array
) -> None:
    sides = side if filters.ndim == 4 else 1, side, side
    planes, *rest = (_members(n, each, offset) for n, each in zip(image.shape, sides))
    coarse, pull = np.zeros((2, len(planes), *map(len, rest)), np.float32)
    blocks = range(len(planes))
    parallel(lambda k: _means(image, planes[k], *rest, coarse[k]), blocks)
    _add_one_scale(coarse, filters, gains, margins[rest[0]].min(axis=1) // side, pull)
    # A mirrored block shares its planes with its neighbour.
    for parity in (0, 1):
        parallel(lambda k: _spread(pull[k], planes[k], *rest, out), blocks[parity::2])


def add_gradient(
    image: Array,
    banks: list[tuple[Array, Array]],
    offset: int,
    out: Array,
    margins: Array | None = None,
) -> None:
    """Add the gradient at ``image`` (planes, rows, columns) to ``out``, both in float32.

    ``banks`` has each scale's filters and gains. Filters with two axes leave the planes apart.
    ``margins`` says for each row how many cells at either end need no penalty.
    """
    margins = np.zeros(image.shape[1], int) if margins is None else margins
    _add_one_scale(image, *banks[0], margins, out)
    for scale, bank in enumerate(banks[1:], 1):
        _add_coarse_scale(image, *bank, 2**scale, offset, margins, out)
