"""Solving slabs, one after another or side by side. Each reads its own rows."""

import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from odl_nid._base.notes import Note
from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.auto.calibration import labels_of
from odl_nid.auto.choose import with_stored_noise
from odl_nid.auto.leftover import lost_detail
from odl_nid.auto.pipeline import as_step, summary
from odl_nid.auto.verdict import dense_rings
from odl_nid.methods.base import Plan, Solution
from odl_nid.methods.fbp import FBP
from odl_nid.methods.outer import as_solved, solve
from odl_nid.model.effects.base import Effect
from odl_nid.model.measurement import Measurement
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.problem import Problem, Tomography
from odl_nid.operators.ray.transform import ray_transform_onto
from odl_nid.operators.resample import layers
from odl_nid.runs.rows import digest, measurement_of
from odl_nid.scans.scan import Scan
from odl_nid.scans.trajectories.scan import Trajectory
from odl_nid.solvers.result import Status
from odl_nid.volumes.cone import slab_measurement
from odl_nid.volumes.slabs import Slab, rows_seeing

Solved = dict[str, Array]


def part_for(scan: Scan, slab: Slab) -> Scan:
    return scan.part(rows_seeing(scan, slab))


class Recipe(NamedTuple):
    """All that a slab is solved with, besides its samples."""

    plan: Plan
    effects: Sequence[Effect]
    noise: NoiseModel | str = "auto"
    #: The stand-in for a cone beam's whole volume, with its binning.
    coarse: tuple[Array, int] | None = None


def _filtered(
    part: Scan, measurement: Measurement, plan: Plan, slab: Slab, first_row: int
) -> Array:
    """Return the slab by a method that begins with FBP, on a grid of only its own slices."""
    if part._sizes.is_cone or isinstance(part, Trajectory):
        start = part._sizes.margins()[2][0] + slab.first - first_row
        space = layers(part.space, start, start + slab.last - slab.first)
        geometry = measurement.given.operator.geometry
        operator = ray_transform_onto(space, geometry, part.operator.range, 1, "fast")
        given = replace(measurement.given, operator=operator, support=None)
        measurement = replace(measurement, given=given)
    return solve(measurement, plan, Progress()).x.reshape(measurement.given.domain.shape)


def filtered_slice(scan: Scan, recipe: Recipe, index: int) -> Array:
    """Return one slice's filtered back projection, with the recipe's corrections of the data."""
    plain = Plan(FBP, beam_hardening=recipe.plan.beam_hardening)
    slab = Slab(max(index - 1, 0), index, index + 1, min(index + 2, scan._sizes.slices))
    return solve_slab(scan, Recipe(plain, recipe.effects), slab)["image"][0]


