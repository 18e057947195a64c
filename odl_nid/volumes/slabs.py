"""Cutting a volume into overlapping slabs that fit in memory."""

import math
from typing import Any, NamedTuple

from odl_nid._base.memory import available_memory, format_bytes, memory_limit
from odl_nid._base.threads import get_num_threads, spans
from odl_nid.auto.request import Request
from odl_nid.methods.base import Plan
from odl_nid.model.problem.tomography import SAMPLE_SLICES
from odl_nid.runs.rows import can_refine
from odl_nid.scans.scan import Scan
from odl_nid.scans.trajectories.scan import Trajectory

OVERLAP = 4
_THICKEST = 64  # Thicker slabs gain nothing, and an interruption would lose more.
LIBRARIES = 400 << 20
# Measured peaks, rounded up: per cell of the grid solved on, and per sample.
_BYTES = {"fbp": (24, 36), "tv": (77, 36), "series": (24, 28), "neural": (112, 36)}
_SERIES_CELLS = 64 << 20  # More in one slab would save little overlap, and take much memory.
_FILTERED_CELLS = 4 << 20  # FBP has no overlap, and small slabs stay nearer the cache.
_OVER_MARGINS = 2  # A helix's slab, over the slices that are solved twice.
_MOST_BYTES = (112, 36)
_PER_FITTED_SAMPLE = 80
_PER_RAY = 400  # Setting up the 2-D projector.


class Slab(NamedTuple):
    """Slices ``first`` to ``last`` are solved, and ``start`` to ``stop`` of those are kept."""

    first: int
    start: int
    stop: int
    last: int


class Cutting(NamedTuple):
    slabs: list[Slab]
    #: Whether the grid may be refined, which takes up to eight times the cells.
    may_refine: bool
    #: By how much a cone beam's stand-in for the whole volume is binned.
    coarsening: int = 1
    #: How many slices' samples fit into memory while the scanner's effects are fitted.
    most_slices: int = SAMPLE_SLICES


def rows_seeing(scan: Scan, slab: Slab) -> range:
    """Return the detector rows that a slab is solved from, counted like its slices."""
    setup = scan._sizes
    if not setup.is_cone or slab.last - slab.first == setup.slices:
        return range(slab.first, slab.last)
    level, share = (
        (setup.center_row + 0.5 - setup.rows.start) / setup.row_bin,
        min(setup.spread, 0.8),
    )
    ends = [
        level + (z - level) / (1 + side * share)
        for z in (slab.first, slab.last)
        for side in (-1, 1)
    ]
    return range(max(math.floor(min(ends)) - 1, 0), min(math.ceil(max(ends)) + 1, setup.slices))


