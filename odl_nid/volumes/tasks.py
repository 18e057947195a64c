"""The work on one scan: choosing the plan, and solving a slab. Each task reads its own rows."""

import hashlib
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from odl_nid._base.layout import to_numpy
from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.recipes.calibration import labels_of
from odl_nid.recipes.families import FILTERED
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.kinds.tomography import SAMPLE_SLICES, row_activity
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.planning import carry_out, make_plan, output_map
from odl_nid.recipes.problem import Problem
from odl_nid.recipes.request import Request
from odl_nid.scans.scan import Scan
from odl_nid.volumes.slabs import Slab

Solved = dict[str, Array]
_PLACES_TRIED = 5


def problem_of(scan: Scan) -> Problem:
    """Return a scan's problem, and make the scan forget its own copy of the samples."""
    problem = Problem.read(scan.operator, scan.data, scan.weights, None, scan.support)
    scan.forget()
    return kind_of(problem).faster()


def digest(scan: Scan) -> str:
    """Return a hash of a scan's corrected samples."""
    return hashlib.sha256(
        b"".join(hashlib.sha256(np.ascontiguousarray(each).data).digest() for each in scan.samples)
    ).hexdigest()


def busiest_slice(scan: Scan) -> int:
    """Return the slice, of a few, with the most detail."""

    def activity(k: int) -> float:
        data, weights = (each.swapaxes(1, 2) for each in scan.part(range(k, k + 1)).samples)
        return float(row_activity(data, weights)[0])

    places = {(2 * k + 1) * scan.setup.slices // (2 * _PLACES_TRIED) for k in range(_PLACES_TRIED)}
    return max(sorted(places), key=activity) if len(places) > 1 else places.pop()


def sample_slices(scan: Scan) -> range:
    """Return the slices to choose parameters on."""
    count = scan.setup.slices
    if count <= SAMPLE_SLICES or scan.setup.is_cone:
        return range(count)
    first = min(max(busiest_slice(scan) - SAMPLE_SLICES // 2, 0), count - SAMPLE_SLICES)
    return range(first, first + SAMPLE_SLICES)


def plan_for(sample: Scan, request: Request, may_refine: bool, progress: Progress) -> Plan:
    return make_plan(kind_of(problem_of(sample)).sample(), request, progress, True, may_refine)


def solve_slab(scan: Scan, plan: Plan, slab: Slab, progress: Progress | None = None) -> Solved:
    """Return the kept slices and, for the volume's middle slice, what a report shows."""
    part = scan.part(range(slab.first, slab.last))
    kept = slice(slab.start - slab.first, slab.stop - slab.first)

    def slices(x: Any) -> Array:
        return part.image(x).reshape(-1, *scan.setup.image_shape[-2:])

    solved = {
        "input": np.array(digest(part)),
        "left_out": np.array(np.count_nonzero(part.samples[1][:, kept] == 0)),
    }
    if not part.weights.any():  # Rows outside the beam.
        empty = slices(np.zeros(part.space.shape, np.float32))[kept]
        return solved | {
            "image": empty,
            "labels": empty.astype(np.uint8),
            "status": np.array("no_data"),
        }
    problem = problem_of(part)
    state = carry_out(problem, plan, progress or Progress())
    state.regulariser = None
    x = to_numpy(output_map(problem, plan)(state.problem.domain.element(state.x)))
    solved |= {"image": slices(x)[kept], "status": np.array(str(state.status))}
    if plan.levels:
        solved["labels"] = slices(labels_of(x, plan.levels))[kept]
    if slab.start <= (middle := scan.setup.slices // 2) < slab.stop:
        here = middle - slab.first
        residual = (state.residual * (problem.weights > 0)).reshape(problem.samples.shape)
        plain = Plan(FILTERED, beam_hardening=plan.beam_hardening)
        filtered = x if plan.family == FILTERED else carry_out(problem, plain, Progress()).x
        solved |= {
            "shown": slices(x)[here],
            "fbp": slices(filtered.reshape(x.shape))[here],
            "residual": residual[..., here] if residual.ndim == 3 else residual,
            "gradient_norms": np.array([step.gradient_norm for step in state.history]),
        }
    return solved


def solve_on_cluster(
    client: Any, scan: Scan, plan: Plan, slabs: list[Slab], waiting: Callable[[], None]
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
                running[client.submit(solve_slab, scan, plan, slab, pure=False, retries=1)] = slab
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
