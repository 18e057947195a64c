"""What a run will take, estimated before it starts."""

import math

from odl_nid._base.memory import format_bytes
from odl_nid._base.threads import get_num_threads
from odl_nid.recipes.kinds.tomography import SAMPLE_SLICES
from odl_nid.recipes.request import Request
from odl_nid.scans.scan import Scan
from odl_nid.volumes.slabs import LIBRARIES, cut_into_slabs, working_bytes

# Core-seconds for one iteration, set so that the estimates match the runs in docs/results.md.
_PER_CELL, _PER_SAMPLE = 60e-9, 30e-9
_PER_CELL_AND_VIEW = 1e-9  # The projection of a fan or a cone.
_FINAL_ITERATIONS, _FIRST_ITERATIONS = 70, 35
_WINDOWS, _START_UP = 12.0, 3.0


def seconds_for(scan: Scan, solved_slices: int) -> float:
    """Estimate an automatic run that solves this many slices, overlaps included."""
    setup, views = scan.setup, len(scan.angles)
    cells = math.prod(setup.grid()[2]) / setup.slices
    per_slice = _PER_CELL * cells + _PER_SAMPLE * views * (setup.columns // setup.bin)
    per_slice += _PER_CELL_AND_VIEW * cells * views * bool(setup.distances)
    work = _FINAL_ITERATIONS * solved_slices + _FIRST_ITERATIONS * min(setup.slices, SAMPLE_SLICES)
    return _START_UP + (work * per_slice + _WINDOWS) / get_num_threads()


def _duration(seconds: float) -> str:
    size, unit = next(
        each for each in ((3600, "h"), (60, "min"), (0.1, "")) if seconds >= 2 * each[0]
    )
    return f"{seconds / size:.0f} {unit}" if unit else f"{seconds:.0f} s"


def describe_cost(scan: Scan) -> str:
    try:
        slabs, fine, *_ = cut_into_slabs(scan, Request(), None)
    except MemoryError as error:
        return f"estimate: {error}"
    thicknesses = [slab.last - slab.first for slab in slabs]
    memory = LIBRARIES + working_bytes(scan, max(thicknesses), "auto", fine)
    return (
        f"estimate: about {_duration(seconds_for(scan, sum(thicknesses)))} on "
        f"{get_num_threads()} thread{'s' * (get_num_threads() > 1)}, and "
        f"{format_bytes(memory)} of memory"
        + f", in {len(slabs)} slabs (--memory)"
        * (len(slabs) > 1)
    )
