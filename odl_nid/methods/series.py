"""The learned series, on data that turn into the image plus noise by one filter."""

import numpy as np

from odl_nid._base.layout import cell_sides
from odl_nid._base.progress import Progress
from odl_nid._base.transpose import first_axis_last, last_axis_first
from odl_nid._base.validate import Array
from odl_nid.functionals.learned import LearnedSchedule
from odl_nid.functionals.series import Steps, from_text, shipped_series
from odl_nid.methods.base import Plan, Solution
from odl_nid.model.problem import Denoising, Problem, Tomography
from odl_nid.solvers.unrolled import Spectrum, as_seen, run_series

_FREQUENCIES = np.linspace(0, 0.75, 385)
_LEAST_CELLS, _LEAST_SLICES = 16, 4
_UNEVEN = 2.5  # The noise's variance in FBP, over what the weights would allow.
_MOST_GAPS = 0.02
CELLS_PER_VIEW = 2.3  # in half a turn
_WIDEST_BIN, _MOST_STRETCH = 1.5, 1.3  # cells, and a cell's longest side over its shortest


def can_run(problem: Problem, cells_per_view: float = CELLS_PER_VIEW) -> bool:
    """Tell whether one filter turns the data into the image plus noise that the series knows."""
    space = problem.operator.domain
    if problem.domain.parts or not problem.domain.uniform or problem.correlate or space.ndim < 2:
        return False
    if min(space.shape[:2]) < _LEAST_CELLS or _is_stretched(cell_sides(space)[:2]):
        return False
    if isinstance(problem, Denoising):
        return space.ndim == 2 and bool(np.ptp(problem.weights) == 0)
    if not isinstance(problem, Tomography) or problem.is_derived or problem.unseen_normal():
        return False
    if problem.orbit and np.ptp(problem.orbit.angles) > 2.1 * np.pi:  # A helix's noise is not even.
        return False
    weights = problem.weights[:: problem.weights.size >> 18 | 1]
    used = weights[weights > 0].astype(float)
    return bool(
        problem.cells_per_view() <= cells_per_view
        and problem.beam.bins_in_cells(space.shape)[0] <= _WIDEST_BIN
        and len(used) >= (1 - _MOST_GAPS) * len(weights)
        and used.mean() * np.mean(1 / used) <= _UNEVEN
    )


def _is_stretched(sides: Array) -> bool:
    return bool(max(sides) > _MOST_STRETCH * min(sides))


def series_for(problem: Problem) -> str:
    """Name the series that suits the problem."""
    space = problem.operator.domain
    if not problem.has_views:
        return "picture"
    is_deep = space.ndim == 3 and space.shape[2] >= _LEAST_SLICES
    return "volume" if is_deep and not _is_stretched(cell_sides(space)) else "slice"


def series_of(problem: Problem, plan: Plan) -> Steps:
    """Return the plan's own series, or else the shipped one."""
    return from_text(plan.series["file"]) if plan.series else shipped_series(series_for(problem))


def noise_gain(problem: Problem) -> float:
    """Return the size of the data's noise, over that of a sample of weight 1."""
    weights = problem.weights[:: problem.weights.size >> 18 | 1]
    return float(np.mean(1 / weights[weights > 0], dtype=float)) ** 0.5


def as_slices(problem: Problem, image: Array) -> Array:
    image = image.astype(np.float32, copy=False).reshape(problem.domain.shape)
    return last_axis_first(image) if image.ndim == 3 else image[None].copy()


def seen_in(problem: Problem, data: Array) -> Array:
    """Return the slices that ``data`` show, with all their noise."""
    return as_slices(problem, problem.inverted(data))


def spectrum_of(problem: Problem, blur: float) -> Spectrum | None:
    """A back projection's noise rises with the frequency, until the detector's blur cuts it off."""
    if not isinstance(problem, Tomography):
        return None
    width, k = problem.beam.bins_in_cells(problem.domain.shape)[0], _FREQUENCIES
    highest = 0.5 / max(width, 1)
    power = np.maximum(k, 0.01) * (0.9 * np.exp(-((2 * np.pi * blur * k) ** 2)) + 0.1)
    response = np.sinc(np.minimum(k, highest) * width) ** 2  # The filter, and the cells.
    return Spectrum(k, response, (k <= highest) / power)


def schedule_of(problem: Problem, plan: Plan) -> LearnedSchedule | None:
    """Return the series that a plan runs, as a functional."""
    if not plan.passes or not (scale := plan.parameters["learned_weight"] * noise_gain(problem)):
        return None
    return LearnedSchedule._of(problem.operator.domain, series_of(problem, plan), scale)


def learned_image(problem: Problem, plan: Plan, progress: Progress) -> Solution:
    """Each pass after the first lets the true residual correct what the filter got wrong."""
    series = series_of(problem, plan)
    spectrum = spectrum_of(problem, plan.parameters["noise_blur"])
    scale = plan.parameters["learned_weight"] * noise_gain(problem)
    seen, passes = seen_in(problem, problem.data), plan.passes
    wanted = problem.support
    if wanted is not None:
        wanted = np.asarray(wanted.reshape(*problem.domain.shape[:2], -1).any(axis=2))
    for left in reversed(range(passes)):
        slices = run_series(series, seen, scale, spectrum, wanted) if scale else seen
        del seen
        x = first_axis_last(slices) if len(problem.domain.shape) == 3 else slices[0]
        x = problem.clipped(x.astype(problem.domain.dtype, copy=False).ravel())
        if left:
            seen = seen_in(problem, problem.data - problem.project(x))
            seen += as_seen(as_slices(problem, x), spectrum)
        progress.advance()
    return Solution(problem, x)
