"""One scale of a learned step on a batch of patches, and its derivatives for training.

A batch is (planes, rows, columns, patches). The patches lie side by side in each cell, so that even
the rows of a coarse scale fill whole vectors. The tiles are those of `series_step`.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from odl_nid._base.jit import kernel
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.series_step import arranged, members
from odl_nid.functionals._kernels.series_tiles import (
    LANES,
    PRODUCT_TILE,
    WIDTH,
    fluxes,
    products,
    responses,
    spread,
)

_FILTERS, _TAPS = PRODUCT_TILE


class Places(NamedTuple):
    """A batch's block means, mirrored at the borders, as one flat array."""

    #: The cells of each block.
    blocks: Array
    #: Where each row's filters begin, and from there each tap and each line that they cover.
    rows: Array
    taps: Array
    lines: Array
    #: The values in a row, and those that the filters add to it.
    length: int
    rim: int
    #: The length of a row of fluxes, and where `spread` finds each tap's.
    pitch: int
    back: Array


@lru_cache(64)
def places_for(shape: tuple[int, ...], bank: tuple[int, ...], side: int, offset: int) -> Places:
    """``bank`` is the shape of the filters, and ``side`` that of a block."""
    *grid, batch = shape
    widths, sides = (1, *bank[1:])[-3:], (side if len(bank) == 4 else 1, side, side)
    axes = [members(count, each, offset) for count, each in zip(grid, sides)]
    a, b, c = (np.pad(each, [(w // 2,) * 2, (0, 0)], "symmetric") for each, w in zip(axes, widths))
    cells = np.add.outer(np.add.outer(a * grid[1], b) * grid[2], c).transpose(0, 2, 4, 1, 3, 5)
    starts = batch * np.arange(len(a) * len(b) * len(c)).reshape(cells.shape[:3])
    taps = starts[: widths[0], : widths[1], : widths[2]]
    count, rim = len(axes[2]) * batch, (widths[2] - 1) * batch
    pitch = -(-(count + 2 * rim + WIDTH) // 16) * 16
    return Places(
        (batch * cells).reshape(starts.size, -1).astype(np.uint32),
        starts[: len(axes[0]), : len(axes[1]), 0].ravel(),
        np.resize(taps.ravel(), -(-taps.size // _TAPS) * _TAPS),
        taps[..., 0].ravel(),
        count,
        rim,
        pitch,
        np.add.outer(np.arange(bank[0]) * pitch, batch * np.arange(widths[2])[::-1]).ravel(),
    )


@kernel
def _gathered(x: Array, blocks: Array, batch: tuple) -> Array:
    out = np.zeros(len(blocks) * len(batch) + 2 * WIDTH, np.float32)
    share = np.float32(1 / blocks.shape[1])
    for block in range(len(blocks)):
        to = np.uint64(block * len(batch))
        for member in range(blocks.shape[1]):
            at = np.uint64(blocks[block, member])
            for k in range(len(batch)):
                out[to + np.uint64(k)] += share * x[at + np.uint64(k)]
    return out


@kernel
def _scatter(values: Array, blocks: Array, batch: tuple, out: Array) -> None:
    for block in range(len(blocks)):
        at = np.uint64(block * len(batch))
        for member in range(blocks.shape[1]):
            to = np.uint64(blocks[block, member])
            for k in range(len(batch)):
                out[to + np.uint64(k)] += values[at + np.uint64(k)]


@kernel
def _spread_row(flux: Array, row: int, bank: tuple, at: Places, lines: Array, out: Array) -> None:
    covered, back = bank[2], bank[4]
    spread(flux, at.back, back, covered, lines, (at.length + at.rim, len(back), at.pitch))
    for k in range(len(covered)):
        to = np.uint64(row + at.lines[k])
        for i in range(at.length + at.rim):
            out[to + np.uint64(i)] += lines[k, i]


@kernel
def _gradient(x: Array, bank: tuple, at: Places) -> Array:
    _, group, covered, forth, _, gains = bank
    flux = np.zeros((len(forth) * forth.shape[2], at.pitch), np.float32)
    lines, out = np.zeros((len(covered), at.pitch), np.float32), np.zeros_like(x)
    for row in at.rows:
        for cell in range(0, at.length, WIDTH):
            for tile in range(len(forth)):
                to = tile * forth.shape[2] * at.pitch + at.rim + cell
                places = row + cell, forth.shape[1], to, at.pitch
                fluxes(x, at.taps, forth[tile], gains[tile], group, flux, places)
        for k in range(len(flux)):
            for i in range(at.rim):
                flux[k, np.uint64(at.rim + at.length + i)] = 0
        _spread_row(flux, row, bank, at, lines, out)
    return out


@kernel
def _linearise(
    answers: Array, changes: Array, gains: Array, group: tuple, at: Places, by_gains: Array
) -> None:
    """Turn responses into fluxes, and the responses' changes into those of the fluxes."""
    one, rim = np.float32(1), np.uint64(at.rim)
    for g in range(len(by_gains)):
        a, b, c = gains[g, 0], gains[g, 1], gains[g, 2]
        by_a = by_b = by_c = np.float32(0)
        first, second = answers[g * len(group) :], changes[g * len(group) :]
        for cell in range(at.length):
            i, total, along = rim + np.uint64(cell), one, np.float32(0)
            for k in range(len(group)):
                total += first[k, i] * first[k, i]
                along += first[k, i] * second[k, i]
            q = one / total
            share = q * along
            by_a += share
            by_b += q * share
            by_c += q * q * share
            factor = q * (a + q * (b + q * c))
            bend = np.float32(-2) * q * share * (a + q * (b + b + q * (c + c + c)))
            for k in range(len(group)):
                second[k, i] = second[k, i] * factor + first[k, i] * bend
                first[k, i] *= factor
        by_gains[g, 0] += by_a
        by_gains[g, 1] += by_b
        by_gains[g, 2] += by_c
    for k in range(len(answers)):
        for cell in range(max(at.rim, LANES)):
            i = rim + np.uint64(at.length + cell)
            answers[k, i] = changes[k, i] = 0


@kernel
def _backward(x: Array, pull: Array, bank: tuple, at: Places, by_gains: Array) -> tuple:
    _, group, covered, forth, _, gains = bank
    filters, taps = -(-len(forth) * forth.shape[2] // _FILTERS) * _FILTERS, len(at.taps)
    answers = np.zeros((filters, at.pitch), np.float32)
    changes = np.zeros_like(answers)
    lines, out = np.zeros((len(covered), at.pitch), np.float32), np.zeros_like(x)
    sums = np.zeros((filters, taps, LANES), np.float32)
    flux, flux_change = answers[0, at.rim :], changes[0, at.rim :]
    for row in at.rows:
        for cell in range(0, at.length, WIDTH):
            for tile in range(len(forth)):
                to = tile * forth.shape[2] * at.pitch + at.rim + cell
                places = row + cell, forth.shape[1], to, at.pitch
                responses(x, at.taps, forth[tile], group, answers, places)
                responses(pull, at.taps, forth[tile], group, changes, places)
        _linearise(answers, changes, gains.reshape(-1, 3), group, at, by_gains)
        for k in range(0, filters, _FILTERS):
            for tap in range(0, taps, _TAPS):
                products(flux, pull, at.taps, sums, (row, at.length, k, at.pitch, tap, taps))
                products(flux_change, x, at.taps, sums, (row, at.length, k, at.pitch, tap, taps))
        _spread_row(changes, row, bank, at, lines, out)
    return out, sums


class Scale:
    """One scale's filters and gains at the batch ``x``. Its blocks have ``side`` cells a side."""

    def __init__(self, x: Array, filters: Array, gains: Array, side: int, offset: int) -> None:
        self.shapes, self.batch = (filters.shape, gains.shape), (0,) * x.shape[-1]
        self.bank = arranged(filters, gains)
        self.places = places_for(x.shape, filters.shape, side, offset % side)
        self.means = _gathered(x.reshape(-1), self.places.blocks, self.batch)

    def add_gradient(self, out: Array) -> None:
        gradient = _gradient(self.means, self.bank, self.places)
        _scatter(gradient, self.places.blocks, self.batch, out.reshape(-1))

    def backward(self, pull: Array, by_x: Array) -> tuple[Array, Array]:
        """Differentiate ⟨pull, gradient⟩. Add to ``by_x``, and return for the filters and gains."""
        blocks, (filters, gains) = self.places.blocks, self.shapes
        means, by_gains = _gathered(pull.reshape(-1), blocks, self.batch), np.zeros(gains)
        change, sums = _backward(self.means, means, self.bank, self.places, by_gains)
        _scatter(change, blocks, self.batch, by_x.reshape(-1))
        by_filters = sums[: filters[0], : np.prod(filters[1:])] @ np.ones(LANES, np.float32)
        return blocks.shape[1] * by_filters.reshape(filters), blocks.shape[1] * by_gains