def _middle_row(
    part: Scan, problem: Problem, solution: Solution, plan: Plan, row: int
) -> tuple[Array, Note | None]:
    """Return one detector row's residual, and a warning if that shows lost detail."""
    shape, solved = (*problem.samples.shape[:2], -1), solution.problem
    if isinstance(part, Trajectory):
        residual = (solution.residual * (problem.weights > 0)).reshape(shape)
        return residual[..., residual.shape[2] // 2], lost_detail(problem, residual.ravel(), plan)
    data, weights = (each.reshape(shape)[..., row] for each in (problem.data, problem.weights))
    if isinstance(solved, Tomography) and not plan.method.is_iterative(plan):
        residual = solved.row_residual(solution.x, row)  # It is far quicker than all rows.
    else:  # A row alone is modelled a little differently from how it was fitted.
        residual = solution.residual.reshape(shape)[..., row]
    flat, residual = part._flattened(), residual * (weights > 0)
    if not weights.any():
        return residual, None
    plane = Problem.read(flat.operator, data, weights, None, flat.support)
    return residual, lost_detail(plane.faster(), residual.ravel(), plan)


def solve_slab(
    scan: Scan,
    recipe: Recipe,
    slab: Slab,
    progress: Progress | None = None,
    ready: list[tuple[Measurement, Sequence[Effect]]] | None = None,
) -> Solved:
    """Return the kept slices and, for the volume's middle slice, what a report shows.

    ``ready`` may hold the slab's corrected measurement, which is then taken out of it.
    """
    rows, setup, progress = rows_seeing(scan, slab), scan._sizes, progress or Progress()
    part = part_for(scan, slab)
    kept = slice(slab.start - slab.first, slab.stop - slab.first)
    plan, effects, noise, coarse = recipe

    def slices(x: Array, first: int = 0) -> Array:
        own = x[..., first : first + slab.last - slab.first] if setup.is_volume else x
        return scan._framed(own.reshape(*x.shape[:2], -1)[..., kept])

    own_rows = part.samples[1]
    if not isinstance(part, Trajectory):
        own_rows = own_rows[:, max(slab.start - rows.start, 0) : slab.stop - rows.start]
    solved = {
        "input": np.array(digest(part)),
        "left_out": np.array(np.count_nonzero(own_rows == 0)),
    }
    del own_rows
    if not part.samples[1].max() > 0:  # Rows outside the beam.
        empty = np.zeros((slab.stop - slab.start, *setup.image_shape[-2:]), np.float32)
        return solved | {
            "image": empty,
            "error": empty,
            "labels": empty.astype(np.uint8),
            "status": np.array("no_data"),
        }
    middle, first, residual = setup.slices // 2, 0, np.zeros((2, 2), np.float32)
    shown = slab.start <= middle < slab.stop
    status, norms = Status.CONVERGED, list[float]()
    measurement, own = ready.pop() if ready else measurement_of(scan, effects, rows, part)
    part.forget()
    solved["effects"] = np.array([[each.name, summary(each)] for each in own], str)
    if shown:
        solved["dense"] = np.array(
            dense_rings(
                [*own, *(each for each in effects if each.parameters is not None)],
                measurement.given,
                plan.noise,
            )
        )
    if plan.passes and setup.is_cone and slab.last - slab.first < setup.slices:
        # A slab alone cannot predict rays that cross other slabs, so it has no true residual.
        measurement = with_stored_noise(measurement, plan, noise)
        x = _filtered(part, measurement, plan.changed(passes=1), slab, rows.start)
    elif plan.method == FBP:
        x = _filtered(part, measurement, plan, slab, rows.start)
    else:
        if coarse:
            measurement, start, first = slab_measurement(
                scan, part, measurement, slab, plan, *coarse
            )
            plan = replace(plan, beam_hardening=None)
        else:
            start, first = None, (*part._sizes.margins(), (0, 0))[2][0]
        measurement = with_stored_noise(measurement, plan, noise)
        solution = solve(measurement, plan, progress, start)
        x, status = solution.on_grid_of(measurement.given, solution.x), solution.status
        if solution.error is not None:
            solved["error"] = slices(solution.on_grid_of(measurement.given, solution.error), first)
        if shown:
            problem = as_solved(measurement, solution)
            residual, lost = _middle_row(part, problem, solution, plan, middle - rows.start)
            solved["lost"] = np.array(lost.text if lost else "")
        norms = [step.gradient_norm for step in solution.history]
        del solution, measurement
    solved |= {"image": slices(x, first), "status": np.array(str(status))}
    if not np.isfinite(solved["image"]).all():
        raise ValueError(
            f"the image is not finite, with cells of {setup.cell[0]:g} {setup.unit or 'pixels'}; "
            "check the pixel size and the size of the values"
        )
    if plan.levels:
        solved["labels"] = slices(labels_of(x, plan.levels), first)
    if shown:
        solved |= {
            "shown": solved["image"][middle - slab.start],
            "residual": residual,
            "fitted": np.array(json.dumps([as_step(each) for each in own])),
            "gradient_norms": np.array(norms),
        }
    return solved


def map_ahead(
    submit: Callable[..., Any], ahead: Callable[[], int], work: Callable, slabs: Iterable[Slab]
) -> Iterator[Solved]:
    """Like `map`, on threads or Dask's workers. Few slabs run ``ahead``, so that none pile up."""
    running = deque[Any]()
    try:
        for slab in slabs:
            running.append(submit(work, slab))
            while len(running) > ahead():
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()
