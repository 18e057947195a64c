"""The work on one scan: choosing the plan, and solving a slab. Each task reads its own rows."""

import json
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from odl_nid._base.checksum import checksum
from odl_nid._base.layout import to_numpy
from odl_nid._base.notes import Note
from odl_nid._base.progress import Progress
from odl_nid._base.threads import together, work_alone
from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect
from odl_nid.model.measurement import Measurement
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.problem import LinearProblem
from odl_nid.operators.ray.transform import ray_transform_onto
from odl_nid.operators.resample import layers
from odl_nid.recipes.choosing.calibration import labels_of
from odl_nid.recipes.choosing.leftover import lost_detail
from odl_nid.recipes.choosing.verdict import dense_rings
from odl_nid.recipes.families import FILTERED
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.kinds.tomography import SAMPLE_SLICES, Tomography, row_activity
from odl_nid.recipes.pipeline import as_step, summary
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.planning import make_plan, notes_on, output_map, with_stored_noise
from odl_nid.recipes.request import Request
from odl_nid.recipes.running.outer import as_solved, solve
from odl_nid.recipes.running.state import State
from odl_nid.scans.scan import Scan
from odl_nid.scans.trajectories.scan import Trajectory
from odl_nid.solvers.result import Status
from odl_nid.volumes.cone import slab_measurement
from odl_nid.volumes.rows import measurement_of
from odl_nid.volumes.slabs import Slab, rows_seeing

Solved = dict[str, Array]
_PLACES_TRIED = 5
_BAND_SAMPLES = 1 << 23


def digest(scan: Scan) -> str:
    """Return a hash of a scan's corrected samples."""
    return checksum(*scan.samples)


