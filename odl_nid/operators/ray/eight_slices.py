"""Filtered back projection of eight level slices at once, by the Fourier slice theorem.

All slices share the gridding's weights, so a SIMD vector holds one cell of each. Two real slices
pass for one complex one, whose grid holds the whole spectrum and not half of it.
"""

from typing import Any

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from odl_nid._base.fft import aligned, plan_for, transform
from odl_nid._base.jit import kernel
from odl_nid._base.scratch import scratch_zeros
from odl_nid._base.simd import LANES, Emitter, add_lanes, emit, scale_lanes
from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array
from odl_nid.operators.ray.fourier import FourierProjector
from odl_nid.operators.ray.gridding import MARGIN, TAPS, UNIT, entry_of, weight_table, weights_at

# So many views' spectra, and the cells under so many of their frequencies, stay in the cache.
_VIEWS, _FREQUENCIES = 6, 32
_COLUMNS = 4  # Those that are transformed together.
_ONE = np.float32(1)


@intrinsic
def _scatter(
    _: Any, grid: Any, table: Any, place: Any, shares: Any, values: Any, factor: Any
) -> Any:
    """Add a frequency of a view's spectrum, and its negative, to the cells about them."""

    def body(
        e: Emitter, grid: Any, table: Any, place: Any, shares: Any, values: Any, factor: Any
    ) -> None:
        middle, offset, pitch, *entries, own, other = cgutils.unpack_tuple(e.builder, place)
        down, along = (
            weights_at(e, table, entry, e.extract_value(shares, k))
            for k, entry in enumerate(entries)
        )
        real, imaginary = (e.splat(e.extract_value(factor, k)) for k in (0, 1))
        for way, at in ((1, own), (-1, other)):
            value = e.read(values, at)
            swapped = e.shuffle(value, value, [k ^ 1 for k in range(LANES)])
            turned = e.fmul(imaginary, value.type([way, -way] * (LANES // 2)))
            value = e.muladd(swapped, turned, e.fmul(value, real))
            spread = [e.fmul(value, e.shuffle(along, along, [2 * k] * LANES)) for k in range(TAPS)]
            for row in range(TAPS):
                # The transform that follows is not the inverse, so each goes to the other side.
                away = e.add(offset, e.mul(pitch, pitch.type(row)))
                line = e.at(grid, e.sub(middle, e.mul(away, pitch.type(way))))
                weight = e.shuffle(down, down, [2 * row] * LANES)
                for k, each in enumerate(spread):
                    cell = e.at(line, -way * k * LANES)
                    e.write(e.muladd(each, weight, e.read(cell)), cell)

    return emit(body, grid, table, place, shares, values, factor)


@kernel
def _filtered_spectrum(
    data: Array, view: int, first: int, ramp: tuple, plan: tuple, room: Array, out: Array
) -> None:
    """Set ``out`` to the spectrum of one view's lines, from slice ``first`` on, after the ramp."""
    weights, response, tail, ramp_plan = ramp
    (_, bins, slices), size = data.shape, len(response)
    line, spare, start = (
        room[: len(room) // 2],
        room[len(room) // 2 :],
        view * bins * slices + first,
    )
    end = start + (bins - 1) * slices
    for i in range(bins):
        scale_lanes(line, i * LANES, data, start + i * slices, weights[view, i])
    line[bins * LANES : size * LANES] = 0
    line, spare = transform(line, spare, ramp_plan, LANES)
    for i in range(size):
        scale_lanes(line, i * LANES, line, i * LANES, response[i])
    line, spare = transform(line, spare, ramp_plan, LANES)
    for i in range(bins):
        scale_lanes(spare, i * LANES, line, (size - i if i else 0) * LANES, _ONE)
        add_lanes(spare, i * LANES, data, start, weights[view, 0] * tail[bins - 1 - i])
        add_lanes(spare, i * LANES, data, end, weights[view, bins - 1] * tail[i])
    spare[bins * LANES : len(out)] = 0
    line, spare = transform(spare, line, plan, LANES)
    for i in range(0, len(out), LANES):
        scale_lanes(out, i, line, i, _ONE)


@kernel
def _write_views(
    data: Array, first: int, ramp: tuple, plan: tuple, rays: tuple, table: Array, grid: Array
) -> None:
    lines, counts, factors = rays
    period, pitch, before = plan[0].prod(), grid.shape[1] * LANES, TAPS // 2 - 1
    middle = len(grid) // 2 * pitch + grid.shape[1] // 2 * LANES
    room = aligned(2 * LANES * max(period, len(ramp[1])))
    spectra = aligned(_VIEWS * period * LANES).reshape(_VIEWS, -1)
    for start in range(0, len(data), _VIEWS):
        stop = min(start + _VIEWS, len(data))
        for view in range(start, stop):
            _filtered_spectrum(data, view, first, ramp, plan, room, spectra[view - start])
        for lowest in range(0, counts[start:stop].max(), _FREQUENCIES):
            for view in range(start, stop):
                down, along = lines[view, 0] * lines[view, 2], lines[view, 1] * lines[view, 2]
                held = (view - start) * period
                for m in range(lowest, min(lowest + _FREQUENCIES, counts[view])):
                    row, column, own = m * down, m * along, m if m < period else m % period
                    offset = (row // UNIT - before) * pitch + (column // UNIT - before) * LANES
                    (a, share_a), (b, share_b) = entry_of(row, table), entry_of(column, table)
                    other = period - own if own else 0
                    place = (
                        middle,
                        offset,
                        pitch,
                        a,
                        b,
                        (held + own) * LANES,
                        (held + other) * LANES,
                    )
                    factor = factors[view, m].real, factors[view, m].imag
                    _scatter(grid, table, place, (share_a, share_b), spectra, factor)


@kernel
def _transform_rows(grid: Array, plan: tuple, gains: Array) -> None:
    """Fold the rows' ends in, and leave the image's columns at the start of each inner row."""
    rows, columns = len(grid) - 2 * MARGIN, grid.shape[1] - 2 * MARGIN
    line, spare = aligned(columns * LANES), aligned(columns * LANES)
    for number in range(MARGIN, rows + MARGIN):
        row = grid[number]
        for k in range(columns):
            scale_lanes(line, k * LANES, row, (MARGIN + k) * LANES, _ONE)
        for k in range(MARGIN):
            add_lanes(line, (columns - MARGIN + k) * LANES, row, k * LANES, _ONE)
            add_lanes(line, k * LANES, row, (columns + MARGIN + k) * LANES, _ONE)
        line, spare = transform(line, spare, plan, LANES)
        for y in range(len(gains)):
            at = y - len(gains) // 2
            scale_lanes(row, y * LANES, line, (at + columns * (at < 0)) * LANES, gains[y])


@kernel
def _transform_columns(grid: Array, plan: tuple, gains: Array, first: int, out: Array) -> None:
    (count, columns, slices), rows, run = out.shape, len(grid) - 2 * MARGIN, _COLUMNS * LANES
    lines, spare = aligned(rows * run), aligned(rows * run)
    for y in range(0, columns, _COLUMNS):
        for row in range(rows):
            at = ((row + MARGIN) * grid.shape[1] + y) * LANES
            for k in range(0, run, LANES):
                scale_lanes(lines, row * run + k, grid, at + k, _ONE)
        lines, spare = transform(lines, spare, plan, run)
        for x in range(count):
            at = (x - count // 2 + rows * (x < count // 2)) * run
            for k in range(min(_COLUMNS, columns - y)):
                to = (x * columns + y + k) * slices + first
                scale_lanes(out, to, lines, at + k * LANES, gains[x])


def filtered_stack(
    projector: FourierProjector, data: Array, weights: Array, response: Array, tail: Array
) -> Array:
    """Return what the projector's transpose makes of (views, bins, slices) after a ramp filter.

    The rays get their ``weights``. The filter has the whole spectrum ``response``, and each end of
    a line adds the curve ``tail``. It takes at least eight slices, in float32.
    """
    data, count = np.require(data, requirements=["C", "W"]), data.shape[2]
    out = np.empty((*projector.plane, count), np.float32)
    weights = np.array(weights, np.float32, order="C")
    ramp = weights, response / len(response), tail, plan_for(len(response))
    rays, table = (projector.lines, projector.counts, projector.factors), weight_table(out.dtype)
    across = projector.gains[1].copy()
    across[1 - len(across) // 2 % 2 :: 2] *= -1  # The origin lies in the middle column too.

    def fill(first: int) -> None:
        shape = *(size + 2 * MARGIN for size in projector.sizes), LANES
        with scratch_zeros(shape, np.float32) as grid:
            _write_views(data, first, ramp, plan_for(projector.period), rays, table, grid)
            grid[-2 * MARGIN : -MARGIN] += grid[:MARGIN]
            grid[MARGIN : 2 * MARGIN] += grid[-MARGIN:]
            _transform_rows(grid, plan_for(projector.sizes[1]), across)
            _transform_columns(grid, plan_for(projector.sizes[0]), projector.gains[0], first, out)

    # The last eight may overlap those before them, and give the same values there.
    parallel(fill, [min(first, count - LANES) for first in range(0, count, LANES)])
    return out
