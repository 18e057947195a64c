"""The two halves of a learned step on a few vectors of cells, with their sums in registers.

The lengths of the tuples ``group`` and ``lines`` are known when a kernel is compiled, so each shape
of bank gets a tile of its own.
"""

from typing import Any

from numba.core import cgutils
from numba.extending import intrinsic

from odl_nid._base.simd import Emitter, emit, has_wide_registers

LANES, _SUMS = (16, 24) if has_wide_registers() else (8, 12)
_VECTORS, _FILTERS = 3, 4
#: The cells in a tile of `fluxes`. A tile of `spread` has no more.
WIDTH = _VECTORS * LANES
#: The filters and the taps in a tile of `products`.
PRODUCT_TILE = (4, 3)


def filters_per_tile(group: int) -> int:
    return group * max(_FILTERS // group, 1)


def _vectors_for(lines: int) -> int:
    return min(max(_SUMS // lines, 1), _VECTORS)


def _correlated(
    e: Emitter, cells: Any, offsets: Any, taps: Any, weights: Any, shape: tuple[int, int]
) -> list[list[Any]]:
    """Return Σ_t weights[t, k]·cells[offsets[t]:], as ``shape`` (outputs k, vectors)."""
    outputs, vectors = shape
    zero = e.splat(cells.type.pointee(0.0), LANES)
    totals = [
        [cgutils.alloca_once_value(e.builder, zero) for _ in range(vectors)] for _ in range(outputs)
    ]
    with cgutils.for_range(e.builder, taps) as tap:
        shifted = e.at(cells, e.item(offsets, tap.index))
        values = [e.read(shifted, k * LANES, LANES) for k in range(vectors)]
        row = e.at(weights, e.mul(tap.index, taps.type(outputs)))
        for k, sums in enumerate(totals):
            weight = e.splat(e.item(row, k), LANES)
            for value, total in zip(values, sums):
                e.store(e.muladd(value, weight, e.load(total)), total)
    return [[e.load(total) for total in sums] for sums in totals]


def _write_lines(e: Emitter, lines: list[list[Any]], out: Any, pitch: Any) -> None:
    for k, vectors in enumerate(lines):
        line = e.at(out, e.mul(pitch, pitch.type(k)))
        for place, vector in enumerate(vectors):
            e.write(vector, line, place * LANES)


@intrinsic
def fluxes(
    _: Any, source: Any, offsets: Any, weights: Any, gains: Any, group: Any, out: Any, places: Any
) -> Any:
    """Write one tile's responses, each times the diffusivity of its group."""
    size, outputs = len(group), filters_per_tile(len(group))

    def body(e: Emitter, *arguments: Any) -> None:
        source, offsets, weights, gains, _, out, places = arguments
        at, taps, to, pitch = cgutils.unpack_tuple(e.builder, places)
        lines = _correlated(e, e.at(source, at), offsets, taps, weights, (outputs, _VECTORS))
        one = e.splat(source.type.pointee(1.0), LANES)
        for first in range(0, outputs, size):
            a, b, c = (e.splat(e.item(gains, 3 * first // size + k), LANES) for k in range(3))
            for place in range(_VECTORS):
                total = one
                for line in lines[first : first + size]:
                    total = e.muladd(line[place], line[place], total)
                q = e.fdiv(one, total)
                factor = e.fmul(q, e.muladd(q, e.muladd(q, c, b), a))
                for line in lines[first : first + size]:
                    line[place] = e.fmul(line[place], factor)
        _write_lines(e, lines, e.at(out, to), pitch)

    return emit(body, source, offsets, weights, gains, group, out, places)


@intrinsic
def spread(
    _: Any, source: Any, offsets: Any, weights: Any, lines: Any, out: Any, places: Any
) -> Any:
    """Write what the fluxes of at least ``count`` cells add to each line that a filter covers."""
    shape = len(lines), _vectors_for(len(lines))

    def body(e: Emitter, *arguments: Any) -> None:
        source, offsets, weights, _, out, places = arguments
        count, taps, pitch = cgutils.unpack_tuple(e.builder, places)
        step = count.type(shape[1] * LANES)
        with cgutils.for_range_slice(e.builder, count.type(0), count, step) as (at, _):
            sums = _correlated(e, e.at(source, at), offsets, taps, weights, shape)
            _write_lines(e, sums, e.at(out, at), pitch)

    return emit(body, source, offsets, weights, lines, out, places)


@intrinsic
def responses(
    _: Any, source: Any, offsets: Any, weights: Any, group: Any, out: Any, places: Any
) -> Any:
    """Like `fluxes`, without the diffusivity."""
    shape = filters_per_tile(len(group)), _VECTORS

    def body(e: Emitter, *arguments: Any) -> None:
        source, offsets, weights, _, out, places = arguments
        at, taps, to, pitch = cgutils.unpack_tuple(e.builder, places)
        lines = _correlated(e, e.at(source, at), offsets, taps, weights, shape)
        _write_lines(e, lines, e.at(out, to), pitch)

    return emit(body, source, offsets, weights, group, out, places)


@intrinsic
def products(_: Any, lines: Any, source: Any, offsets: Any, sums: Any, places: Any) -> Any:
    """Add Σ_i lines[k, i]·source[offsets[t] + i] to sums[k, t], with a sum for each lane.

    It takes the ``PRODUCT_TILE`` of k and t that begins at a line and a tap.
    """

    def body(e: Emitter, lines: Any, source: Any, offsets: Any, sums: Any, places: Any) -> None:
        at, count, line, pitch, tap, taps = cgutils.unpack_tuple(e.builder, places)
        whole, rows, columns = count.type, *map(range, PRODUCT_TILE)
        ks, ts = [e.add(line, whole(k)) for k in rows], [e.add(tap, whole(t)) for t in columns]
        firsts = [e.at(lines, e.mul(k, pitch)) for k in ks]
        seconds = [e.at(source, e.add(at, e.item(offsets, t))) for t in ts]
        homes = [e.mul(e.add(e.mul(k, taps), t), whole(LANES)) for k in ks for t in ts]
        totals = [cgutils.alloca_once_value(e.builder, e.read(sums, h, LANES)) for h in homes]
        with cgutils.for_range_slice(e.builder, whole(0), count, whole(LANES)) as (i, _):
            values = [e.read(second, i, LANES) for second in seconds]
            for k, first in enumerate(firsts):
                factor = e.read(first, i, LANES)
                for value, total in zip(values, totals[k * len(values) :]):
                    e.store(e.muladd(value, factor, e.load(total)), total)
        for home, total in zip(homes, totals):
            e.write(e.load(total), sums, home)

    return emit(body, lines, source, offsets, sums, places)