def busiest_slice(scan: Scan) -> int:
    """Return the slice, of a few, with the most detail."""

    def activity(k: int) -> float:
        data, weights = (each.swapaxes(1, 2) for each in scan.part(range(k, k + 1)).samples)
        return float(row_activity(data, weights)[0])

    if isinstance(scan, Trajectory):  # Its rows are no slices.
        return scan.setup.slices // 2
    places = {(2 * k + 1) * scan.setup.slices // (2 * _PLACES_TRIED) for k in range(_PLACES_TRIED)}
    return max(sorted(places), key=activity) if len(places) > 1 else places.pop()


def sample_slices(scan: Scan, in_slabs: bool) -> range:
    """Return the slices to choose parameters on."""
    whole = (scan.setup.is_cone or isinstance(scan, Trajectory)) and not in_slabs
    return around_busiest(scan, scan.setup.slices if whole else SAMPLE_SLICES)


def around_busiest(scan: Scan, wanted: int) -> range:
    setup, count = scan.setup, scan.setup.slices
    if count <= wanted:
        return range(count)
    middle = busiest_slice(scan)
    if setup.is_cone:  # Far from the central ray, a few rows cross too many slices.
        level, reach = (setup.center_row - setup.rows.start) / setup.row_bin, 4 / setup.spread
        middle = round(min(max(middle, level - reach), level + reach))
    first = min(max(middle - wanted // 2, 0), count - wanted)
    return range(first, first + wanted)


def band_of(scan: Scan, most: int) -> range:
    """Return the slices to fit the scanner's effects on, which are at most ``most``."""
    setup = scan.setup
    if isinstance(scan, Trajectory):
        return sample_slices(scan, most < scan._shape[2])
    per_slice = len(scan.angles) * (setup.columns // setup.bin)
    count = max(min(most, _BAND_SAMPLES // per_slice), SAMPLE_SLICES)
    # The projector works on eight slices at once.
    count = count if count >= setup.slices else count - count % 8 or count
    if not setup.is_cone or count >= setup.slices:
        return around_busiest(scan, count)
    # Only about its central row is a cone like a fan.
    level = round((setup.center_row - setup.rows.start) / setup.row_bin)
    first = min(max(level - count // 2, 0), setup.slices - count)
    return range(first, first + count)


def plan_for(
    measurement: Measurement, request: Request, may_refine: bool, cells: int, progress: Progress
) -> tuple[Plan, tuple[Note, ...]]:
    measurement, plan = make_plan(measurement, request, progress, True, may_refine, False, cells)
    return plan, notes_on(measurement, plan, request)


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
    if part.setup.is_cone or isinstance(part, Trajectory):
        start = part.setup.margins()[2][0] + slab.first - first_row
        space = layers(part.space, start, start + slab.last - slab.first)
        geometry = measurement.given.operator.geometry
        operator = ray_transform_onto(space, geometry, part.operator.range, 1, "fast")
        given = replace(measurement.given, operator=operator, support=None)
        measurement = replace(measurement, given=given)
    return solve(measurement, plan, Progress()).x.reshape(measurement.given.domain.shape)


def filtered_slice(scan: Scan, recipe: Recipe, index: int) -> Array:
    """Return one slice's filtered back projection, with the recipe's corrections of the data."""
    plain = Plan(FILTERED, beam_hardening=recipe.plan.beam_hardening)
    slab = Slab(max(index - 1, 0), index, index + 1, min(index + 2, scan.setup.slices))
    return solve_slab(scan, Recipe(plain, recipe.effects), slab)["image"][0]


def _middle_row(
    part: Scan, problem: LinearProblem, state: State, plan: Plan, row: int
) -> tuple[Array, Note | None]:
    """Return one detector row's residual, and a warning if that shows lost detail."""
    shape, kind = (*problem.samples.shape[:2], -1), kind_of(problem)
    if isinstance(part, Trajectory):
        residual = (state.residual * (problem.weights > 0)).reshape(shape)
        return residual[..., residual.shape[2] // 2], lost_detail(problem, residual.ravel(), plan)
    data, weights = (each.reshape(shape)[..., row] for each in (problem.data, problem.weights))
    if (
        state.known_residual is None
        and isinstance(kind, Tomography)
        and part.setup.is_volume
        and state.problem is problem
    ):
        residual = kind.row_residual(state.x, row)
    else:
        residual = state.residual.reshape(shape)[..., row]
    flat, residual = part.flattened(), residual * (weights > 0)
    if not weights.any():
        return residual, None
    plane = LinearProblem.read(flat.operator, data, weights, None, flat.support)
    return residual, lost_detail(kind_of(plane).faster(), residual.ravel(), plan)


def solve_slab(
    scan: Scan,
    recipe: Recipe,
    slab: Slab,
    progress: Progress | None = None,
    ready: list[tuple[Measurement, Sequence[Effect]]] | None = None,
    part: Scan | None = None,
) -> Solved:
    """Return the kept slices and, for the volume's middle slice, what a report shows.

    ``ready`` may hold the slab's corrected measurement, which is then taken out of it. ``part``
    is the slab's part of the scan, if that has been read already.
    """
    rows, setup, progress = rows_seeing(scan, slab), scan.setup, progress or Progress()
    part = part or part_for(scan, slab)
    kept = slice(slab.start - slab.first, slab.stop - slab.first)
    plan, effects, noise, coarse = recipe

    def slices(x: Array, first: int = 0) -> Array:
        own = x[..., first : first + slab.last - slab.first] if setup.is_volume else x
        return scan.framed(own.reshape(*x.shape[:2], -1)[..., kept])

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
    elif plan.family == FILTERED:
        x = _filtered(part, measurement, plan, slab, rows.start)
    else:
        if coarse:
            measurement, start, first = slab_measurement(
                scan, part, measurement, slab, plan, *coarse
            )
            plan = replace(plan, beam_hardening=None)
        else:
            start, first = None, (*part.setup.margins(), (0, 0))[2][0]
        measurement = with_stored_noise(measurement, plan, noise)
        state, problem = solve(measurement, plan, progress, start), measurement.given
        x = to_numpy(output_map(problem, plan)(state.problem.domain.element(state.x)))
        status = state.status
        if state.error is not None:
            solved["error"] = slices(state.error.reshape(x.shape), first)
        if shown:
            residual, lost = _middle_row(
                part, as_solved(measurement, state), state, plan, middle - rows.start
            )
            solved["lost"] = np.array(lost.text if lost else "")
        norms = [step.gradient_norm for step in state.history]
        del state, problem, measurement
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


def _read(scan: Scan, slab: Slab) -> Scan:
    """Return the slab's part with its samples. A failure is left for the slab's own turn."""
    part = part_for(scan, slab)
    with suppress(Exception):
        _ = part.samples
    return part


def solve_reading_ahead(
    scan: Scan, recipe: Recipe, slabs: list[Slab]
) -> Iterator[tuple[Slab, Solved]]:
    """Yield the slabs in order, each solved while the next one is read and corrected."""
    part = _read(scan, slabs[0])
    for slab, following in pairwise(slabs):
        solve_it = partial(solve_slab, scan, recipe, slab, part=part)
        solved, part = together(solve_it, partial(_read, scan, following))
        yield slab, solved
        del solved
    yield slabs[-1], solve_slab(scan, recipe, slabs[-1], part=part)


def solve_side_by_side(
    scan: Scan, recipe: Recipe, slabs: list[Slab], threads: int
) -> Iterator[tuple[Slab, Solved]]:
    """Yield the slabs in order. Each has a thread, so the caller can save one meanwhile."""
    queue = iter(slabs)
    with ThreadPoolExecutor(threads, initializer=work_alone) as pool:

        def begun(count: int) -> list[tuple[Slab, Future[Solved]]]:
            return [(e, pool.submit(solve_slab, scan, recipe, e)) for e in islice(queue, count)]

        running = deque(begun(threads))
        while running:
            running[0][1].result()
            running.extend(begun(1))
            yield running[0][0], running.popleft()[1].result()


def solve_on_cluster(
    client: Any, scan: Scan, recipe: Recipe, slabs: list[Slab], waiting: Callable[[], None]
) -> Iterator[tuple[Slab, Solved]]:
    """Yield slabs as Dask's workers finish them. Dask redoes those of a worker that is lost."""
    from distributed import wait

    queue, running = iter(slabs), dict[Any, Slab]()
    try:
        while True:
            # Few are out at a time, so that finished slabs do not pile up on the workers.
            if not (threads := sum(client.nthreads().values())):
                waiting()
            for slab in islice(queue, max(threads + 1 - len(running), 0)):
                running[client.submit(solve_slab, scan, recipe, slab, pure=False, retries=1)] = slab
            if not running:
                return
            try:
                with client.as_current():
                    done = wait(list(running), timeout=5, return_when="FIRST_COMPLETED").done
            except TimeoutError:
                continue
            for future in done:
                solved = future.result()
                yield running.pop(future), solved
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
