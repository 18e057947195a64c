"""The gradient of one step of a learned series, without its value, a row at a time."""

import numpy as np

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.scratch import scratch_zeros
from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.series_tiles import WIDTH, filters_per_tile, fluxes, spread

_RUN = 288  # Cells whose responses stay in the first cache.
_BAND = 1 << 17  # cells


@kernel
def _mirrored(index: int, count: int) -> int:
    if -count <= index < count:  # A division is slow.
        return max(index, -1 - index)
    index %= 2 * count
    return min(index, 2 * count - 1 - index)


@kernel
def _add(target: Array, to: int, source: Array, at: int, count: int) -> None:
    for i in range(count):
        target[np.uint64(to + i)] += source[np.uint64(at + i)]


@kernel
def _copy_run(line: Array, first: int, count: int, out: Array) -> None:
    """Copy ``count`` cells from ``first`` on. Those beyond the line's ends are mirrored."""
    low, high = max(-first, 0), min(len(line) - first, count)
    for i in range(low, high):
        out[np.uint64(i)] = line[np.uint64(first + i)]
    for start, stop in ((0, low), (high, count)):
        for i in range(start, stop):
            out[i] = line[_mirrored(first + i, len(line))]


@kernel
def _add_run(values: Array, first: int, count: int, line: Array) -> None:
    """The transpose of `_copy_run`."""
    low, high = max(-first, 0), min(len(line) - first, count)
    _add(line, first + low, values, low, high - low)
    for start, stop in ((0, low), (high, count)):
        for i in range(start, stop):
            line[_mirrored(first + i, len(line))] += values[i]


@kernel
def _some_rows(image: Array, start: int, stop: int, bank: tuple, work: tuple, out: Array) -> None:
    image, out, margins = borrowed(image), borrowed(out), borrowed(bank[6])
    (depth, height, width), group, covered = bank[:3]
    forth, back, gains = borrowed(bank[3]), borrowed(bank[4]), borrowed(bank[5])
    offsets, back_offsets = borrowed(work[0]), borrowed(work[1])
    lines, flux = borrowed(work[2]), borrowed(work[3])
    (planes, rows, columns), pitch, rim = image.shape, lines.shape[1], width - 1
    near = np.empty((len(covered), 2), np.int64)
    for plane in range(planes):
        for row in range(start, stop):
            for k in range(len(near)):
                near[k, 0] = _mirrored(plane + k // height - depth // 2, planes)
                near[k, 1] = _mirrored(row + k % height - height // 2, rows)
            end = columns - margins[row]
            for at in range(margins[row], end, _RUN - rim):
                count, first = min(_RUN - rim, end - at), at - width // 2
                for k in range(len(near)):
                    _copy_run(image[near[k, 0], near[k, 1]], first, count + rim, lines[k])
                for cell in range(0, count, WIDTH):
                    for tile in range(len(forth)):
                        to = tile * forth.shape[2] * pitch + rim + cell
                        places = cell, len(offsets), to, pitch
                        fluxes(lines, offsets, forth[tile], gains[tile], group, flux, places)
                for k in range(len(flux)):
                    for i in range(rim + count, 2 * rim + count):
                        flux[k, i] = 0
                spread(flux, back_offsets, back, covered, lines, (count + rim, len(back), pitch))
                for k in range(len(near)):
                    _add_run(lines[k], first, count + rim, out[near[k, 0], near[k, 1]])


def _band(image: Array, band: tuple[int, int], bank: tuple, out: Array) -> None:
    (_, _, width), _, covered, forth, back, _, _ = bank
    pitch, taps = _RUN + WIDTH + 16 * (width // 8 + 1), np.arange(width)
    offsets = np.add.outer(np.arange(len(covered)) * pitch, taps).ravel()
    back_offsets = np.add.outer(np.arange(len(back) // width) * pitch, taps[::-1]).ravel()
    with scratch_zeros((len(covered) + len(forth) * forth.shape[2], pitch), np.float32) as room:
        work = offsets, back_offsets, room[: len(covered)], room[len(covered) :]
        _some_rows(image, *band, bank, work, out)


def arranged(filters: Array, gains: Array) -> tuple:
    """Return the filters' shape, and their numbers in the order in which the tiles read them."""
    taps, group = (1, *filters.shape[1:])[-3:], len(filters) // len(gains)
    covered, each = taps[0] * taps[1], filters_per_tile(group)
    back = filters.reshape(len(filters), covered, -1).swapaxes(1, 2).reshape(-1, covered)
    forth = np.zeros((-(-len(filters) // each), each, covered * taps[2]), np.float32)
    forth.reshape(-1, forth.shape[2])[: len(filters)] = filters.reshape(len(filters), -1)
    padded = np.zeros((len(forth), each // group, 3), np.float32)
    padded.reshape(-1, 3)[: len(gains)] = gains
    arrays = (np.array(a, np.float32, order="C") for a in (forth.swapaxes(1, 2), back, padded))
    return taps, (0,) * group, (0,) * covered, *arrays


def members(count: int, side: int, offset: int) -> Array:
    """Return the cells of each block along one axis. Mirroring fills the outer ones."""
    cells = np.arange(-(offset % side), count + -(count + offset) % side) % (2 * count)
    return np.minimum(cells, 2 * count - 1 - cells).reshape(-1, side)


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
    bank = *arranged(filters, gains), margins
    # Threads take bands of rows, never two that touch at the same time.
    # A field of view makes them uneven, so a large image is cut into many.
    count = max(2 * threads_for(64 * image.size), image.size // _BAND)
    bands = spans(image.shape[1], min(count, image.shape[1] // (2 * filters.shape[-2])))
    for parity in (0, 1):
        parallel(lambda band: _band(image, band, bank, out), bands[parity::2])


def _add_coarse_scale(
    image: Array, filters: Array, gains: Array, side: int, offset: int, margins: Array, out: Array
) -> None:
    sides = side if filters.ndim == 4 else 1, side, side
    planes, *rest = (members(n, each, offset) for n, each in zip(image.shape, sides))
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
