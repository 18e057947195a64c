"""Projection of one image, with its eight mirrored views riding the SIMD lanes.

Half rays that a symmetry of the grid maps onto each other are traced once. A scan with evenly
spaced angles has eight of each; a scan without symmetry fills one lane and runs the same code.
"""

from typing import Any

import numpy as np

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.simd import LANES
from odl_nid._base.threads import get_num_threads, parallel, spans
from odl_nid._base.transpose import transposed, turn_block
from odl_nid._base.validate import Array
from odl_nid.operators.ray.band import MARGIN, ROWS, cross_band, new_band
from odl_nid.operators.ray.halves import Halves, merge_rays


@kernel
def view_row(view: int, row: int, rows: int) -> int:
    """Return the row of a plane that ``view`` shows at ``row``, or −1 beyond its upper half."""
    if view & 2:
        return rows - 1 - row if row < rows // 2 else -1
    return row if row < (rows + 1) // 2 else -1


@kernel
def _project(planes: tuple[Array, Array], rays: Array, sums: Array) -> None:
    views, columns = (borrowed(planes[0]), borrowed(planes[1])), max(planes[0].shape)
    band = new_band(columns, sums)
    lines = np.zeros((LANES, columns + LANES), sums.dtype)
    sums[:] = 0
    for top in range(0, (columns + 1) // 2, ROWS):
        for k in range(ROWS):
            for view in range(0, LANES, 2):
                plane = views[view // 4]
                row, count = view_row(view, top + k, len(plane)), plane.shape[1]
                if row < 0:
                    lines[view : view + 2] = 0
                    continue
                source, straight, mirrored = plane[row], lines[view], lines[view + 1]
                for j in range(count):
                    straight[j] = source[j]
                for j in range(count):
                    mirrored[j] = source[np.uint64(count - 1 - j)]
            for j in range(0, columns, LANES):
                turn_block(
                    lines, j, lines.shape[1], band, (k * band.shape[1] + MARGIN + j) * LANES, LANES
                )
        cross_band(band, top, columns, rays, sums, False)


@kernel
def _back_project(planes: tuple[Array, Array], top: int, rays: Array, sums: Array) -> None:
    """Write the rows of both planes that the band at ``top`` shows. No other band shows them."""
    views, columns = (borrowed(planes[0]), borrowed(planes[1])), max(planes[0].shape)
    band = new_band(columns, sums)
    lines = np.empty((LANES, columns + LANES), sums.dtype)
    cross_band(band, top, columns, rays, sums, True)
    for k in range(ROWS):
        for j in range(0, columns, LANES):
            turn_block(
                band, (k * band.shape[1] + MARGIN + j) * LANES, LANES, lines, j, lines.shape[1]
            )
        for view in range(0, LANES, 2):
            plane = views[view // 4]
            row, count = view_row(view, top + k, len(plane)), plane.shape[1]
            if row >= 0:
                target, straight, mirrored = plane[row], lines[view], lines[view + 1]
                for j in range(count):
                    target[j] = straight[j] + mirrored[np.uint64(count - 1 - j)]


@kernel
def _collect(sums: Array, slots: Array, lengths: Array, out: Array) -> None:
    for sample in range(len(slots)):
        total = 0.0
        for k in range(slots.shape[1]):
            total += lengths[sample, k] * sums[slots[sample, k]]
        out[sample] = total


@kernel
def _distribute(data: Array, slots: Array, lengths: Array, sums: Array) -> None:
    for sample in range(len(slots)):
        for k in range(slots.shape[1]):
            sums[slots[sample, k]] += lengths[sample, k] * data[sample]


class PlanarProjector:
    """The matrix of intersection lengths for an image, and its transpose.

    ``samples`` is the sinogram's shape. Each sample is the sum of equally many consecutive halves.
    """

    def __init__(
        self, halves: Halves, shape: tuple[int, ...], samples: tuple[int, ...], dtype: Any
    ) -> None:
        self.shape, self.samples = shape, samples
        self.rays, places, _ = merge_rays(halves.rays)
        slots = (places * LANES + halves.views).reshape(int(np.prod(samples)), -1)
        self.slots = slots.astype(np.uint32 if slots.max() < 2**32 else np.uint64)
        self.lengths = halves.lengths.astype(dtype).reshape(slots.shape)

    def forward(self, image: Array) -> Array:
        planes = image, transposed(image)
        sums = np.empty((len(self.rays), LANES), image.dtype)
        parts = [slice(*span) for span in spans(len(sums), get_num_threads())]
        parallel(lambda part: _project(planes, self.rays[part], sums[part]), parts)
        out = np.empty(self.samples, image.dtype)
        _collect(sums.reshape(-1), self.slots, self.lengths, out.reshape(-1))
        return out

    def transpose(self, data: Array) -> Array:
        sums = np.zeros((len(self.rays), LANES), data.dtype)
        _distribute(data.reshape(-1), self.slots, self.lengths, sums.reshape(-1))
        planes = np.empty(self.shape, data.dtype), np.empty(self.shape[::-1], data.dtype)
        tops = range(0, (max(self.shape) + 1) // 2, ROWS)[::-1]
        parallel(lambda top: _back_project(planes, top, self.rays, sums), tops)
        return np.add(planes[0], transposed(planes[1]), out=planes[0])
