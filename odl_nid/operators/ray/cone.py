"""The fast cone-beam projector, with an exact transpose."""

import math
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.validate import Array
from odl_nid.operators.ray.beam import Beam
from odl_nid.operators.ray.columns import WIDTH, sweep

_SMEAR = 0.8  # Slices that the steepest ray may climb within a layer.
_THICKEST = 8  # cells
_BLOCK = 1 << 21  # Cells that stay in the cache from view to view.


def _frames(beam: Beam) -> Array:
    """Return each view's source, the way to the detector's origin, and the detector's axes."""
    return np.concatenate(
        [beam.frames[:, :1, 0] - beam.frames[:, 1:, 0], beam.frames[:, 1]], axis=1
    )


def _upright(frames: Array, sides: Array) -> tuple[Array, Array]:
    """Return upright detectors through the same origins, and the map of (1, u, v) onto them."""
    ideal, level = frames.copy(), frames[:, 2] * [1, 1, 0]
    scales = np.linalg.norm(frames[:, 2:] * sides, axis=2)
    ideal[:, 2] = level * (scales[:, 0] / np.linalg.norm(level * sides, axis=1))[:, None]
    ideal[:, 3] = np.outer(np.copysign(scales[:, 1], frames[:, 3, 2]) / sides[2], [0, 0, 1])
    return ideal, np.linalg.solve(ideal[:, 1:].swapaxes(1, 2), frames[:, 1:].swapaxes(1, 2))


def suits(beam: Beam, sides: Array) -> bool:
    """Tell whether the detector turns about z as one piece, with rows that are roughly level."""
    if beam.is_parallel or len(beam.coordinates) != 2:
        return False
    frames, rows = _frames(beam), beam.coordinates[1].ravel()
    axes = frames[:, 2:] * sides
    lean = np.abs(axes[..., 2]) / np.linalg.norm(axes, axis=2)
    if lean[:, 0].max() > 0.5 or lean[:, 1].min() < 0.87:
        return False
    maps = _upright(frames, sides)[1]
    even = np.allclose(rows, np.linspace(rows[0], rows[-1], len(rows)), 0, 1e-6 * np.ptp(rows))
    return bool(even and np.allclose(maps, maps[0], atol=1e-7))


class ConeProjector:
    """A tilted detector is interpolated from an upright one, twice as fine."""

    def __init__(self, beam: Beam, shape: tuple[int, ...], sides: Array, dtype: Any) -> None:
        self.shape, self.sides, self.dtype, self.samples = shape, sides, dtype, beam.shape
        self.frames, (tilt, *_) = _upright(_frames(beam), sides)
        self.u, v = (places.ravel() for places in beam.coordinates)
        pitches = [w.mean() / c.shape[1] for w, c in zip(beam.widths, beam.coordinates)]
        self.rays = [places.shape[1] for places in beam.coordinates]
        self.mix: Any = None
        if not np.allclose(tilt, np.eye(3), atol=1e-9):
            pitches = [each / 2 for each in pitches]
            self.u, v = self._interpolate(tilt, v, pitches)
        self.v, self.traced = np.array([v[0], pitches[1]]), (len(self.frames), len(self.u), len(v))
        ways = self.frames[:, 1, None] + v[[0, -1], None] * self.frames[:, 3, None]
        longest = np.hypot(ways[..., 0], ways[..., 1]).max()
        self.depth = min(
            max(_SMEAR / max(np.abs(ways[..., 2]).max(), 1e-9), 1 / longest), _THICKEST / longest
        )

    def _interpolate(self, tilt: Array, v: Array, pitches: list[float]) -> list[Array]:
        """Make the matrix from the upright detector to the rays.

        Return the former's coordinates.
        """
        depth, *places = tilt @ np.reshape(np.broadcast_arrays(1, self.u[:, None], v), (3, -1))
        places = [each / depth for each in places]
        cells, shares = zip(*(np.divmod((p - p.min()) / d, 1) for p, d in zip(places, pitches)))
        counts = [int(each.max()) + 2 for each in cells]
        rays, size = np.arange(len(depth)), (len(depth), math.prod(counts))
        self.mix = sum(
            sparse.csr_array(
                (
                    (abs(1 - a - shares[0]) * abs(1 - b - shares[1])).astype(self.dtype),
                    (rays, ((cells[0] + a) * counts[1] + cells[1] + b).astype(int)),
                ),
                size,
            )
            for a, b in np.ndindex(2, 2)
        )
        return [p.min() + d * np.arange(n) for p, d, n in zip(places, pitches, counts)]

    def _blocks(self, least: int) -> list[tuple[slice, slice]]:
        count = -(-math.prod(self.shape) // _BLOCK)
        across = max(math.isqrt(count), 1)
        cuts = (
            spans(self.shape[0], least * -(-count // (across * least))),
            spans(self.shape[1], across),
        )
        return [(slice(*x), slice(*y)) for x, y in product(*cuts)]

    def _padded(self, cells: tuple[slice, slice]) -> tuple[Array, Array, Array]:
        """Return a block of zeros, its part that holds the cells, and the frames as seen from
        it.
        """
        (x, y), slices, frames = cells, self.shape[2], self.frames.copy()
        shape = x.stop - x.start + 2, y.stop - y.start + 2, -(-slices // WIDTH) * WIDTH
        room = np.zeros(math.prod(shape) + WIDTH, self.dtype)
        block = room[-room.ctypes.data % 64 // room.itemsize :][: math.prod(shape)].reshape(shape)
        frames[:, 0] -= x.start, y.start, 0
        return block, block[1:-1, 1:-1, :slices], frames

    def _threads(self) -> int:
        return threads_for(math.prod(self.shape) * len(self.frames) // 16)

    def forward(self, volume: Array) -> Array:
        data, fixed = np.zeros(self.traced, self.dtype), (self.u, self.v, self.sides, self.depth)

        def project(cells: tuple[slice, slice]) -> None:
            block, inner, frames = self._padded(cells)
            inner[...] = volume[cells]
            shares = [slice(*span) for span in spans(len(data), self._threads())]
            parallel(lambda views: sweep(block, frames[views], *fixed, data[views], 0), shares)

        for cells in self._blocks(1):
            project(cells)
        if self.mix is not None:
            data = np.ascontiguousarray((self.mix @ data.reshape(len(data), -1).T).T)
        data = data.reshape(*self.samples[:2], self.rays[0], -1, self.rays[1])
        parts = [data[:, :, a, :, b] for a, b in np.ndindex(*self.rays)]
        return parts[0] if len(parts) == 1 else np.asarray(sum(parts) / len(parts))

    def transpose(self, data: Array, mode: int = 1) -> Array:
        """Mode 2 is FDK's back projection instead, as `sweep` describes."""
        for axis, rays in enumerate(self.rays, 1):
            data = data if rays == 1 else (data / rays).repeat(rays, axis)
        if self.mix is not None:
            data = (self.mix.T @ data.reshape(len(data), -1).T).T.reshape(self.traced)
        data, out = np.require(data, self.dtype, ["C", "W"]), np.empty(self.shape, self.dtype)

        def back_project(cells: tuple[slice, slice]) -> None:
            block, inner, frames = self._padded(cells)
            sweep(block, frames, self.u, self.v, self.sides, self.depth, data, mode)
            out[cells] = inner

        parallel(back_project, self._blocks(self._threads()))
        return out
