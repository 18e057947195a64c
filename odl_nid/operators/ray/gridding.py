"""The inner loops of the Fourier projector: reading a spectrum along lines through its origin.

A grid holds half a spectrum, with MARGIN further cells on every side, as interleaved real and
imaginary parts. A line is (row step, column step ≥ 0, sign), with steps in units of 1/UNIT of a
cell. A sign of −1 says that the line runs through the other half, and so is conjugated.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from numba.extending import intrinsic

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.simd import Emitter, emit
from odl_nid._base.validate import Array

# Six taps on a grid 4/3 as fine as needed interpolate to about 1e-4.
TAPS = 6
MARGIN = 4
OVERSAMPLING = 4 / 3
_STEEPNESS = 0.976 * np.pi * TAPS * (1 - 0.5 / OVERSAMPLING)
UNIT = 1 << 40
_STEPS = 128  # Rows of the table of weights, per cell.
_PER_STEP = UNIT // _STEPS


def _window(offsets: Array) -> Array:
    """The "exponential of a semicircle" of Barnett, Magland and af Klinteberg."""
    return np.exp(_STEEPNESS * (np.sqrt(np.maximum(1 - (2 * offsets / TAPS) ** 2, 0)) - 1))


@cache
def weight_table(dtype: Any) -> Array:
    """Return the taps' weights by the place within a cell, each twice, and then their slopes."""
    places = np.arange(_STEPS + 1)[:, None] / _STEPS
    weights = _window(np.arange(TAPS) - (TAPS // 2 - 1) - places).repeat(2, axis=1)
    return np.hstack([weights[:-1], np.diff(weights, axis=0)]).astype(dtype)


@lru_cache(16)
def window_spectrum(count: int, size: int) -> Array:
    """Return the factors by which interpolating on a grid of ``size`` scales ``count`` cells."""
    frequencies = (np.arange(count) - count // 2) / size
    nodes, weights = np.polynomial.legendre.leggauss(40)
    offsets = nodes * TAPS / 2
    waves = np.cos(2 * np.pi * frequencies[:, None] * offsets)
    return np.sum(waves * (_window(offsets) * weights * TAPS / 2), axis=1)


def weights_at(e: Emitter, table: Any, entry: Any, share: Any) -> Any:
    """Return the taps' weights, each twice, at a place that `entry_of` has found."""
    slopes = e.read(e.at(table, entry), 2 * TAPS, 2 * TAPS)
    return e.muladd(slopes, e.splat(share, 2 * TAPS), e.read(table, entry, 2 * TAPS))


def _taps(e: Emitter, grid: Any, table: Any, place: Any, shares: Any) -> tuple[Any, list[Any]]:
    """Return the weights along a row, and each row's address with its weight."""
    width = 2 * TAPS
    at, pitch, *entries = (e.extract_value(place, k) for k in range(4))
    down, along = (
        weights_at(e, table, entry, e.extract_value(shares, k)) for k, entry in enumerate(entries)
    )
    return along, [
        (e.at(grid, e.add(at, e.mul(pitch, pitch.type(k)))), e.shuffle(down, down, [2 * k] * width))
        for k in range(TAPS)
    ]


@intrinsic
def _gather(_: Any, grid: Any, table: Any, place: Any, shares: Any, out: Any, to: Any) -> Any:
    def body(e: Emitter, grid: Any, table: Any, place: Any, shares: Any, out: Any, to: Any) -> None:
        along, ((row, weight), *others) = _taps(e, grid, table, place, shares)
        total = e.fmul(e.read(row, 0, 2 * TAPS), weight)
        for row, weight in others:
            total = e.muladd(e.read(row, 0, 2 * TAPS), weight, total)
        total = e.fmul(total, along)
        four, *rest = (e.shuffle(total, total, range(k, k + 4)) for k in range(0, 2 * TAPS, 4))
        for part in rest:
            four = e.fadd(four, part)
        e.write(e.fadd(e.shuffle(four, four, [0, 1]), e.shuffle(four, four, [2, 3])), out, to)

    return emit(body, grid, table, place, shares, out, to)


@intrinsic
def _scatter(_: Any, grid: Any, table: Any, place: Any, shares: Any, values: Any, at: Any) -> Any:
    def body(
        e: Emitter, grid: Any, table: Any, place: Any, shares: Any, values: Any, at: Any
    ) -> None:
        along, rows = _taps(e, grid, table, place, shares)
        pair = e.read(values, at, 2)
        spread = e.fmul(e.shuffle(pair, pair, [0, 1] * TAPS), along)
        for row, weight in rows:
            e.write(e.muladd(spread, weight, e.read(row, 0, 2 * TAPS)), row)

    return emit(body, grid, table, place, shares, values, at)


@kernel
def entry_of(place: int, table: Array) -> tuple[int, Any]:
    """Return where a place's weights lie in the table, and how far it is toward the next ones."""
    real = table.dtype.type
    return place // _PER_STEP % _STEPS * 4 * TAPS, real(place % _PER_STEP) * real(1 / _PER_STEP)


@kernel
def _locate(grid: Array, row: int, column: int) -> tuple[Any, Any]:
    """Return where a frequency's taps and weights lie, and how far between two rows of weights."""
    before, pitch = TAPS // 2 - 1, grid.shape[1]
    at = (row // UNIT + len(grid) // 2 - before) * pitch + (column // UNIT + MARGIN - before) * 2
    down, along = entry_of(row, grid), entry_of(column, grid)
    return (at, pitch, down[0], along[0]), (down[1], along[1])


@kernel
def _multiply(out: Array, first: Array, second: Array, signs: tuple[int, int, int]) -> None:
    """Multiply interleaved complex numbers. ``signs`` conjugates each factor and the product."""
    real = out.dtype.type
    for m in range(len(out) // 2):
        a, b = first[2 * m], real(signs[0]) * first[2 * m + 1]
        c, d = second[2 * m], real(signs[1]) * second[2 * m + 1]
        out[2 * m], out[2 * m + 1] = a * c - b * d, real(signs[2]) * (a * d + b * c)


@kernel
def read_lines(
    grid: Array, table: Array, lines: Array, counts: Array, factors: Array, spectra: Array
) -> None:
    """Fill each view's spectrum. Frequencies beyond the detector's own fold back, as aliases."""
    grid, table, factors, spectra = (
        borrowed(grid),
        borrowed(table),
        borrowed(factors),
        borrowed(spectra),
    )
    found, values = np.empty(factors.shape[1], grid.dtype), np.empty(factors.shape[1], grid.dtype)
    period = spectra.shape[1] - 2
    for view in range(len(lines)):
        down, along, count, spectrum = lines[view, 0], lines[view, 1], counts[view], spectra[view]
        for m in range(count):
            place, shares = _locate(grid, m * down, m * along)
            _gather(grid, table, place, shares, found, 2 * m)
        direct, signs = min(2 * count, len(spectrum)), (lines[view, 2], 1, 1)
        _multiply(spectrum[:direct], found, factors[view], signs)
        spectrum[direct:] = 0
        _multiply(values[direct : 2 * count], found[direct:], factors[view, direct:], signs)
        for m in range(direct // 2, count):
            q = m % period
            spectrum[2 * min(q, period - q)] += values[2 * m]
            spectrum[2 * min(q, period - q) + 1] += values[2 * m + 1] * (
                1 if 2 * q <= period else -1
            )


@kernel
def write_lines(
    grid: Array, table: Array, lines: Array, starts: Array, stops: Array, factors: Array,
    spectra: Array,
) -> None:  # fmt: skip
    """Add the transpose of `read_lines` to the grid, for a part of each line."""
    grid, table, factors, spectra = (
        borrowed(grid),
        borrowed(table),
        borrowed(factors),
        borrowed(spectra),
    )
    found, values = np.empty(factors.shape[1], grid.dtype), np.empty(factors.shape[1], grid.dtype)
    period = spectra.shape[1] - 2
    for view in range(len(lines)):
        down, along, spectrum = lines[view, 0], lines[view, 1], spectra[view]
        start, stop, signs = 2 * starts[view], 2 * stops[view], (1, -1, lines[view, 2])
        direct = max(min(stop, len(spectrum)), start)
        for m in range(direct // 2, stops[view]):
            q = m % period
            found[2 * m] = spectrum[2 * min(q, period - q)]
            found[2 * m + 1] = spectrum[2 * min(q, period - q) + 1] * (1 if 2 * q <= period else -1)
        _multiply(values[start:direct], spectrum[start:], factors[view, start:], signs)
        _multiply(values[direct:stop], found[direct:], factors[view, direct:], signs)
        # Neighbours on a line overlap, and a load that overlaps a recent store would stall.
        for first in range(starts[view], min(starts[view] + 8, stops[view])):
            for m in range(first, stops[view], 8):
                place, shares = _locate(grid, m * down, m * along)
                _scatter(grid, table, place, shares, values, 2 * m)
