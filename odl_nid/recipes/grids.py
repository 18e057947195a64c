"""The same problem on a finer grid, a coarser one, or a sample of its slices."""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import odl
from odl.applications import tomo
from scipy import ndimage

from odl_nid._base.layout import Layout, Space, grid_of
from odl_nid._base.validate import Array
from odl_nid.operators.fbp import bins_in_cells
from odl_nid.operators.ray.beam import read_beam
from odl_nid.operators.ray.thinned import ThinnedTransform
from odl_nid.operators.ray.transform import ray_transform_onto
from odl_nid.operators.resample import Average, resized
from odl_nid.recipes.problem import Problem

_MOST_FINE_CELLS = {1: 600_000, 2: 600_000, 3: 1 << 22}
SAMPLE_SLICES = 8
_MOST_RAYS = 4
_THINNED_VIEWS = 48


def can_refine(space: Space, geometry: Any = None) -> bool:
    """Tell whether a grid twice as fine exists, at a cost that is worth trying."""
    grid, layout = grid_of(space), Layout(space)
    cost = 4 if isinstance(geometry, tomo.ConeBeamGeometry) else 1  # Its rays share no SIMD lanes.
    return (
        isinstance(grid, odl.DiscretizedSpace)
        and layout.uniform
        and bool(np.isclose(layout.weights, grid.cell_volume))
        and cost * layout.size * 2**grid.ndim <= _MOST_FINE_CELLS[grid.ndim]
        and min(grid.shape) >= 4
    )


def rays_to_cover(problem: Problem, fine: bool) -> int:
    """Return the rays per bin that leave no cell between two rays."""
    if not problem.is_ct:
        return 1
    return int(np.clip(round(bins_in_cells(problem.operator)[0] * (1 + fine) + 0.2), 1, _MOST_RAYS))


def remodelled(problem: Problem, fine: bool, rays_per_bin: int) -> tuple[Problem, Average | None]:
    """Return the problem on the grid to solve on, and the average back to the output grid."""
    average = Average(problem.operator.domain) if fine else None
    space = average.domain if average else problem.operator.domain
    operator = problem.operator * average if average else problem.operator
    if problem.is_ct and (fine or rays_per_bin > 1):
        geometry = problem.operator.geometry
        rays = (rays_per_bin, 1 + fine)[: geometry.det_partition.ndim]
        with suppress(NotImplementedError):  # Another back end's geometry keeps that back end.
            operator = ray_transform_onto(space, geometry, problem.operator.range, rays)
    low, high = (
        average.spread(each).ravel() if average else each.ravel() for each in problem.bounds()
    )
    return replace(problem, operator=operator, low=low, high=high), average


def resampled(image: Array, shape: tuple[int, ...]) -> Array:
    """Interpolate linearly onto another grid of the same extent."""
    zoom = np.divide(shape, image.shape)
    return ndimage.zoom(image, zoom, order=1, mode="nearest", grid_mode=True)


def thinned(problem: Problem, cells: int) -> Problem:
    """Return a 2-D CT problem cut down to about ``cells`` per side. Others stay as they are."""
    if not problem.is_ct or len(problem.domain.shape) != 2:
        return problem
    full = problem.operator
    factor = max(max(problem.domain.shape) / cells, 1)
    shape = tuple(max(round(count / factor), 2) for count in problem.domain.shape)
    space = odl.uniform_discr(
        full.domain.min_pt, full.domain.max_pt, shape, dtype=full.domain.dtype
    )
    merge = max(round(factor / bins_in_cells(full)[0]), 1)
    views = int(problem.weights.reshape(len(full.geometry.angles), -1).any(axis=1).sum())
    try:
        operator = ThinnedTransform(full, space, max(views // _THINNED_VIEWS, 1), merge)
    except NotImplementedError:
        return problem
    weights = operator.thin(problem.weights)
    if not weights.any():
        return problem
    data = operator.thin(problem.weights * problem.data) / np.where(weights > 0, weights, 1)
    nearest = np.ix_(
        *(((np.arange(m) + 0.5) * n / m).astype(int) for m, n in zip(shape, full.domain.shape))
    )
    low, high = (each[nearest].ravel() for each in problem.bounds())
    return Problem(operator, data, weights, low, high)


def busiest(activity: Array, count: int) -> int:
    """Return where the run of ``count`` entries with the most activity starts."""
    return int(np.argmax(np.convolve(activity, np.ones(count), "valid")))


def row_activity(data: Array, weights: Array) -> Array:
    """Return how much each detector row, the last axis, changes from column to column."""
    usable = (weights[:, 1:] > 0) & (weights[:, :-1] > 0)
    return np.sum((np.diff(data, axis=1) * usable) ** 2, axis=(0, 1), dtype=float)


def sample_of(problem: Problem) -> Problem:
    """Return a few detector rows of a 3-D CT problem, with the slices that their rays cross."""
    if (
        not problem.is_ct
        or len(problem.domain.shape) != 3
        or problem.samples.shape[2] <= 2 * SAMPLE_SLICES
    ):
        return problem
    full, (nx, ny, nz) = problem.operator, problem.domain.shape
    data, weights = (
        each.reshape(problem.samples.shape) for each in (problem.data, problem.weights)
    )
    try:
        frames, (u, v) = read_beam(full.geometry, full.domain, (1, 1))
    except NotImplementedError:
        return problem
    # The heights of each row's outermost and central rays, at the grid's near and far side.
    places = np.stack(np.broadcast_arrays(1, u[[0, len(u) // 2, -1]], v[:, 0]))
    point, way = np.einsum("vkpd,pur->kdvur", frames, places)
    level = np.hypot(way[0], way[1])
    if level.min() == 0:
        return problem
    nearest = ((nx / 2 - point[0]) * way[0] + (ny / 2 - point[1]) * way[1]) / level**2
    heights = point[2] + way[2] * (
        nearest + np.array([-0.5, 0.5]).reshape(2, 1, 1, 1) * np.hypot(nx, ny) / level
    )
    lowest, highest = heights.min(axis=(0, 1, 2)), heights.max(axis=(0, 1, 2))
    first = busiest(row_activity(data, weights) / (highest - lowest + SAMPLE_SLICES), SAMPLE_SLICES)
    rows = slice(first, first + SAMPLE_SLICES)
    start, stop = max(int(lowest[rows].min()), 0), min(int(highest[rows].max()) + 1, nz)
    if not 0 < stop - start <= nz // 2:
        return problem
    space = resized(full.domain, [0, 0, -start], [0, 0, stop - nz])
    # ODL's slicing can apply a geometry's translation twice, and to the original too.
    geometry = copy.deepcopy(full.geometry)[:, :, rows]
    if not np.allclose(read_beam(geometry, full.domain, (1, 1)).frames, frames):
        return problem
    samples = odl.DiscretizedSpace(
        geometry.partition,
        odl.rn(
            geometry.partition.shape,
            dtype=space.dtype,
            weighting=float(np.max(problem.samples.weights)),
        ),
    )
    low, high = (each[..., start:stop].ravel() for each in problem.bounds())
    operator = ray_transform_onto(space, geometry, samples, 1)
    return Problem(operator, data[..., rows].ravel(), weights[..., rows].ravel(), low, high)
