"""Simulated problems: the paper's, and shapes whose line integrals are known exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import odl
from odl.applications import tomo

from odl_nid._base.layout import Element, Space
from odl_nid._base.validate import Array
from odl_nid.operators.ray.transform import ray_transform

__all__ = [
    "Ellipse",
    "Polygon",
    "Problem",
    "add_noise",
    "line_integrals",
    "paper_problem",
    "rasterize",
]


@dataclass(frozen=True)
class Ellipse:
    """An ellipse, or with three coordinates an ellipsoid, turned by ``angle`` about z.

    Its value is ``value`` at ``centre``, and changes by ``ramp`` per length along each axis.
    """

    value: float
    centre: Sequence[float]
    radii: Sequence[float]
    angle: float = 0.0
    ramp: Sequence[float] | float = 0.0

    def _to_unit_ball(self, vectors: Array) -> Array:
        turn = np.eye(len(self.radii))
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        turn[:2, :2] = [[cos, -sin], [sin, cos]]
        return vectors @ (turn / self.radii)

    def _contains(self, offsets: Array) -> Array:
        return np.sum(self._to_unit_ball(offsets) ** 2, axis=-1) <= 1

    def _chord(self, offsets: Array, directions: Array) -> tuple[Array, Array]:
        p, d = self._to_unit_ball(offsets), self._to_unit_ball(directions)
        a, b, c = np.sum(d * d, axis=-1), np.sum(p * d, axis=-1), np.sum(p * p, axis=-1) - 1
        half = np.sqrt(np.maximum(b * b - a * c, 0))
        return (-b - half) / a, (-b + half) / a


@dataclass(frozen=True)
class Polygon:
    """A convex polygon. ``corners`` run anticlockwise, relative to ``centre``. See `Ellipse`."""

    value: float
    centre: Sequence[float]
    corners: Sequence[Sequence[float]]
    ramp: Sequence[float] | float = 0.0

    def _sides(self) -> tuple[Array, Array]:
        corners = np.asarray(self.corners, dtype=float)
        normals = (np.roll(corners, -1, axis=0) - corners)[:, ::-1] * [1, -1]
        return normals.T, np.sum(normals * corners, axis=1)

    def _contains(self, offsets: Array) -> Array:
        normals, limits = self._sides()
        return np.all(offsets @ normals <= limits, axis=-1)

    def _chord(self, offsets: Array, directions: Array) -> tuple[Array, Array]:
        normals, limits = self._sides()
        rate = directions @ normals
        crossing = (limits - offsets @ normals) / np.where(rate == 0, 1e-100, rate)
        enter = np.max(np.where(rate < 0, crossing, -np.inf), axis=-1)
        return enter, np.maximum(enter, np.min(np.where(rate >= 0, crossing, np.inf), axis=-1))


Shapes = Sequence[Ellipse | Polygon]


def _value_at(shape: Ellipse | Polygon, offsets: Array) -> Array:
    return shape.value + offsets @ np.broadcast_to(shape.ramp, offsets.shape[-1])


def rasterize(shapes: Shapes, space: Space, samples: int = 8) -> Element:
    """Return the sum of ``shapes``, averaged over ``samples`` points per axis in each cell."""
    centres = space.points().reshape(*space.shape, space.ndim)
    total = np.zeros(space.shape)
    for index in np.ndindex(*[samples] * space.ndim):
        points = centres + ((np.array(index) + 0.5) / samples - 0.5) * space.cell_sides
        for shape in shapes:
            offsets = points - shape.centre
            total += shape._contains(offsets) * _value_at(shape, offsets)
    return space.element((total / samples**space.ndim).astype(space.dtype))


def line_integrals(shapes: Shapes, geometry: Any) -> Array:
    """Return the exact integrals of ``shapes`` along the central ray of each bin."""
    bins = geometry.det_partition.points()
    places = bins[:, 0] if geometry.ndim == 2 else tuple(bins.T)
    points = np.array([geometry.det_point_position(angle, places) for angle in geometry.angles])
    ways = np.array([geometry.det_to_src(angle, places) for angle in geometry.angles])
    total = np.zeros(points.shape[:-1])
    for shape in shapes:
        offsets = points - shape.centre
        enter, leave = shape._chord(offsets, ways)
        total += (leave - enter) * _value_at(
            shape, offsets + ((enter + leave) / 2)[..., None] * ways
        )
    return total.reshape(geometry.partition.shape)


class Problem(NamedTuple):
    """An operator, noisy data, and the image that they came from."""

    operator: odl.Operator
    data: Element
    truth: Element


def add_noise(clean: Array, noise_db: float, seed: int) -> Array:
    """Add Gaussian noise whose deviation lies ``noise_db`` below the largest value."""
    deviation = clean.max() * 10 ** (-noise_db / 20)
    return clean + deviation * np.random.default_rng(seed).standard_normal(clean.shape)


def paper_problem(
    seed: int = 0, *, analytic: bool = False, noise_db: float = 35.0, size: int = 256
) -> Problem:
    """Return the paper's CT problem: the modified Shepp-Logan phantom from 180 noisy views.

    Parameters
    ----------
    seed : int
        Seeds the noise.
    analytic : bool
        Take exact line integrals as data and cell averages as truth: no inverse crime.
    noise_db : float
        How far the noise's deviation lies below the sinogram's peak.
    size : int
        Cells per side. Views and bins scale with it.
    """
    space = odl.uniform_discr([-1, -1], [1, 1], [size, size], dtype="float32")
    count = round(180 * size / 256)
    geometry = tomo.Parallel2dGeometry(
        odl.uniform_partition(0, np.pi, count), odl.uniform_partition(-(2**0.5), 2**0.5, count)
    )
    operator = ray_transform(space, geometry)
    if analytic:
        rows = odl.phantom.shepp_logan_ellipsoids(2, modified=True)
        shapes = [Ellipse(value, (x, y), (a, b), angle) for value, a, b, x, y, angle in rows]
        truth, clean = rasterize(shapes, space), line_integrals(shapes, geometry)
    else:
        truth = odl.phantom.shepp_logan(space, modified=True)
        clean = operator(truth).data
    data = add_noise(clean, noise_db, seed).astype(np.float32)
    return Problem(operator, operator.range.element(data), truth)
