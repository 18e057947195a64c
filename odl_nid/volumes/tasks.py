"""The work on one scan: choosing the plan, and solving a slab. Each task reads its own rows."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from tqdm import tqdm

from odl_nid._base.validate import Array
from odl_nid.recipes.grids import SAMPLE_SLICES, row_activity, sample_of
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.problem import Problem
from odl_nid.recipes.reconstruct import Request, carry_out, make_plan
from odl_nid.scans.scan import Scan
from odl_nid.volumes.slabs import Slab

Solved = dict[str, Array]
_PLACES_TRIED = 5


def _problem(scan: Scan) -> Problem:
    return Problem.read(scan.operator, scan.data, scan.weights, None, scan.support)


def digest(scan: Scan) -> str:
    """Return a hash of a scan's corrected samples."""
    return hashlib.sha256(
        b"".join(hashlib.sha256(np.ascontiguousarray(each).data).digest() for each in scan._samples)
    ).hexdigest()


def sample_slices(scan: Scan) -> range:
    """Return the slices to choose parameters on: the busiest of a few places."""
    count = scan._setup.slices
    if count <= SAMPLE_SLICES or scan._setup.is_cone:
        return range(count)

    def activity(k: int) -> float:
        data, weights = (each.swapaxes(1, 2) for each in scan._part(range(k, k + 1))._samples)
        return float(row_activity(data, weights)[0])

    middle = max(
        ((2 * k + 1) * count // (2 * _PLACES_TRIED) for k in range(_PLACES_TRIED)), key=activity
    )
    first = min(max(middle - SAMPLE_SLICES // 2, 0), count - SAMPLE_SLICES)
    return range(first, first + SAMPLE_SLICES)


def plan_for(sample: Scan, request: Request, may_refine: bool, bar: tqdm) -> Plan:
    return make_plan(sample_of(_problem(sample)), request, bar, True, may_refine)


def solve_slab(scan: Scan, plan: Plan, slab: Slab, bar: tqdm | None = None) -> Solved:
    """Return the kept slices and, for the volume's middle slice, what a report shows."""
    part = scan._part(range(slab.first, slab.last))
    kept = slice(slab.start - slab.first, slab.stop - slab.first)

    def slices(x: Any) -> Array:
        return part.image(x).reshape(-1, *scan._setup.image_shape[-2:])

    solved = {
        "input": np.array(digest(part)),
        "left_out": np.array(np.count_nonzero(part._samples[1][:, kept] == 0)),
    }
    if not part.weights.any():  # Rows outside the beam.
        empty = slices(np.zeros(part.space.shape, np.float32))[kept]
        return solved | {
            "image": empty,
            "labels": empty.astype(np.uint8),
            "status": np.array("no_data"),
        }
    problem, quiet = _problem(part), tqdm(disable=True)
    result = carry_out(problem, plan, quiet if bar is None else bar)
    solved |= {"image": slices(result.x)[kept], "status": np.array(str(result.status))}
    if result.labels is not None:
        solved["labels"] = slices(result.labels)[kept]
    if slab.start <= (middle := scan._setup.slices // 2) < slab.stop:
        here, residual = middle - slab.first, result.residual.data
        filtered = carry_out(problem, replace(plan, method="fbp"), quiet).x
        solved |= {
            "shown": slices(result.x)[here],
            "fbp": slices(filtered)[here],
            "residual": residual[..., here] if residual.ndim == 3 else residual,
            "gradient_norms": np.array([step.gradient_norm for step in result.history]),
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
