"""A ray transform whose rays we can read, and so model anew on any grid."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import odl

from odl_nid._base.layout import Space
from odl_nid._base.validate import Array
from odl_nid.model.noise.level import best_blur
from odl_nid.model.problem import LinearProblem
from odl_nid.model.reducer import merged, merged_beam, middle_views, view_runs
from odl_nid.operators.fbp import fbp, fill_gaps
from odl_nid.operators.ray.beam import Beam, is_readable, read_beam
from odl_nid.operators.ray.derived import BeamTransform
from odl_nid.operators.ray.models import fast_pays
from odl_nid.operators.ray.transform import ray_transform_onto, sampling_of
from odl_nid.operators.resample import Average, cropped, layers
from odl_nid.recipes import fitted
from odl_nid.recipes.kinds.general import General, Window
from odl_nid.recipes.kinds.views import Views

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
        self.is_sparse = max(self.space.shape[:2]) > fitted.SPARSE * problem.samples.shape[0]
        self.window_axes = 0 if self.is_sparse else 2

    @staticmethod
    def covers(operator: odl.Operator) -> bool:
        return isinstance(operator, BeamTransform) or (
            Views.covers(operator) and is_readable(operator.geometry, operator.domain)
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
        return 1 if self.beam.is_parallel or self.space.ndim == 2 else 4

    def _shaped(self) -> tuple[Array, Array]:
        shape = self.problem.samples.shape
        return self.problem.data.reshape(shape), self.problem.weights.reshape(shape)

    def _transform(self, space: Space, beam: Beam, more_weight: float = 1.0) -> BeamTransform:
        """Return the transform along ``beam``, which is given in the cells of the problem's
        grid.
        """
        weight = more_weight * float(np.max(self.problem.samples.weights))
        return BeamTransform(space, beam.regridded(self.space, space), weight, self._sampling[1])

    def filtered(self, blur: float = 0.0) -> Array:
        data, weights = self._shaped()
        image = fbp(self.problem.operator, fill_gaps(data, weights > 0), blur=blur)
        return np.clip(self.problem.domain.flat(image), *self.problem.limits())

    def start(self) -> Array:
        if self.derived or self.unseen_normal():
            return General.start(self)
        return self.filtered(max(fitted.START_BLUR * best_blur(*self._shaped()), 0.7))

    def unseen_normal(self) -> tuple[float, ...] | None:
        return None if self.derived else super().unseen_normal()

    def faster(self) -> LinearProblem:
        if self._sampling[1] == "fast" or not fast_pays(self.beam, self.space):
            return self.problem
        rays = [places.shape[1] for places in self.beam.coordinates]
        return replace(self.problem, operator=self._modelled(self.space, rays, "fast"))

    def _modelled(self, space: Space, rays: list[int], model: str) -> odl.Operator:
        operator = self.problem.operator
        if self.derived:
            return self._transform(space, self.beam.with_rays(rays))
        return ray_transform_onto(space, operator.geometry, operator.range, rays, model)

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
        if self.space.ndim != 2:
            return self.problem
        factor = max(max(self.space.shape) / cells, 1)
        shape = tuple(max(round(count / factor), 2) for count in self.space.shape)
        space = self._grid(shape)
        merge = max(round(factor / self.beam.bins_in_cells(self.space.shape)[0]), 1)
        step = max(int(self.seen().sum()) // _THINNED_VIEWS, 1)

        def thin(values: Array) -> Array:
            whole = values[::step, : values.shape[1] // merge * merge]
            return whole.reshape(-1, merge).mean(axis=1)

        data, weights = self._shaped()
        if not (kept := thin(weights)).any():
            return self.problem
        places, widths = (
            thin(self.beam.coordinates[0].mean(axis=1)[None]),
            thin(self.beam.widths[0][None]),
        )
        beam = Beam(self.beam.frames[::step], [places[:, None]], (merge * widths,))
        total = self.problem.samples.integral(np.ones(data.size))
        operator = BeamTransform(space, beam.regridded(self.space, space), total / len(kept))
        coarse = self._regridded(operator)
        return replace(
            coarse, data=thin(weights * data) / np.where(kept > 0, kept, 1), weights=kept
        )

    def coarser(self) -> LinearProblem | None:
        """Where noise hides the finest detail, half the cells across hold most of the answer."""
        shape, (data, weights) = self.space.shape, self._shaped()
        if min(shape[:2]) < 2 * fitted.COARSEST or self.unseen_normal():
            return None
        width = self.beam.bins_in_cells(shape)[0]
        if not self.is_sparse and best_blur(data, weights) * width < fitted.BLUR_FOR_COARSER:
            return None
        space = self._grid(((shape[0] + 1) // 2, (shape[1] + 1) // 2, *shape[2:]))
        runs, bins = view_runs(self.beam, max(shape[:2]) / 4, self.seen()), 1 + int(width < 1.4)
        data, weights = merged(data, weights, runs, bins)
        coarse = self._regridded(self._transform(space, merged_beam(self.beam, runs, bins)))
        return replace(coarse, data=data.ravel(), weights=weights.ravel())

    def _grid(self, shape: tuple[int, ...]) -> Space:
        return odl.uniform_discr(
            self.space.min_pt, self.space.max_pt, shape, dtype=self.space.dtype
        )

    def _regridded(self, operator: odl.Operator) -> LinearProblem:
        sizes = zip(operator.domain.shape, self.space.shape)
        nearest = np.ix_(*(((np.arange(m) + 0.5) * n / m).astype(int) for m, n in sizes))
        return self.problem.moved_to(operator, lambda image: image[nearest])

    def stand_in(self) -> LinearProblem:
        """Under heavy noise, windows of the fine grid are too few samples to choose by."""
        small = self.is_sparse and self.space.size <= 4 * fitted.LARGE
        if small or not (coarse := self.coarser()):
            return self.problem
        return Tomography(replace(coarse, is_stand_in=True)).stand_in()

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
        operator = self._transform(layers(self.space, start, stop), self.beam.cropped(1, rows))
        part = self.problem.moved_to(operator, lambda image: image[..., start:stop])
        return replace(part, data=data[..., rows].ravel(), weights=weights[..., rows].ravel())

    def window(self, cells: Window, x: Array, residual: Array) -> tuple[LinearProblem, Array]:
        """A window needs few views. Merging them blurs only the residual, which is small."""
        low, high = [cut.start for cut in cells], [cut.stop for cut in cells]
        beam, columns = self.beam.following(low, high)
        rows = np.prod(beam.shape[2:], dtype=int)
        columns += np.arange(len(columns))[:, None] * self.beam.shape[1]
        places = (columns[..., None] * rows + np.arange(rows)).reshape(len(columns), -1)
        runs = view_runs(beam, np.hypot(*np.subtract(high, low)[:2]) / 2, self.seen())
        misfit, weights = merged(residual[places], self.problem.weights[places], runs)
        views = middle_views(runs)
        misfit = np.where(weights > 0, misfit, residual[places[views]])  # Held-out samples.
        beam = beam._replace(frames=beam.frames[views])
        operator = self._transform(cropped(self.space, cells), beam)
        if beam.is_parallel and rows > 1:  # Many small FFTs are slower than a stack of rays.
            operator.model = "lengths"
        part = self.problem.moved_to(operator, lambda image: image[cells])
        data = part.project(x.reshape(self.space.shape)[cells]) - misfit.ravel()
        return replace(part, data=data, weights=weights.ravel()), places[views].ravel()
