"""Projection of slices that share one 2-D geometry, with eight slices riding the SIMD lanes."""

import math
from typing import Any

import numpy as np
from numba.extending import intrinsic

from odl_nid._base.jit import kernel
from odl_nid._base.scratch import scratch_zeros
from odl_nid._base.simd import LANES, Emitter, emit
from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array
from odl_nid.operators.ray.band import MARGIN, ROWS, cross_band, new_band
from odl_nid.operators.ray.halves import Halves, merge_rays
from odl_nid.operators.ray.planar import PlanarProjector, view_row
from odl_nid.operators.ray.rows import mix_last_axis, rows_from_slices


@intrinsic
def _add(_: Any, source: Any, at: Any, factor: Any, target: Any, to: Any) -> Any:
    """Add a multiple of eight values to eight others."""

    def body(e: Emitter, source: Any, at: Any, factor: Any, target: Any, to: Any) -> None:
        e.add_to(e.fmul(e.read(source, at), e.splat(factor)), target, to)

    return emit(body, source, at, factor, target, to)


@kernel
def _cross_block(
    block: Array, group: int, rays: Array, firsts: Array, sums: Array, back: bool
) -> None:
    """Project a block (x, y, LANES) in four views. ``firsts`` divides ``rays`` by view."""
    one = block.dtype.type(1)
    nx, ny = block.shape[:2]
    for view in range(4 * group, 4 * group + 4):
        rows, columns, down, right = (ny, nx, 1, ny) if view & 4 else (nx, ny, ny, 1)
        part = slice(firsts[view], firsts[view + 1])
        band = new_band(columns, block)
        cleared = band.reshape(-1)
        for top in range(0, (rows + 1) // 2, ROWS):
            cleared[:] = 0
            if back:
                cross_band(band, top, columns, rays[part], sums[part], True)
            for k in range(ROWS):
                row = view_row(view, top + k, rows)
                for j in range(columns if row >= 0 else 0):
                    cell = (row * down + (columns - 1 - j if view & 1 else j) * right) * LANES
                    place = (k * band.shape[1] + MARGIN + j) * LANES
                    if back:
                        _add(band, place, one, block, cell)
                    else:
                        _add(block, cell, one, band, place)
            if not back:
                cross_band(band, top, columns, rays[part], sums[part], False)


@kernel
def _exchange(data: Array, places: Array, lengths: Array, sums: Array, back: bool) -> None:
    """Add the half rays' sums to their samples, or with ``back`` the transpose."""
    for sample in range(len(places)):
        for k in range(places.shape[1]):
            if back:
                _add(data, sample * LANES, lengths[sample, k], sums, places[sample, k] * LANES)
            else:
                _add(sums, places[sample, k] * LANES, lengths[sample, k], data, sample * LANES)


@kernel
def _copy_columns(source: Array, first: int, target: Array, start: int, count: int) -> None:
    for k in range(len(source)):
        for lane in range(count):
            target[k, np.uint64(start + lane)] = source[k, np.uint64(first + lane)]


class StackProjector:
    """The matrix of intersection lengths for a volume (x, y, z) whose rays are level."""

    def __init__(
        self,
        halves: Halves,
        heights: Array,
        shape: tuple[int, ...],
        samples: tuple[int, ...],
        dtype: Any,
    ) -> None:
        self.plane, self.samples = shape[:2], samples[:2]
        self.mix = rows_from_slices(heights, shape[2], dtype)
        self.planar = PlanarProjector(halves, self.plane, self.samples, dtype)
        self.rays, places, origins = merge_rays(halves.rays, halves.views)
        self.places = places.reshape(self.planar.slots.shape)
        self.firsts = np.searchsorted(halves.views[origins], np.arange(9))

    def forward(self, volume: Array) -> Array:
        data = self._each_slice(volume, self.samples, back=False)
        return data if self.mix is None else mix_last_axis(self.mix, data)

    def transpose(self, data: Array) -> Array:
        data = data if self.mix is None else mix_last_axis(self.mix.T, data)
        return self._each_slice(data, self.plane, back=True)

    def _each_slice(self, source: Array, shape: tuple[int, ...], back: bool) -> Array:
        slices = source.shape[2]
        out = np.empty((*shape, slices), source.dtype)
        # A few left-over slices would leave lanes empty, which their symmetries fill better.
        spare = slices % LANES
        if spare * len(self.planar.rays) > 1.1 * len(self.rays):
            spare = 0
        single = self.planar.transpose if back else self.planar.forward
        for k in range(slices - spare, slices):
            out[..., k] = single(np.ascontiguousarray(source[..., k]))

        # Two threads share a block, so a back projection gives each an image of its own.
        ends = np.cumsum([len(self.places), len(self.rays), (1 + back) * math.prod(self.plane)])

        def block(first: int) -> None:
            count = min(LANES, slices - first)
            with scratch_zeros((ends[-1], LANES), source.dtype) as room:
                data, sums, images = np.split(room, ends[:2])
                images = images.reshape(-1, *self.plane, LANES)
                given, wanted = (data, images[0]) if back else (images[0], data)
                _copy_columns(source.reshape(-1, slices), first, given.reshape(-1, LANES), 0, count)
                self._project_block(images, data, sums, back)
                _copy_columns(wanted.reshape(-1, LANES), 0, out.reshape(-1, slices), first, count)

        parallel(block, range(0, slices - spare, LANES))
        return out

    def _project_block(self, images: Array, data: Array, sums: Array, back: bool) -> None:
        """Add the first image's projection to ``data``, or with ``back`` the transpose."""
        if back:
            _exchange(data, self.places, self.planar.lengths, sums, True)
        parallel(lambda k: _cross_block(images[-k], k, self.rays, self.firsts, sums, back), (0, 1))
        if back:
            images[0] += images[1]
        else:
            _exchange(data, self.places, self.planar.lengths, sums, False)
