"""What a run will take, estimated before it starts."""

import math
import timeit

import numpy as np
from scipy import fft

from odl_nid._base.memory import format_bytes
from odl_nid._base.threads import get_num_threads
from odl_nid.recipes.kinds.tomography import SAMPLE_SLICES
from odl_nid.recipes.request import Request
from odl_nid.recipes.running.direct import CELLS_PER_VIEW
from odl_nid.scans.scan import Scan
from odl_nid.volumes.slabs import LIBRARIES, cut_into_slabs, working_bytes

# All times are core-seconds of a processor that takes this long for the test in `_slowness`.
# They were set on the measured scans in docs/results.md.
_TEST_SECONDS = 1.4e-3
_PER_CELL, _PER_SAMPLE = 60e-9, 30e-9  # For one iteration.
_IN_VOLUMES = 8  # How much more those cost in a scan of SAMPLE_SLICES slices or more.
_PER_CELL_AND_VIEW = 1e-9  # The projection of a fan or a cone.
_FINAL_ITERATIONS, _FIRST_ITERATIONS = 70, 35
_SERIES_PER_CELL = 0.6e-6  # The whole run, reading and writing included.
_SCALING = 0.7  # The power of the thread count by which a run gets faster.
_WINDOWS, _ADAPTING, _START_UP = 45.0, 25.0, 5.0


def _slowness() -> float:
    """Return how much longer this processor takes than the one of the constants."""
    rows = np.zeros((512, 500), "complex64")  # Transformed in place, so no allocation is timed.
    times = timeit.repeat(lambda: fft.fft(rows, overwrite_x=True), number=1, repeat=50)
    return min(times) / _TEST_SECONDS


def seconds_for(scan: Scan, solved_slices: int, by_series: bool) -> float:
    """Estimate an automatic run that solves this many slices, overlaps included."""
    setup, views = scan.setup, len(scan.angles)
    cells = math.prod(setup.grid()[2]) / setup.slices
    per_slice = _PER_CELL * cells + _PER_SAMPLE * views * (setup.columns // setup.bin)
    per_slice *= _IN_VOLUMES if setup.slices >= SAMPLE_SLICES else 1
    per_slice += _PER_CELL_AND_VIEW * cells * views * bool(setup.distances)
    work = _FINAL_ITERATIONS * solved_slices + _FIRST_ITERATIONS * min(setup.slices, SAMPLE_SLICES)
    seconds = work * per_slice
    if by_series:  # A cone gets two passes.
        seconds = _ADAPTING + (1 + setup.is_cone) * _SERIES_PER_CELL * cells * solved_slices
    return _START_UP + (seconds + _WINDOWS) / get_num_threads() ** _SCALING


def _may_get_series(scan: Scan) -> bool:
    """Tell whether the learned series suits the geometry. Only the data settle the rest."""
    half_turns = max(float(np.ptp(scan.angles)) / np.pi, 1)
    is_dense = scan.space.shape[0] * half_turns <= CELLS_PER_VIEW * len(scan.angles)
    return scan.setup.slices >= SAMPLE_SLICES and is_dense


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
    memory = format_bytes(LIBRARIES + working_bytes(scan, max(thicknesses), "auto", fine))
    slowness = _slowness()
    time = _duration(slowness * seconds_for(scan, sum(thicknesses), by_series=False))
    if _may_get_series(scan):
        quick = _duration(slowness * seconds_for(scan, sum(thicknesses), by_series=True))
        time = f"{quick} if the data suit the learned method and else {time},"
        less = format_bytes(LIBRARIES + working_bytes(scan, max(thicknesses), "series"))
        memory = f"{less} or else {memory}"
    return (
        f"estimate: about {time} on "
        f"{get_num_threads()} thread{'s' * (get_num_threads() > 1)}, and "
        f"{memory} of memory" + f", in {len(slabs)} slabs (--memory)" * (len(slabs) > 1)
    )
