"""Fewer samples and cells that say nearly the same: binning, cropping and coarsening."""

from dataclasses import replace
from typing import Any

import numpy as np
import odl

from odl_nid._base.layout import Space
from odl_nid._base.validate import Array
from odl_nid.model.problem import LinearProblem
from odl_nid.operators.ray.beam import Beam
from odl_nid.operators.ray.derived import BeamTransform
from odl_nid.operators.resample import cropped, layers

#: A range of cells along each axis of a grid.
Window = tuple[Any, ...]

_SMEAR = 2.0  # Cells by which the grid's rim may turn within a run of merged views.


def summed(values: Array, blocks: tuple[int, ...], runs: Array | None = None) -> Array:
    """Add up ``blocks`` along the axes after the first, and the views of each run.

    What is left over of an axis is dropped, and so are the views whose run is −1.
    """
    if any(size > 1 for size in blocks):
        counts = [count // size for count, size in zip(values.shape[1:], blocks)]
        whole = values[:, *(slice(count * size) for count, size in zip(counts, blocks))]
        split = whole.reshape(
            len(values), *np.c_[counts, blocks].ravel(), *values.shape[len(blocks) + 1 :]
        )
        dtype = np.result_type(values, np.float32)
        values = split.sum(axis=tuple(range(2, 2 * len(blocks) + 1, 2)), dtype=dtype)
    if runs is None:
        return values
    totals = np.zeros((runs.max() + 1, *values.shape[1:]), values.dtype)
    for view in np.flatnonzero(runs >= 0).tolist():
        totals[runs[view]] += values[view]
    return totals


def averaged(
    values: Array, weights: Array, blocks: tuple[int, ...], runs: Array | None = None
) -> tuple[Array, Array]:
    """Return the weighted means over what `summed` adds up, and their weights."""
    totals, trust = summed(values * weights, blocks, runs), summed(weights, blocks, runs)
    return totals / np.where(trust > 0, trust, 1), trust


def view_runs(beam: Beam, radius: float, seen: Array) -> Array:
    """Return each view's run of neighbours. Views that are not ``seen`` each stay alone."""
    ways = beam.frames[:, 1, 0] / np.linalg.norm(beam.frames[:, 1, 0], axis=1, keepdims=True)
    turns = np.linalg.norm(np.diff(ways, axis=0), axis=1) * radius
    runs, alone = np.zeros(len(ways), int), np.flatnonzero(~seen)
    smear = 0.0
    for k, turn in enumerate(turns.tolist(), 1):
        smear += turn
        if anew := smear + turn > _SMEAR:
            smear = 0.0
        runs[k] = runs[k - 1] + anew
    runs[alone] = len(runs) + alone
    return np.unique(runs, return_inverse=True)[1]


def middle_views(runs: Array) -> Array:
    """Return the view in the middle of each run."""
    counts = np.bincount(runs)
    return np.argsort(runs, kind="stable")[np.cumsum(counts) - (counts + 1) // 2]


def merged_beam(beam: Beam, runs: Array, bins: tuple[int, ...]) -> Beam:
    """Return the beam of the samples that `averaged` makes."""
    counts = np.bincount(runs[runs >= 0])[:, None, None, None]
    places, widths = list(beam.coordinates), list(beam.widths)
    for axis, count in enumerate(bins):
        places[axis] = summed(places[axis].mean(axis=1)[None], (count,)).T / count
        widths[axis] = summed(widths[axis][None], (count,))[0]
    return Beam(summed(beam.frames, (), runs) / counts, places, tuple(widths))


class RayReducer:
    """Makes smaller problems of one whose rays are ``beam``, in the cells of its grid."""

    def __init__(self, problem: LinearProblem, beam: Beam, model: str) -> None:
        self.problem, self.beam, self.model = problem, beam, model
        self.space = problem.operator.domain
        self.data = problem.data.reshape(problem.samples.shape)
        self.weights = problem.weights.reshape(problem.samples.shape)

    def transform(self, space: Space, beam: Beam, more_weight: float = 1.0) -> BeamTransform:
        """Return the transform from another grid along ``beam``."""
        weight = more_weight * float(np.max(self.problem.samples.weights))
        return BeamTransform(space, beam.regridded(self.space, space), weight, self.model)

    def coarsened(
        self, shape: tuple[int, ...], runs: Array, bins: tuple[int, ...]
    ) -> LinearProblem:
        """Return the problem on a grid of ``shape``, with merged views and ``bins``.

        The data term keeps its size, also where views are dropped.
        """
        space = odl.uniform_discr(
            self.space.min_pt, self.space.max_pt, shape, dtype=self.space.dtype
        )
        beam = merged_beam(self.beam, runs, bins)
        operator = self.transform(space, beam, 1 / float(np.mean(runs >= 0)))
        sizes = zip(shape, self.space.shape)
        nearest = np.ix_(*(((np.arange(m) + 0.5) * n / m).astype(int) for m, n in sizes))
        data, weights = averaged(self.data, self.weights, bins, runs)
        coarse = self.problem.moved_to(operator, lambda image: image[nearest])
        firsts = np.unique(runs, return_index=True)[1][int(runs.min() < 0) :]
        return replace(
            coarse,
            data=data.ravel(),
            weights=weights.ravel(),
            views=self.problem.file_views[firsts],
        )

    def rows(self, rows: slice, start: int, stop: int) -> LinearProblem:
        """Return the problem of some detector rows, whose rays cross only the given slices."""
        operator = self.transform(layers(self.space, start, stop), self.beam.cropped(1, rows))
        part = self.problem.moved_to(operator, lambda image: image[..., start:stop])
        return replace(
            part, data=self.data[..., rows].ravel(), weights=self.weights[..., rows].ravel()
        )

    def window(self, cells: Window, x: Array, residual: Array) -> tuple[LinearProblem, Array]:
        """Return the problem of some cells with the others held at ``x``, and its samples' places.

        A window needs few views. Merging them blurs only the residual, which is small.
        """
        low, high = [cut.start for cut in cells], [cut.stop for cut in cells]
        beam, columns = self.beam.following(low, high)
        rows = np.prod(beam.shape[2:], dtype=int)
        columns += np.arange(len(columns))[:, None] * self.beam.shape[1]
        places = (columns[..., None] * rows + np.arange(rows)).reshape(len(columns), -1)
        seen = self.weights.reshape(len(columns), -1).max(axis=1) > 0
        runs = view_runs(beam, np.hypot(*np.subtract(high, low)[:2]) / 2, seen)
        misfit, weights = averaged(residual[places], self.problem.weights[places], (), runs)
        views = middle_views(runs)
        misfit = np.where(weights > 0, misfit, residual[places[views]])  # Held-out samples.
        operator = self.transform(
            cropped(self.space, cells), beam._replace(frames=beam.frames[views])
        )
        # Many small FFTs are slower than a stack of rays.
        if beam.is_parallel and rows > 1 and beam.heights() is not None:
            operator.model = "lengths"
        part = self.problem.moved_to(operator, lambda image: image[cells])
        data = part.project(x.reshape(self.space.shape)[cells]) - misfit.ravel()
        return replace(
            part, data=data, weights=weights.ravel(), views=self.problem.file_views[views]
        ), places[views].ravel()
