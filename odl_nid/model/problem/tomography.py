"""Our own ray transform, whose rays we can model anew on any grid."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import odl

from odl_nid._base.layout import Space
from odl_nid._base.validate import Array
from odl_nid.model.binning import averaged, merged_beam, middle_views, view_runs
from odl_nid.model.noise.level import best_blur
from odl_nid.model.problem.base import Problem, fine_is_affordable
from odl_nid.model.problem.busiest import Window, busiest, detail_by_row
from odl_nid.model.problem.views import Views
from odl_nid.operators.ray.beam import Beam, is_readable, moves_of, read_beam, with_moves
from odl_nid.operators.ray.derived import BeamTransform
from odl_nid.operators.ray.models import fast_pays
from odl_nid.operators.ray.transform import is_ours, ray_transform_onto, sampling_of
from odl_nid.operators.resample import Average, cropped, layers

SAMPLE_SLICES = 8
#: The fewest cells across that a coarser grid has.
COARSEST = 200
_BLUR_FOR_COARSER = 1.0  # cells
_MOST_RAYS = 4
_COST_OF_CONE = 4  # times that of a parallel beam


class Tomography(Views):
    @staticmethod
    def covers(operator: odl.Operator) -> bool:
        return isinstance(operator, BeamTransform) or (
            is_ours(operator) and is_readable(operator.geometry, operator.domain)
        )

    @cached_property
    def beam(self) -> Beam:
        """The rays, in the cells of the grid."""
        if self.is_derived:
            return self.operator.beam
        return read_beam(self.operator.geometry, self.grid, sampling_of(self.operator)[0])

    @property
    def _model(self) -> str:
        return self.operator.model if self.is_derived else sampling_of(self.operator)[1]

    def _along(self, beam: Beam, space: Space, model: str) -> BeamTransform:
        """Return the transform from another grid along ``beam``."""
        weight = float(np.max(self.samples.weights))
        return BeamTransform(space, beam.regridded(self.grid, space), weight, model)

    def _modelled(self, space: Space, rays: list[int], model: str) -> odl.Operator:
        if self.is_derived:
            return self._along(self.beam.with_rays(rays), space, model)
        return ray_transform_onto(space, self.operator.geometry, self.operator.range, rays, model)

    def faster(self) -> Problem:
        if self._model == "fast" or not fast_pays(self.beam, self.grid):
            return self
        rays = [places.shape[1] for places in self.beam.coordinates]
        return replace(self, operator=self._modelled(self.grid, rays, "fast"))

    def can_refine(self) -> bool:
        """Rays with poses of their own are too slow for a fine grid."""
        is_cone = self.grid.ndim == 3 and self.beam.heights() is None
        cost = self.domain.size * (_COST_OF_CONE if is_cone else 1)
        return not self.orbit and super().can_refine() and fine_is_affordable(cost, self.grid.ndim)

    def rays_to_cover(self, fine: bool) -> int:
        cells = self.beam.bins_in_cells(self.grid.shape)[0] * (1 + fine)
        return int(np.clip(round(cells + 0.2), 1, _MOST_RAYS))

    def remodelled(self, fine: bool, rays_per_bin: int) -> Problem:
        if not fine and rays_per_bin == 1:
            return self
        average, rays = Average(self.grid), [rays_per_bin, 1 + fine][: self.grid.ndim - 1]
        space = average.domain if fine else self.grid
        model = "fast" if fast_pays(self.beam, space) else self._model
        operator = self._modelled(space, rays, model)
        return self.moved_to(operator, average.spread if fine else np.asarray)

    def reduced(self, cells: int) -> Problem:
        """Views are merged and bins widened, as far as the coarser grid cannot tell."""
        grid = self.grid
        if (factor := max(grid.shape[:2]) / cells) <= 1:
            return self
        shape = *(max(round(count / factor), 2) for count in grid.shape[:2]), *grid.shape[2:]
        space = odl.uniform_discr(grid.min_pt, grid.max_pt, shape, dtype=grid.dtype)
        bins = (max(round(factor / self.beam.bins_in_cells(grid.shape)[0]), 1),)
        runs = view_runs(self.beam, cells / 2, self.seen())
        runs = np.arange(len(runs)) if self.orbit else runs
        beam = merged_beam(self.beam, runs, bins)
        is_fast = self.orbit or fast_pays(beam.regridded(grid, space), space)
        operator = self._along(beam, space, "fast" if is_fast else "lengths")
        sizes = zip(shape, grid.shape)
        nearest = np.ix_(*(((np.arange(m) + 0.5) * n / m).astype(int) for m, n in sizes))
        data, weights = averaged(*self.shaped(), bins, runs)
        return replace(
            self.moved_to(operator, lambda image: image[nearest]),
            data=data.ravel(),
            weights=weights.ravel(),
            views=self.file_views[np.unique(runs, return_index=True)[1]],
        )

    def coarser(self) -> Problem | None:
        """Where noise hides the finest detail, half the cells across hold most of the answer."""
        shape = self.grid.shape
        if min(shape[:2]) < 2 * COARSEST or self.unseen_normal():
            return None
        blur = best_blur(*self.shaped()) * self.beam.bins_in_cells(shape)[0]
        if not self.is_sparse and blur < _BLUR_FOR_COARSER:
            return None
        return self.reduced((max(shape[:2]) + 1) // 2)

    def _rows(self, rows: slice) -> tuple[Problem, slice] | None:
        """Return the problem of some detector rows, and the slices that their rays cross."""
        if (heights := self.beam.height_range(self.grid.shape)) is None:
            return None
        start = max(int(heights[0][rows].min()), 0)
        stop = min(int(heights[1][rows].max()) + 1, self.grid.shape[2])
        if stop <= start:
            return None
        space = layers(self.grid, start, stop)
        operator = self._along(self.beam.cropped(1, rows), space, self._model)
        part = self.moved_to(operator, lambda image: image[..., start:stop])
        data, weights = (each[..., rows].ravel() for each in self.shaped())
        return replace(part, data=data, weights=weights), slice(start, stop)

    def row_residual(self, x: Array, row: int) -> Array:
        """Return the residual of one detector row, projecting only what it sees."""
        if self.grid.ndim < 3 or not (found := self._rows(slice(row, row + 1))):
            return (self.project(x) - self.data).reshape(*self.beam.shape[:2], -1)[..., row]
        part, slices = found
        projected = part.project(x.reshape(self.grid.shape)[..., slices].ravel())
        return (projected - part.data).reshape(self.beam.shape[:2])

    def few_rows(self) -> Problem:
        if self.grid.ndim != 3 or self.beam.shape[2] <= 2 * SAMPLE_SLICES:
            return self
        if (heights := self.beam.height_range(self.grid.shape)) is None:
            return self
        # Rows whose rays cross many slices cost more.
        detail = detail_by_row(*self.shaped()) / (heights[1] - heights[0] + SAMPLE_SLICES)
        found = self._rows(*busiest(detail, (SAMPLE_SLICES,)))
        return found[0] if found and found[0].domain.size <= self.domain.size // 2 else self

    def few_slices(self, most: int = 2 * SAMPLE_SLICES) -> Problem:
        grid = self.grid
        if grid.ndim < 3 or grid.shape[2] <= most:
            return self
        detail = detail_by_row(*(each[::16] for each in self.shaped()))
        rows = np.linspace(0, len(detail) - 1, grid.shape[2])
        (slices,) = busiest(np.interp(rows, np.arange(len(detail)), detail), (SAMPLE_SLICES,))
        space = layers(grid, slices.start, slices.stop)
        operator = ray_transform_onto(space, self.operator.geometry, self.operator.range, 1, "fast")
        return Tomography(operator, self.data, self.weights, -np.inf, np.inf)

    def window_shape(self, side: int) -> tuple[int, ...]:
        """With very few views, the errors outside a window would swamp what is tried inside it."""
        shape = self.grid.shape
        side = side if len(shape) == 2 else side // 2
        return shape if self.is_sparse else (min(side, shape[0]), min(side, shape[1]), *shape[2:])

    def window(self, cells: Window, x: Array, residual: Array) -> tuple[Problem, Array]:
        """A window needs few views. Merging them blurs only the residual, which is small."""
        low, high = [cut.start for cut in cells], [cut.stop for cut in cells]
        beam, columns = self.beam.following(low, high)
        rows = np.prod(beam.shape[2:], dtype=int)
        columns += np.arange(len(columns))[:, None] * self.beam.shape[1]
        places = (columns[..., None] * rows + np.arange(rows)).reshape(len(columns), -1)
        runs = view_runs(beam, np.hypot(*np.subtract(high, low)[:2]) / 2, self.seen())
        misfit, weights = averaged(residual[places], self.weights[places], (), runs)
        views = middle_views(runs)
        misfit = np.where(weights > 0, misfit, residual[places[views]])  # Held-out samples.
        # Many small FFTs are slower than a stack of rays.
        is_stack = beam.is_parallel and rows > 1 and beam.heights() is not None
        beam, space = beam._replace(frames=beam.frames[views]), cropped(self.grid, cells)
        operator = self._along(beam, space, "lengths" if is_stack else self._model)
        part = self.moved_to(operator, lambda image: image[cells])
        data = part.project(x.reshape(self.grid.shape)[cells]) - misfit.ravel()
        part = replace(part, data=data, weights=weights.ravel(), views=self.file_views[views])
        return part, places[views].ravel()

    def every_view(self, step: int, first: int = 0) -> Problem:
        """Return the problem of every so many views."""
        operator, views = self.operator, np.s_[first::step]
        geometry = with_moves(operator.geometry[views], moves_of(operator.geometry).of_views(views))
        weighting = float(np.mean(self.samples.weights))
        like = odl.rn(geometry.partition.shape, operator.range.dtype, weighting=weighting)
        samples = odl.DiscretizedSpace(geometry.partition, like)
        data, weights = (each[views].ravel() for each in self.shaped())
        return replace(
            self,
            operator=ray_transform_onto(self.grid, geometry, samples, *sampling_of(operator)),
            data=data,
            weights=weights,
            score=None,
            views=self.file_views[views],
        )
