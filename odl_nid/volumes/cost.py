"""What a run will take, estimated before it starts."""

import math
import timeit

import numpy as np
from scipy import fft

from odl_nid._base.memory import format_bytes
from odl_nid._base.threads import get_num_threads
from odl_nid.auto.default import LARGE_VOLUME
from odl_nid.auto.request import Request
from odl_nid.methods.series import CELLS_PER_VIEW
from odl_nid.scans.scan import Scan
from odl_nid.volumes.slabs import LIBRARIES, cut_into_slabs, working_bytes

# All times are core-seconds of a processor that takes this long for the test in `_slowness`.
# They were set on the scans whose times are in docs/results.md.
_TEST_SECONDS = 1.4e-3
_NEURAL_PER_CELL = 45e-6  # The network's steps, and the sums between them.
_PAIRS = 110  # of projections
_PER_SAMPLE, _PER_CELL_AND_VIEW = 20e-9, 0.3e-9  # For one pair: any beam, and a fan or a cone.
_SERIES_PER_CELL = 0.6e-6  # The whole run, reading and writing included.
_SCALING = 0.7  # The power of the thread count by which a run gets faster.
_CHOOSING, _START_UP = 18.0, 5.0  # Choosing includes the fit of the effects.


def _slowness() -> float:
    """Return how much longer this processor takes than the one of the constants."""
    rows = np.zeros((512, 500), "complex64")  # Transformed in place, so no allocation is timed.
    times = timeit.repeat(lambda: fft.fft(rows, overwrite_x=True), number=1, repeat=50)
    return min(times) / _TEST_SECONDS


def seconds_for(scan: Scan, solved_slices: int, by_series: bool) -> float:
    """Estimate an automatic run that solves this many slices, overlaps included."""
    setup, views = scan._sizes, len(scan.angles)
    cells = math.prod(setup.grid()[2]) / setup.slices
    pair = _PER_SAMPLE * views * (setup.columns // setup.bin)
    pair += _PER_CELL_AND_VIEW * cells * views * bool(setup.distances)
    per_slice = _NEURAL_PER_CELL * cells + _PAIRS * pair
    if by_series:  # A cone gets two passes.
        per_slice = (1 + setup.is_cone) * _SERIES_PER_CELL * cells
    return _START_UP + (solved_slices * per_slice + _CHOOSING) / get_num_threads() ** _SCALING


def _gets_series(scan: Scan) -> bool:
    """Tell whether the scan is a large volume with enough views for the learned series."""
    half_turns = max(float(np.ptp(scan.angles)) / np.pi, 1)
    is_dense = scan.space.shape[0] * half_turns <= CELLS_PER_VIEW * len(scan.angles)
    return scan._sizes.is_volume and scan.space.size >= LARGE_VOLUME and is_dense


def _duration(seconds: float) -> str:
    size, unit = next(
        each for each in ((3600, "h"), (60, "min"), (0.1, "")) if seconds >= 2 * each[0]
    )
    return f"{seconds / size:.0f} {unit}" if unit else f"{seconds:.0f} s"


def describe_cost(scan: Scan) -> str:
    try:
        slabs = cut_into_slabs(scan, Request(), None).slabs
    except MemoryError as error:
        return f"estimate: {error}"
    thicknesses = [slab.last - slab.first for slab in slabs]
    by_series = _gets_series(scan)
    needed = working_bytes(scan, max(thicknesses), "series" if by_series else "neural")
    memory = format_bytes(LIBRARIES + needed)
    time = _duration(_slowness() * seconds_for(scan, sum(thicknesses), by_series))
    return (
        f"estimate: about {time} on "
        f"{get_num_threads()} thread{'s' * (get_num_threads() > 1)}, and "
        f"{memory} of memory" + f", in {len(slabs)} slabs (--memory)" * (len(slabs) > 1)
    )