def working_bytes(scan: Scan, slices: int, method: str, fine: bool = False) -> int:
    """Estimate the arrays that solving this many slices takes, wherever they lie."""
    setup, count = scan._sizes, scan._sizes.slices
    per_cell, per_sample = _BYTES.get(method, _MOST_BYTES)
    if isinstance(scan, Trajectory):
        first = (count - slices) // 2
        views, box = scan._seeing(range(first, first + slices))
        cells = math.prod(box.grid()[2]) * 8**fine
        return per_cell * cells + per_sample * len(views) * math.prod(scan._shape[1:])
    *plane, depth = (*setup.grid()[2], 1)[:3]
    slabs = Slab(0, 0, 0, slices), Slab(count - slices, 0, 0, count)
    rows, rays = (
        max(len(rows_seeing(scan, slab)) for slab in slabs),
        len(scan.angles) * (setup.columns // setup.bin),
    )
    depth = depth if slices == count else slices
    cells = math.prod(plane) * depth * 2 ** ((2 + setup.is_volume) * fine)
    return per_cell * cells + rays * (per_sample * rows + _PER_RAY * (not setup.is_cone))


def _budget_and_room(memory: int | None) -> tuple[int, int]:
    """Return the bytes for the whole process, and those for its arrays."""
    budget = min(memory or memory_limit() // 2, available_memory() + LIBRARIES)
    return budget, max(budget - LIBRARIES, budget // 2)


def _method_of(plan: Plan) -> str:
    return "series" if plan.passes else plan.method.name


def at_once(scan: Scan, slabs: list[Slab], plan: Plan, memory: int | None) -> int:
    """Return how many slabs to solve side by side. Only FBP's are thin and quick enough."""
    if plan.method.name != "fbp" or scan._sizes.is_cone or isinstance(scan, Trajectory):
        return 1
    needed = working_bytes(scan, max(slab.last - slab.first for slab in slabs), "fbp")
    return min(get_num_threads(), len(slabs), _budget_and_room(memory)[1] // needed)


def cut_into_slabs(scan: Scan, request: Request, memory: int | None) -> Cutting:
    """Return the slabs for a memory budget, or refuse a job that cannot fit."""
    (budget, room), setup = _budget_and_room(memory), scan._sizes
    per_slice = _PER_FITTED_SAMPLE * len(scan.angles) * (setup.columns // setup.bin)
    return _cut(scan, request, budget, room)._replace(most_slices=room // per_slice)


def _cut_trajectory(scan: Trajectory, method: Any, earlier: Plan | None, room: int) -> Cutting:
    """A slab takes the views that see it, and all the slices that those cross."""
    count = scan._sizes.slices
    crossed = scan._seeing(range(count // 2, count // 2 + 1))[1].grid()[2][2]
    thickness = min(count, max(_THICKEST, _OVER_MARGINS * crossed))
    while thickness > SAMPLE_SLICES and working_bytes(scan, thickness, method) > room:
        thickness -= 1
    cuts = spans(count, math.ceil(count / thickness))
    fine = bool(earlier and earlier.fine)
    return Cutting([Slab(start, start, stop, stop) for start, stop in cuts], fine)


def _cut(scan: Scan, request: Request, budget: int, room: int) -> Cutting:
    earlier = request.earlier_plan
    method = _method_of(earlier) if earlier else getattr(request.method, "name", request.method)
    if method == "auto" and not (request.levels or request.materials):
        method = "neural"  # The series is cut anew once it has been chosen.
    count, is_free = scan._sizes.slices, isinstance(scan, Trajectory)
    overlap = 0 if method == "fbp" or is_free else OVERLAP  # A trajectory's parts bring their own.
    thinnest = min(count, max(2 * overlap + 2, SAMPLE_SLICES))
    if (least := working_bytes(scan, thinnest, method)) > room:
        what = "even the thinnest slab" if count > 1 else "this image"
        what = "this volume" if least == working_bytes(scan, count, method) and count > 1 else what
        factor = math.ceil(
            scan._sizes.bin * (least / max(room, 1)) ** (1 / 3 if is_free else 1 / 2)
        )
        raise MemoryError(
            f"{what} needs about {format_bytes(least + min(least, LIBRARIES))} "
            "of memory, but the budget is "
            f"{format_bytes(budget)}; use --bin {factor}, a smaller --size, fewer "
            "--rows or --views, or more --memory"
        )
    if isinstance(scan, Trajectory):
        return _cut_trajectory(scan, method, earlier, room)
    # Slabs get the grid that a whole solve would, as long as the thinnest one fits.
    is_quick = method in _BYTES and scan._sizes.is_volume  # These refine only a slice.
    fine = can_refine(scan) and not is_quick and working_bytes(scan, thinnest, method, True) <= room
    fine = earlier.fine if earlier else fine
    if scan._sizes.is_cone and working_bytes(scan, count, method) <= room:
        return Cutting(
            [Slab(0, 0, count, count)], fine and working_bytes(scan, count, method, True) <= room
        )
    fine, coarsening = fine and not scan._sizes.is_cone, 1
    while scan._sizes.is_cone and method not in ("fbp", "series") and coarsening < count // 2:
        coarse = scan._coarsened(coarsening := coarsening + 1)
        if working_bytes(coarse, coarse._sizes.slices, method) <= room:
            break
    thickness, thickest = thinnest, _THICKEST * (1 + 3 * scan._sizes.is_cone)
    if method == "series":
        thickest = min(thickest, max(_SERIES_CELLS // scan._sizes.size**2, 6 * OVERLAP))
    if method == "fbp" and not scan._sizes.is_cone:
        thickest = min(thickest, max(_FILTERED_CELLS // scan._sizes.size**2, SAMPLE_SLICES))
    while (
        thickness < min(count, thickest)
        and working_bytes(scan, thickness + 1, method, fine) <= room
    ):
        thickness += 1
    if thickness == count:
        return Cutting([Slab(0, 0, count, count)], fine)
    if thickness >= 16:
        thickness -= thickness % 8  # The projector works on eight slices at once.
    needed = math.ceil((count - 2 * overlap) / (thickness - 2 * overlap))
    even = math.ceil((count + 2 * overlap * (needed - 1)) / needed)
    step = 4 if method == "series" else 8
    thickness = min(thickness, step * math.ceil(even / step))
    kept, slabs, start = thickness - 2 * overlap, [], 0
    while start < count:
        first = max(min(start - overlap, count - thickness), 0)
        stop = count if first + thickness == count else first + overlap + kept
        slabs.append(Slab(first, start, stop, first + thickness))
        start = stop
    return Cutting(slabs, fine, coarsening)
