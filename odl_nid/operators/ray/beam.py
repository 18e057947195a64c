"""An ODL geometry read as plain lines, in the coordinates of a grid's cells."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from odl.applications import tomo

from odl_nid._base.layout import Space, cell_sides
from odl_nid._base.validate import Array

_SUPPORTED = (
    tomo.Parallel2dGeometry,
    tomo.FanBeamGeometry,
    tomo.Parallel3dAxisGeometry,
    tomo.ConeBeamGeometry,
)


class Beam(NamedTuple):
    """Each ray's point and direction, as affine maps of its place on a flat detector.

    ``frames[view, 0]`` gives the point and ``frames[view, 1]`` the direction: row 0, plus the
    further rows times the detector coordinates. ``coordinates`` holds (bins, rays per bin) for each
    detector axis.
    """

    frames: Array
    coordinates: list[Array]

    def lines(self) -> tuple[Array, Array]:
        """Return the points and directions of all rays in the x-y plane, each (2, n)."""
        u = self.coordinates[0].ravel()
        maps = np.ascontiguousarray(self.frames[:, :, :2, :2].transpose(2, 1, 3, 0))[..., None]
        points, directions = (maps[0] + u * maps[1]).reshape(2, 2, -1)
        return points, directions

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


def _refuse_unsupported(geometry: Any) -> None:
    if not isinstance(geometry, _SUPPORTED):
        names = ", ".join(kind.__name__ for kind in _SUPPORTED)
        raise NotImplementedError(f"{type(geometry).__name__} is not supported; use one of {names}")
    if not isinstance(geometry.detector, tomo.Flat1dDetector | tomo.Flat2dDetector):
        raise NotImplementedError(
            f"a curved detector ({type(geometry.detector).__name__}) is not supported; "
            "rebin the data to a flat one"
        )


def _refuse_source_inside(sources: Array, space: Space) -> None:
    """Rays are traced as whole lines, which is right only while no cell lies behind the source."""
    inside = np.all((sources > space.min_pt) & (sources < space.max_pt), axis=1)
    if inside.any():
        raise NotImplementedError(
            f"a source inside the grid is not supported, as in view {np.argmax(inside)}; "
            "check the units of the source distance, or use a smaller grid"
        )


def read_beam(geometry: Any, space: Space, rays_per_bin: tuple[int, ...]) -> Beam:
    """Read ``geometry``, with rays spread evenly over each bin."""
    _refuse_unsupported(geometry)
    angles = np.asarray(geometry.angles, dtype=float)
    count, ndim = len(angles), geometry.ndim
    if np.ptp(angles) > 8 * np.pi and not getattr(geometry, "pitch", 0):
        warnings.warn(
            f"the geometry's angles span {np.ptp(angles):g}; ODL takes radians, are these degrees?",
            stacklevel=4,
        )
    rotations = geometry.rotation_matrix(angles).reshape(count, ndim, ndim)
    axes = np.atleast_2d(geometry.detector.axis if ndim == 2 else geometry.detector.axes)
    frames = np.zeros((count, 2, ndim, ndim))
    frames[:, 0, 0] = geometry.det_refpoint(angles).reshape(count, ndim)
    frames[:, 0, 1:] = np.einsum("vij,aj->vai", rotations, axes)
    if isinstance(geometry, tomo.DivergentBeamGeometry):
        sources = geometry.src_position(angles).reshape(count, ndim)
        _refuse_source_inside(sources, space)
        frames[:, 1] = frames[:, 0]
        frames[:, 1, 0] -= sources
    else:
        normal = geometry.detector.surface_normal(geometry.det_params.mid_pt.squeeze())
        frames[:, 1, 0] = np.einsum("vij,j->vi", rotations, normal)
    sides = cell_sides(space)
    frames[:, 0, 0] -= np.array([nodes[0] for nodes in space.grid.coord_vectors]) - sides / 2
    partition = geometry.det_partition
    coordinates = [
        centres[:, None] + np.diff(edges)[:, None] * ((np.arange(rays) + 0.5) / rays - 0.5)
        for centres, edges, rays in zip(
            partition.coord_vectors, partition.cell_boundary_vecs, rays_per_bin
        )
    ]
    return Beam(frames / sides, coordinates)
