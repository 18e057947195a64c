"""A geometry with a pose of its own for each view, in the form that ASTRA uses."""

from functools import cached_property
from typing import Any

import numpy as np
import odl
from odl.applications import tomo

from odl_nid._base.validate import Array

_LEAST_STEP = 1e-5  # radians
#: The lean from which views miss a cone of frequencies that matters, in radians.
LEANING = np.deg2rad(8)


def unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


class Orbit:
    """What a list of poses has in common with a turn about one axis.

    ``poses`` is (views, 4, 3): the source or the rays' direction, the detector's origin, and the
    detector's two axes.
    """

    def __init__(self, poses: Array, is_cone: bool) -> None:
        self.poses, self.is_cone = poses, is_cone
        #: The direction of the ray to each detector's origin.
        self.ways = unit(poses[:, 1] - poses[:, 0] if is_cone else -poses[:, 0])
        *_, sizes, directions = np.linalg.svd(self.ways - self.ways.mean(axis=0), False)
        axis = directions[-1] if len(sizes) > 2 and sizes[1] > 1e-6 else unit(poses[0, 3])
        self.axis = axis * (np.sign(axis[np.abs(axis).argmax()]) or 1)
        #: The radians by which the rays climb along the axis.
        self.lean = float(np.arcsin(np.mean(self.ways @ self.axis)))
        first = np.eye(3)[int(abs(self.axis[0]) > 0.9)]
        second = unit(np.cross(self.axis, first))
        turns = np.arctan2(-self.ways @ np.cross(second, self.axis), self.ways @ second)
        #: Each view's angle about the axis, with whole turns counted.
        self.angles = np.unwrap(turns)

    @cached_property
    def zooms(self) -> Array:
        """How much each view magnifies what lies on the axis."""
        if not self.is_cone:
            return np.ones(len(self.poses))
        sources, whole = self.poses[:, 0], self.poses[:, 1] - self.poses[:, 0]
        normals = unit(np.cross(self.poses[:, 2], self.poses[:, 3]))
        level = self.ways - np.outer(self.ways @ self.axis, self.axis)
        to_axis = -np.sum(sources * level, axis=1) / np.maximum(np.sum(level**2, axis=1), 1e-9)
        return np.sum(whole * normals, axis=1) / (to_axis * np.sum(self.ways * normals, axis=1))

    def rays(self, u: Any, v: Any) -> tuple[Array, Array]:
        """Return a point and the direction of each view's ray to one place on the detector."""
        points = self.poses[:, 1] + u * self.poses[:, 2] + v * self.poses[:, 3]
        return points, unit(points - self.poses[:, 0]) if self.is_cone else self.ways

    def frames(self) -> Array:
        """Return the rays as a `Beam` holds them, but in lengths."""
        frames = np.zeros((len(self.poses), 2, 3, 3))
        frames[:, 0] = self.poses[:, 1:]
        frames[:, 1, 0] = self.ways
        if self.is_cone:
            frames[:, 1] = self.poses[:, 1:]
            frames[:, 1, 0] -= self.poses[:, 0]
        return frames


class VectorGeometry(tomo.Geometry):
    """ODL needs a rising parameter for the views, which here is the angle travelled so far."""

    def __init__(self, poses: Array, is_cone: bool, detector: Any) -> None:
        self.orbit = Orbit(poses, is_cone)
        steps = np.maximum(np.abs(np.diff(self.orbit.angles)), _LEAST_STEP)
        flat = tomo.Flat2dDetector(detector, axes=[(1, 0, 0), (0, 0, 1)])
        super().__init__(3, odl.nonuniform_partition(np.r_[0, np.cumsum(steps)]), flat)

    def __getitem__(self, views: Any) -> "VectorGeometry":
        return VectorGeometry(self.orbit.poses[views], self.orbit.is_cone, self.det_partition)

    def __repr__(self) -> str:
        return f"<VectorGeometry of {len(self.angles)} views>"

    @property
    def angles(self) -> Array:
        return self.motion_grid.coord_vectors[0]

    def _rays(self, angle: float, places: Any) -> tuple[Array, Array]:
        frame = self.orbit.frames()[np.abs(self.angles - angle).argmin()]
        point, way = (np.stack(np.broadcast_arrays(1, *places), axis=-1) @ each for each in frame)
        return point, way

    def det_point_position(self, mparam: float, dparam: Any) -> Array:
        """Return places on the detector, for one view."""
        return self._rays(mparam, dparam)[0]

    def det_to_src(self, mparam: float, dparam: Any, normalized: bool = True) -> Array:
        """Return the ways from places on the detector to the source, for one view."""
        way = self._rays(mparam, dparam)[1]
        return -(unit(way) if normalized else way)
