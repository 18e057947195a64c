"""Parallel projection by the Fourier slice theorem, with an exact transpose.

A view's spectrum is the image's spectrum along a line through the origin. The cells are squares, as
for intersection lengths, but their spectrum is cut off at the grid's own highest frequency. Both
FFTs are real, which halves the work of a general non-uniform FFT.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from odl_nid._base.jit import kernel
from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.transpose import first_axis_last, last_axis_first
from odl_nid._base.validate import Array
from odl_nid.operators.ray.beam import Beam
from odl_nid.operators.ray.gridding import (
    MARGIN,
    OVERSAMPLING,
    TAPS,
    UNIT,
    read_lines,
    weight_table,
    window_spectrum,
    write_lines,
)
from odl_nid.operators.ray.rows import mix_last_axis, rows_from_slices

_GUARD = 8  # Cells by which the ringing of a cut-off spectrum reaches beyond the grid's shadow.
_BLOCK = 1 << 17  # Values that are transformed at once, so that they stay in the cache.

Preparation = Callable[[Array, slice], Array]


def _unchanged(lines: Array, views: slice) -> Array:
    return lines


def _even_fast_size(least: float) -> int:
    return 2 * fft.next_fast_len(math.ceil(least / 2), real=True)


@kernel
def _fill_factors(
    steps: Array, phases: Array, scales: Array, response: Array, counts: Array, out: Array
) -> None:
    """Fill in each frequency's shift, the spectrum of a square cell, and the bin's ``response``."""
    for view in range(len(out)):
        a, b = np.pi * max(abs(steps[view, 0]), 1e-12), np.pi * max(abs(steps[view, 1]), 1e-12)
        turns = np.exp(1j * a), np.exp(1j * b), np.exp(2j * np.pi * phases[view])
        first = second = shift = 1 + 0j
        out[view, 0] = scales[view] / 2  # Every other frequency also stands for its negative.
        for m in range(1, counts[view]):
            first, second, shift = first * turns[0], second * turns[1], shift * turns[2]
            cell = first.imag * second.imag / (m * m * a * b)
            out[view, m] = shift * (scales[view] * cell * response[m])


class FourierProjector:
    """A parallel beam with even bins, through an image or through level slices (x, y, z)."""

    def __init__(self, beam: Beam, shape: tuple[int, ...], sides: Array, dtype: Any) -> None:
        self.plane, self.dtype = shape[:2], np.dtype(dtype)
        self.complex = np.result_type(dtype, np.complex64)
        heights = beam.heights() if len(shape) == 3 else None
        self.mix = None if heights is None else rows_from_slices(heights, shape[2], dtype)
        self.sizes = [_even_fast_size(max(OVERSAMPLING * n, 4 * MARGIN)) for n in self.plane]
        self.gains = [
            (1 / window_spectrum(n, size)).astype(dtype) for n, size in zip(self.plane, self.sizes)
        ]
        # Alternating signs move the spectrum's origin to the middle row.
        self.gains[0][1 - self.plane[0] // 2 % 2 :: 2] *= -1
        self._lay_lines(beam, sides[:2])

    def _lay_lines(self, beam: Beam, sides: Array) -> None:
        places, frames = beam.coordinates[0], beam.frames[:, :, :2, :2]
        self.samples = len(frames), len(places)
        width, first = beam.bin_width(), places[0].mean()
        ways, origins = frames[:, 1, 0], frames[:, 0, 0] + first * frames[:, 0, 1]
        # A point X lands on the bin normals·(X − origins).
        normals = ways[:, ::-1] * [1, -1]
        normals /= width * np.sum(normals * frames[:, 0, 1], axis=1, keepdims=True)
        middles = np.sum(normals * (np.divide(self.plane, 2) - origins), axis=1)
        reach = np.sum(np.abs(normals) * (np.divide(self.plane, 2) + _GUARD), axis=1)
        # The detector repeats with this period, and no repeat of the shadow may fall on it.
        clear = max(np.max(middles + reach), len(places) - np.min(middles - reach), len(places))
        self.period = _even_fast_size(clear)
        steps = normals / self.period
        signs = np.where(steps[:, 1:] < 0, -1.0, 1.0)
        self.lines = np.rint(np.hstack([signs * steps * self.sizes * UNIT, signs])).astype(np.int64)
        self.counts = (0.5 / np.abs(steps).max(axis=1) + 1 - 1e-6).astype(np.int64)
        frequencies = np.arange(self.counts.max()) / self.period
        response = np.cos(2 * np.pi * np.outer(frequencies, (places[0] - first) / width)).mean(1)
        phases = np.sum(steps * (origins - np.floor_divide(self.plane, 2) - 0.5), axis=1)
        scales = np.hypot(*(ways * sides).T) * np.hypot(*steps.T) / np.hypot(*ways.T)
        self.factors = np.zeros((len(frames), len(frequencies)), self.complex)

        def fill(part: slice) -> None:
            each = steps[part], phases[part], scales[part]
            _fill_factors(*each, response, self.counts[part], self.factors[part])

        self._in_blocks(fill, len(frames), len(frequencies), threads_for(self.factors.size))

    def forward(self, image: Array) -> Array:
        data = self._each_slice(self._project, image, self.samples)
        return data if self.mix is None else mix_last_axis(self.mix, data)

    def transpose(self, data: Array, prepare: Preparation = _unchanged) -> Array:
        """``prepare`` filters a few views of a slice on their way in, while they are cached."""
        data = data if self.mix is None else mix_last_axis(self.mix.T, data)
        return self._each_slice(partial(self._back_project, prepare), data, self.plane)

    def _each_slice(self, apply: Any, source: Array, shape: tuple[int, ...]) -> Array:
        threads = threads_for(4 * (math.prod(self.plane) + math.prod(self.samples)))
        if source.ndim == 2:
            apply(source, out := np.empty(shape, self.dtype), threads)
            return out
        slices, out = last_axis_first(source), np.empty((source.shape[2], *shape), self.dtype)
        each = max(threads // len(slices), 1)
        parallel(lambda k: apply(slices[k], out[k], each), range(len(slices)))
        slices = out[:0]  # Frees them.
        return first_axis_last(out)

    def _in_blocks(self, task: Any, count: int, length: int, threads: int) -> None:
        def run(span: tuple[int, int]) -> None:
            for start, stop in spans(span[1] - span[0], -(-(span[1] - span[0]) * length // _BLOCK)):
                task(slice(span[0] + start, span[0] + stop))

        parallel(run, spans(count, threads))

    def _new_grid(self) -> tuple[Array, Array, Array]:
        """Return a zero grid, its part without margins, and the rows that hold the image."""
        rows, columns = self.sizes[0], self.sizes[1] // 2 + 1
        grid = np.zeros((rows + 2 * MARGIN, columns + 2 * MARGIN), self.complex)
        held = (np.arange(self.plane[0]) - self.plane[0] // 2) % rows
        return grid, grid[MARGIN:-MARGIN, MARGIN:-MARGIN], held

    def _project(self, image: Array, out: Array, threads: int) -> None:
        grid, inner, held = self._new_grid()
        size, half = self.sizes[1], self.plane[1] // 2

        def transform_rows(part: slice) -> None:
            scaled = image[part] * self.gains[1]
            scaled *= self.gains[0][part, None]
            lines = np.zeros((len(scaled), size), self.dtype)
            lines[:, : self.plane[1] - half], lines[:, size - half :] = np.hsplit(scaled, [half])[
                ::-1
            ]
            inner[held[part]] = fft.rfft(lines)

        def read_views(part: slice) -> None:
            spectra = np.empty((part.stop - part.start, self.period // 2 + 1), self.complex)
            lines = self.lines[part], self.counts[part], self.factors[part].view(self.dtype)
            read_lines(
                grid.view(self.dtype), weight_table(self.dtype), *lines, spectra.view(self.dtype)
            )
            spectra[:, [0, -1]] *= 2  # irfft counts its two ends only once.
            out[part] = fft.irfft(spectra, norm="forward")[:, : self.samples[1]]

        self._in_blocks(transform_rows, len(image), size, threads)
        _in_place(fft.fft, inner, "backward", threads)
        _fill_margins(grid)
        self._in_blocks(read_views, len(out), self.period, threads)

    def _back_project(self, prepare: Preparation, data: Array, out: Array, threads: int) -> None:
        grid, inner, held = self._new_grid()
        size, half = self.sizes[1], self.plane[1] // 2

        def transform_rows(part: slice) -> None:
            spectra = inner[held[part]]
            spectra[:, [0, -1]] *= 2
            lines = fft.irfft(spectra, norm="forward")
            out[part, :half], out[part, half:] = (
                lines[:, size - half :],
                lines[:, : self.plane[1] - half],
            )
            out[part] *= self.gains[1]
            out[part] *= self.gains[0][part, None]

        self._write_views(grid, self._spectra(prepare, data, threads), threads)
        _fold_margins(grid)
        _in_place(fft.ifft, inner, "forward", threads)
        self._in_blocks(transform_rows, len(out), size, threads)

    def _spectra(self, prepare: Preparation, data: Array, threads: int) -> Array:
        spectra = np.empty((len(data), self.period // 2 + 1), self.complex)

        def transform(part: slice) -> None:
            spectra[part] = fft.rfft(prepare(data[part], part), self.period)

        self._in_blocks(transform, len(data), self.period, threads)
        return spectra

    def _write_views(self, grid: Array, spectra: Array, threads: int) -> None:
        """Threads take square rings about the origin, never two that touch at the same time."""
        rates = np.abs(self.lines[:, :2]).max(axis=1) / UNIT
        extent = float(np.max(rates * self.counts))
        rings = min(2 * threads, int(extent / (2 * TAPS))) if threads > 1 else 1
        edges = np.outer(np.linspace(0, extent, max(rings, 1) + 1), 1 / rates)
        edges = np.minimum(np.ceil(edges).astype(np.int64), self.counts)
        edges[-1] = self.counts
        fixed = grid.view(self.dtype), weight_table(self.dtype), self.lines
        values = self.factors.view(self.dtype), spectra.view(self.dtype)
        for parity in (0, 1):
            parallel(
                lambda k: write_lines(*fixed, edges[k], edges[k + 1], *values),
                range(parity, len(edges) - 1, 2),
            )


def _in_place(transform: Any, values: Array, norm: str, threads: int) -> None:
    result = transform(values, axis=0, norm=norm, overwrite_x=True, workers=threads)
    if not np.may_share_memory(result, values):
        values[...] = result


def _fill_margins(grid: Array) -> None:
    """The spectrum repeats, and at −k it is the conjugate of that at k."""
    m = MARGIN
    grid[:m], grid[-m:] = grid[-2 * m : -m], grid[m : 2 * m]
    grid[1:, :m] = grid[:0:-1, 2 * m : m : -1].conj()
    grid[1:, -m:] = grid[:0:-1, -m - 2 : -2 * m - 2 : -1].conj()


def _fold_margins(grid: Array) -> None:
    """The transpose of `_fill_margins`."""
    m = MARGIN
    grid[:0:-1, 2 * m : m : -1] += grid[1:, :m].conj()
    grid[:0:-1, -m - 2 : -2 * m - 2 : -1] += grid[1:, -m:].conj()
    grid[-2 * m : -m] += grid[:m]
    grid[m : 2 * m] += grid[-m:]
