"""Our own ray transform, whose rays we can model anew on any grid."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import odl

from odl_nid._base.layout import Space
from odl_nid._base.validate import Array
from odl_nid.model.noise.level import best_blur
from odl_nid.model.problem import LinearProblem
from odl_nid.model.reducer import RayReducer, Window, view_runs
from odl_nid.operators.ray.beam import Beam, is_readable, moves_of, read_beam, with_moves
from odl_nid.operators.ray.derived import BeamTransform
from odl_nid.operators.ray.models import fast_pays
from odl_nid.operators.ray.transform import is_ours, ray_transform_onto, sampling_of
from odl_nid.operators.resample import Average
from odl_nid.recipes import fitted
from odl_nid.recipes.kinds.general import General
from odl_nid.recipes.kinds.views import WEDGE, Views

SAMPLE_SLICES = 8
_MOST_RAYS = 4
_THINNED_VIEWS = 48


def row_activity(data: Array, weights: Array) -> Array:
    """Return how much each detector row, the last axis, changes from column to column."""
    usable = (weights[:, 1:] > 0) & (weights[:, :-1] > 0)
    return np.sum((np.diff(data, axis=1) * usable) ** 2, axis=(0, 1), dtype=float)


class Tomography(Views):
    def __init__(self, problem: LinearProblem) -> None:
        super().__init__(problem)
        self.space = problem.operator.domain
        #: Whether the operator is a part or a stand-in, which has rays but no ODL geometry.
        self.derived = isinstance(problem.operator, BeamTransform)
        # With very few views, the errors outside a window would swamp what is tried inside it.
        self.window_axes = 0 if self.is_sparse else 2

    @staticmethod
    def covers(operator: odl.Operator) -> bool:
        return isinstance(operator, BeamTransform) or (
            is_ours(operator)
            and Views.covers(operator)
            and is_readable(operator.geometry, operator.domain)
        )

    @cached_property
    def _sampling(self) -> tuple[Beam, str]:
        operator = self.problem.operator
        if self.derived:
            return operator.beam, operator.model
        rays, model = sampling_of(operator)
        return read_beam(operator.geometry, self.space, rays), model

    @property
    def beam(self) -> Beam:
        return self._sampling[0]

    @property
    def cell_cost(self) -> int:  # type: ignore[override]
        return 1 if self.space.ndim == 2 or self.beam.heights() is not None else 4

    @cached_property
    def reducer(self) -> RayReducer:
        return RayReducer(self.problem, *self._sampling)

    def start(self) -> Array:
        return General.start(self) if self.derived else super().start()

    def unseen_normal(self, least: float = WEDGE) -> tuple[float, ...] | None:
        return None if self.derived else super().unseen_normal(least)

    def shows_leftover(self) -> bool:
        return not self.derived and super().shows_leftover()

    def every_view(self, step: int, first: int = 0) -> LinearProblem:
        """Return the problem of every so many views."""
        problem, operator = self.problem, self.problem.operator
        views = np.s_[first::step]
        geometry = with_moves(operator.geometry[views], moves_of(operator.geometry).of_views(views))
        like = odl.rn(
            geometry.partition.shape,
            operator.range.dtype,
            weighting=float(np.mean(problem.samples.weights)),
        )
        samples = odl.DiscretizedSpace(geometry.partition, like)
        operator = ray_transform_onto(self.space, geometry, samples, *sampling_of(operator))
        data, weights = (each[first::step].ravel() for each in self._shaped())
        return replace(
            problem,
            operator=operator,
            data=data,
            weights=weights,
            score=None,
            views=problem.file_views[views],
        )

    def row_residual(self, x: Array, row: int) -> Array:
        """Return the residual of one detector row of a volume, projecting only what it sees."""
        heights, count = self.beam.height_range(self.space.shape), self.space.shape[2]
        if heights is None:
            return (self.problem.project(x) - self.problem.data).reshape(self.beam.shape)[..., row]
        start, stop = max(int(heights[0][row]), 0), min(int(heights[1][row]) + 1, count)
        part = self.reducer.rows(slice(row, row + 1), start, stop)
        projected = part.project(x.reshape(self.space.shape)[..., start:stop].ravel())
        return (projected - part.data).reshape(self.beam.shape[:2])

    def faster(self) -> LinearProblem:
        if self._sampling[1] == "fast" or not fast_pays(self.beam, self.space):
            return self.problem
        return self._fast()

    def _fast(self) -> LinearProblem:
        rays = [places.shape[1] for places in self.beam.coordinates]
        return replace(self.problem, operator=self._modelled(self.space, rays, "fast"))

    def _modelled(self, space: Space, rays: list[int], model: str) -> odl.Operator:
        operator = self.problem.operator
        if self.derived:
            transform = self.reducer.transform(space, self.beam.with_rays(rays))
            transform.model = model
            return transform
        return ray_transform_onto(space, operator.geometry, operator.range, rays, model)

    def can_refine(self) -> bool:
        """Rays with poses of their own are too slow for a fine grid."""
        return not self.orbit and super().can_refine()

    def rays_to_cover(self, fine: bool) -> int:
        cells = self.beam.bins_in_cells(self.space.shape)[0] * (1 + fine)
        return int(np.clip(round(cells + 0.2), 1, _MOST_RAYS))

    def remodelled(self, fine: bool, rays_per_bin: int) -> LinearProblem:
        if not fine and rays_per_bin == 1:
            return self.problem
        average, rays = Average(self.space), [rays_per_bin, 1 + fine][: self.space.ndim - 1]
        space = average.domain if fine else self.space
        model = "fast" if fast_pays(self.beam, space) else self._sampling[1]
        operator = self._modelled(space, rays, model)
        return self.problem.moved_to(operator, average.spread if fine else np.asarray)

    def thinned(self, cells: int) -> LinearProblem:
        """A coarser grid, fewer views and wider bins. The data term keeps its size."""
        factor = max(max(self.space.shape[:2]) / cells, 1)
        shape = *(max(round(n / factor), 2) for n in self.space.shape[:2]), *self.space.shape[2:]
        bins = max(round(factor / self.beam.bins_in_cells(self.space.shape)[0]), 1)
        step = max(int(self.seen().sum()) // _THINNED_VIEWS, 1)
        views = np.arange(self.beam.shape[0])
        runs = np.where(views % step, -1, views // step)
        thin = RayReducer(self.problem, self.beam, "fast" if self.orbit else "lengths").coarsened(
            shape, runs, (bins,)
        )
        return thin if thin.weights.any() else self.problem

    def coarser(self) -> LinearProblem | None:
        """Where noise hides the finest detail, half the cells across hold most of the answer."""
        shape, (data, weights) = self.space.shape, self._shaped()
        if min(shape[:2]) < 2 * fitted.COARSEST or self.unseen_normal():
            return None
        width = self.beam.bins_in_cells(shape)[0]
        if not self.is_sparse and best_blur(data, weights) * width < fitted.BLUR_FOR_COARSER:
            return None
        runs = view_runs(self.beam, max(shape[:2]) / 4, self.seen())
        runs = np.arange(len(runs)) if self.orbit else runs
        halved = (shape[0] + 1) // 2, (shape[1] + 1) // 2, *shape[2:]
        return self.reducer.coarsened(halved, runs, (2 if width < 1.4 else 1,))

    def sample(self) -> LinearProblem:
        """Return a few detector rows of a volume, with the slices that their rays cross."""
        if self.space.ndim != 3 or self.beam.shape[2] <= 2 * SAMPLE_SLICES:
            return self.problem
        if (heights := self.beam.height_range(self.space.shape)) is None:
            return self.problem
        (lowest, highest), (data, weights), nz = heights, self._shaped(), self.space.shape[2]
        activity = row_activity(data, weights) / (highest - lowest + SAMPLE_SLICES)
        first = int(np.argmax(np.convolve(activity, np.ones(SAMPLE_SLICES), "valid")))
        rows = slice(first, first + SAMPLE_SLICES)
        start, stop = max(int(lowest[rows].min()), 0), min(int(highest[rows].max()) + 1, nz)
        if not 0 < stop - start <= nz // 2:
            return self.problem
        return self.reducer.rows(rows, start, stop)

    def window(self, cells: Window, x: Array, residual: Array) -> tuple[LinearProblem, Array]:
        return self.reducer.window(cells, x, residual)
