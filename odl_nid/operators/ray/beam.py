"""An ODL geometry read as plain lines, in the coordinates of a grid's cells."""

import copy
import warnings
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from odl.applications import tomo

from odl_nid._base.layout import Space, cell_sides
from odl_nid._base.validate import Array
from odl_nid.operators.ray.vectors import VectorGeometry

_SUPPORTED = (
    tomo.Parallel2dGeometry,
    tomo.FanBeamGeometry,
    tomo.Parallel3dAxisGeometry,
    tomo.ConeBeamGeometry,
    VectorGeometry,
)


class Beam(NamedTuple):
    """Each ray's point and direction, as affine maps of its place on a flat detector.

    ``frames[view, 0]`` gives the point and ``frames[view, 1]`` the direction: row 0, plus the
    further rows times the detector coordinates. ``coordinates`` holds (bins, rays per bin) for each
    detector axis.
    """

    frames: Array
    coordinates: list[Array]
    #: The width of each bin, for each detector axis.
    widths: tuple[Array, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.frames), *map(len, self.coordinates)

    def with_rays(self, counts: Sequence[int]) -> "Beam":
        """Return the beam with this many rays, spread evenly over each bin."""
        coordinates = [
            places.mean(axis=1)[:, None] + width[:, None] * ((np.arange(rays) + 0.5) / rays - 0.5)
            for places, width, rays in zip(self.coordinates, self.widths, counts)
        ]
        return self._replace(coordinates=coordinates)

    def cropped(self, axis: int, bins: slice) -> "Beam":
        """Return the beam with only some bins along one detector axis."""
        coordinates, widths = list(self.coordinates), list(self.widths)
        coordinates[axis], widths[axis] = coordinates[axis][bins], widths[axis][bins]
        return Beam(self.frames, coordinates, tuple(widths))

    def transposed(self) -> "Beam":
        """Return the beam of a panel with its two axes exchanged."""
        frames = np.ascontiguousarray(self.frames[:, :, [0, 2, 1]])
        return Beam(frames, self.coordinates[::-1], self.widths[::-1])

    def widened(self, before: int, after: int) -> "Beam":
        """Return the beam with more columns."""
        ends, width = ((before, after), (0, 0)), self.widths[0]
        beyond = np.r_[
            np.arange(-before, 0) * width[0], 0 * width, np.arange(1, after + 1) * width[-1]
        ]
        places = np.pad(self.coordinates[0], ends, "edge") + beyond[:, None]
        widths = np.pad(width, ends[0], "edge"), *self.widths[1:]
        return Beam(self.frames, [places, *self.coordinates[1:]], widths)

    def regridded(self, old: Space, new: Space) -> "Beam":
        """Return the same rays in the cells of another grid."""
        frames = self.frames * cell_sides(old)
        frames[:, 0, 0] += corner_of(old) - corner_of(new)
        return self._replace(frames=frames / cell_sides(new))

    def landing(self, points: Array) -> Array:
        """Return the detector coordinates (views, points, axes) on which some points land."""
        offsets = points - self.frames[:, None, 0, 0]
        ways = self.frames[:, None, 1, 0] + (0 if self.is_parallel else 1) * offsets
        axes = self.frames[:, None, 0, 1:].repeat(len(points), axis=1)
        system = np.concatenate([axes, ways[:, :, None]], axis=2).swapaxes(2, 3)
        return np.linalg.solve(system, offsets[..., None])[:, :, :-1, 0]

    def bins_in_cells(self, shape: tuple[int, ...]) -> Array:
        """Return the width of a bin in the middle of a grid, in cells, for each detector axis."""
        middle = np.divide(shape, 2)
        landed = self._replace(frames=self.frames[:1]).landing(
            middle + np.eye(len(shape) + 1, len(shape), -1) * 1e-3
        )
        rates = np.linalg.norm(landed[0, 1:] - landed[0, 0], axis=0) / 1e-3
        return np.array([width.mean() for width in self.widths]) / rates

    def following(self, low: Sequence[int], high: Sequence[int]) -> tuple["Beam", Array]:
        """Return a narrower detector that follows a box's shadow, and each view's columns on it."""
        (views, bins, *_), width = self.shape, self.bin_width()
        if not np.isfinite(width):
            return self, np.tile(np.arange(bins), (views, 1))
        shadow = self.landing(np.array(list(product(*zip(low, high))), float))[..., 0]
        shadow = (shadow - self.coordinates[0][0].mean()) / width
        count = min(int(np.ptp(shadow, axis=1).max()) + 4, bins)
        first = np.clip(np.floor(shadow.min(axis=1)).astype(int) - 1, 0, bins - count)
        frames = self.frames.copy()
        frames[:, :, 0] += (first * width)[:, None, None] * frames[:, :, 1]
        narrow = self._replace(frames=frames).cropped(0, slice(count))
        return narrow, first[:, None] + np.arange(count)

    def height_range(self, shape: tuple[int, ...]) -> tuple[Array, Array] | None:
        """Return the lowest and highest z of each row's rays over a grid; None if one is
        upright.
        """
        (u, v), (nx, ny, _) = self.coordinates, shape
        places = np.stack(np.broadcast_arrays(1, u[[0, len(u) // 2, -1], :1], v.mean(axis=1)))
        point, way = np.einsum("vkpd,pur->kdvur", self.frames, places)
        if (level := np.hypot(way[0], way[1])).min() == 0:
            return None
        nearest = ((nx / 2 - point[0]) * way[0] + (ny / 2 - point[1]) * way[1]) / level**2
        sides = np.array([-0.5, 0.5]).reshape(2, 1, 1, 1) * np.hypot(nx, ny) / level
        heights = point[2] + way[2] * (nearest + sides)
        return heights.min(axis=(0, 1, 2)), heights.max(axis=(0, 1, 2))

    def lines(self) -> tuple[Array, Array]:
        """Return the points and directions of all rays in the x-y plane, each (2, n)."""
        u = self.coordinates[0].ravel()
        maps = np.ascontiguousarray(self.frames[:, :, :2, :2].transpose(2, 1, 3, 0))[..., None]
        points, directions = (maps[0] + u * maps[1]).reshape(2, 2, -1)
        return points, directions

    def bin_width(self) -> float:
        """Return the distance between the detector's columns, or NaN if it is not even."""
        gaps = np.diff(self.coordinates[0], axis=0)
        even = gaps.size and np.ptp(gaps) <= 1e-6 * abs(gaps.mean())
        return float(gaps.mean()) if even else np.nan

    @property
    def is_parallel(self) -> bool:
        return not self.frames[:, 1, 1:].any()

    def heights(self) -> Array | None:
        """Return each detector row's z, if all rows are level and see their slices alike."""
        point, direction = self.frames[:, 0], self.frames[:, 1]
        tilts = (
            direction[:, :, 2],
            direction[:, 2],
            point[:, 1, 2],
            point[:, 2, :2],
            point[:, :, 2] - point[0, :, 2],
        )
        if max(np.abs(tilt).max() for tilt in tilts) > 1e-12 * np.abs(self.frames).max():
            return None
        return point[0, 0, 2] + point[0, 2, 2] * self.coordinates[1]


def corner_of(space: Space) -> Array:
    return np.array([nodes[0] for nodes in space.grid.coord_vectors]) - cell_sides(space) / 2


def _refuse_unsupported(geometry: Any) -> None:
    if not isinstance(geometry, _SUPPORTED):
        names = ", ".join(kind.__name__ for kind in _SUPPORTED[:-1])
        raise NotImplementedError(f"{type(geometry).__name__} is not supported; use one of {names}")
    if not isinstance(geometry.detector, tomo.Flat1dDetector | tomo.Flat2dDetector):
        raise NotImplementedError(
            f"a curved detector ({type(geometry.detector).__name__}) is not supported here; "
            "use an iterative method, or rebin the data to a flat one"
        )


def refuse_source_inside(sources: Array, space: Space) -> None:
    """Rays are traced as whole lines, which is right only while no cell lies behind the source."""
    inside = np.all((sources > space.min_pt) & (sources < space.max_pt), axis=1)
    if inside.any():
        raise NotImplementedError(
            f"a source inside the grid is not supported, as in view {np.argmax(inside)}; "
            "check the units of the source distance, or use a smaller grid"
        )


def is_readable(geometry: Any, space: Space) -> bool:
    """Tell whether `read_beam` takes this geometry. Other back ends take more."""
    try:
        _refuse_unsupported(geometry)
        if isinstance(geometry, tomo.DivergentBeamGeometry):
            refuse_source_inside(geometry.src_position(geometry.angles), space)
    except NotImplementedError:
        return False
    return True


class Moves(NamedTuple):
    """How a scan's rays differ from those of its ODL geometry, which cannot say all this."""

    #: For each view, the length by which its detector is moved along its first axis.
    across: Array
    #: For each view, the radians by which it is turned further.
    turns: Array
    #: The length by which the source is further from the detector, at the same magnification.
    source: float = 0.0
    #: The radians by which the detector's first axis is turned away from the source.
    slant: float = 0.0

    def of_views(self, views: slice) -> "Moves":
        return self._replace(across=self.across[views], turns=self.turns[views])


def moves_of(geometry: Any) -> Moves:
    """Return what `with_moves` gave a geometry."""
    still = np.zeros(len(geometry.angles))
    # Pickled geometries may hold only offsets.
    offsets = getattr(geometry, "_view_offsets", None)
    return getattr(geometry, "_moves", Moves(still if offsets is None else offsets, still))


def with_moves(geometry: Any, moves: Moves) -> Any:
    """Return the geometry with moved rays, which only our own projectors heed."""
    geometry = copy.copy(geometry)
    geometry._moves = moves
    return geometry


def _rotations(geometry: Any) -> Array:
    return geometry.rotation_matrix(geometry.angles).reshape(-1, geometry.ndim, geometry.ndim)


def _moved(frames: Array, moves: Moves, geometry: Any) -> Array:
    """Return ``frames``, in lengths, with their rays moved."""
    detector, ways, turning = frames[:, 0], frames[:, 1], geometry.translation
    onward = ways[:, 0] / np.linalg.norm(ways[:, 0], axis=1, keepdims=True)
    slanted = np.cos(moves.slant) * detector[:, 1] + np.sin(moves.slant) * onward
    change = np.stack([moves.across[:, None] * slanted, slanted - detector[:, 1]], axis=1)
    detector[:, :2] += change
    if ways[:, 1:].any():
        ways[:, :2] += change
    if ways[:, 1:].any() and np.any(moves.source):
        ways[:, 0] += moves.source * onward
        behind_axis = geometry.det_radius / (geometry.src_radius + geometry.det_radius)
        detector[:, 0] += behind_axis * moves.source * onward
    if not moves.turns.any():
        return frames
    unchecked = copy.copy(geometry)
    unchecked._Geometry__check_bounds = False
    rotations = _rotations(geometry)
    turned = unchecked.rotation_matrix(geometry.angles + moves.turns).reshape(rotations.shape)
    detector[:, 0] -= turning
    frames = np.einsum("vij,vkj,vabk->vabi", turned, rotations, frames, optimize=True)
    frames[:, 0, 0] += turning
    return frames


def _frames_of(geometry: Any) -> Array:
    """Return a geometry's rays as a `Beam` holds them, but in lengths."""
    if isinstance(geometry, VectorGeometry):
        return geometry.orbit.frames()
    angles = np.asarray(geometry.angles, dtype=float)
    count, ndim = len(angles), geometry.ndim
    if np.ptp(angles) > 8 * np.pi and not getattr(geometry, "pitch", 0):
        warnings.warn(
            f"the geometry's angles span {np.ptp(angles):g}; ODL takes radians, are these degrees?",
            stacklevel=5,
        )
    rotations = _rotations(geometry)
    axes = np.atleast_2d(geometry.detector.axis if ndim == 2 else geometry.detector.axes)
    frames = np.zeros((count, 2, ndim, ndim))
    frames[:, 0, 0] = geometry.det_refpoint(angles).reshape(count, ndim)
    frames[:, 0, 1:] = np.einsum("vij,aj->vai", rotations, axes)
    if isinstance(geometry, tomo.DivergentBeamGeometry):
        frames[:, 1] = frames[:, 0]
        frames[:, 1, 0] -= geometry.src_position(angles).reshape(count, ndim)
    else:
        normal = geometry.detector.surface_normal(geometry.det_params.mid_pt.squeeze())
        frames[:, 1, 0] = np.einsum("vij,j->vi", rotations, normal)
    return frames


def read_beam(geometry: Any, space: Space, rays_per_bin: Any) -> Beam:
    """Read ``geometry``, with rays spread evenly over each bin."""
    _refuse_unsupported(geometry)
    frames = _frames_of(geometry)
    if frames[:, 1, 1:].any():
        refuse_source_inside(frames[:, 0, 0] - frames[:, 1, 0], space)
    frames = _moved(frames, moves_of(geometry), geometry)
    frames[:, 0, 0] -= corner_of(space)
    partition = geometry.det_partition
    centres = [each[:, None] for each in partition.coord_vectors]
    widths = tuple(np.diff(edges) for edges in partition.cell_boundary_vecs)
    return Beam(frames / cell_sides(space), centres, widths).with_rays(rays_per_bin)
