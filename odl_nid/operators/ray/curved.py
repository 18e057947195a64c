"""Projection onto curved detectors, whose rays are listed one by one."""

from itertools import product
from typing import Any

import numpy as np
from odl.applications import tomo

from odl_nid._base.layout import Space, cell_sides
from odl_nid._base.validate import Array
from odl_nid.operators.ray.beam import Beam, corner_of, refuse_source_inside
from odl_nid.operators.ray.halves import cut_rays
from odl_nid.operators.ray.planar import PlanarProjector
from odl_nid.operators.ray.spatial import SpatialProjector


def is_curved(geometry: Any) -> bool:
    flat = isinstance(geometry.detector, tomo.Flat1dDetector | tomo.Flat2dDetector)
    return isinstance(geometry, tomo.FanBeamGeometry | tomo.ConeBeamGeometry) and not flat


def _rays(geometry: Any, space: Space, rays_per_bin: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the rays' points and directions in cells, each (views, bins, rays per bin, axes)."""
    angles, partition = np.asarray(geometry.angles, float), geometry.det_partition
    sources = geometry.src_position(angles).reshape(len(angles), 1, 1, -1)
    refuse_source_inside(sources[:, 0, 0], space)
    widths = [np.diff(edges) for edges in partition.cell_boundary_vecs]
    surface = []
    for shares in product(*((np.arange(count) + 0.5) / count - 0.5 for count in rays_per_bin)):
        axes = [c + share * w for c, share, w in zip(partition.coord_vectors, shares, widths)]
        places = [each.ravel() for each in np.meshgrid(*axes, indexing="ij")]
        surface.append(geometry.detector.surface(places if len(places) > 1 else places[0]))
    turns = geometry.rotation_matrix(angles).reshape(len(angles), space.ndim, space.ndim)
    ends = np.einsum("vij,rbj->vbri", turns, np.reshape(surface, (len(surface), -1, space.ndim)))
    ends += geometry.det_refpoint(angles).reshape(sources.shape)
    return (ends - corner_of(space)) / cell_sides(space), (ends - sources) / cell_sides(space)


class CurvedProjector:
    """The matrix of intersection lengths, and its transpose."""

    def __init__(self, geometry: Any, space: Space, rays_per_bin: tuple[int, ...]) -> None:
        points, directions = _rays(geometry, space, rays_per_bin)
        self.samples, self.rays = geometry.partition.shape, points.shape[2]
        points, directions = (each.reshape(-1, space.ndim) for each in (points, directions))
        sides = cell_sides(space) / self.rays
        self.matrix: PlanarProjector | SpatialProjector
        if space.ndim == 2:
            halves = cut_rays(points.T.copy(), directions.T.copy(), space.shape, sides)
            self.matrix = PlanarProjector(halves, space.shape, (len(points), 1), space.dtype)
        else:  # Each ray is a view of one pixel.
            frames = np.zeros((len(points), 2, 3, 3))
            frames[:, 0, 0], frames[:, 1, 0] = points, directions
            self.matrix = SpatialProjector(Beam(frames, [np.zeros((1, 1))] * 2), space.shape, sides)

    def forward(self, image: Array) -> Array:
        return self.matrix.forward(image).reshape(*self.samples, self.rays).sum(axis=-1)

    def transpose(self, data: Array) -> Array:
        return self.matrix.transpose(data.repeat(self.rays).reshape(self.matrix.samples))
