"""Whether the model explains the data."""

import math
from collections.abc import Sequence

import numpy as np

from odl_nid._base.notes import Note, as_runs
from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, fitted as fitted_parameters
from odl_nid.model.effects.rings import Rings
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes import fitted

_STANDS_OUT = 4.0  # times the usual energy
_DENSE = 0.008  # of the largest attenuation
_OVER_CHANCE = 8.0  # times the noise of a pixel's mean
_CAUSES = "angles", "center", "values", "flats", "skip", "effects"


def unexplained(problem: LinearProblem, residual: Array, noise: float) -> float:
    """Return the part of a fit's residual that is not noise, as a share of the data's spread."""
    step = residual.size >> 20 | 1
    weights, data, left = (
        each[::step].astype(float) for each in (problem.weights, problem.data, residual)
    )
    spread = np.sum(weights * (data - np.average(data, weights=weights)) ** 2)
    excess = np.sum(weights * left**2) - fitted.NOISE_ALLOWED * noise**2 * np.count_nonzero(weights)
    return math.sqrt(max(excess, 0) / spread) if spread else 0.0


def _standing_out(energies: Array) -> Array:
    """Return the few places that hold most of the energy, or none."""
    high = np.flatnonzero(energies > _STANDS_OUT * np.median(energies))
    is_local = len(high) < len(energies) / 3 and energies[high].sum() > energies.sum() / 2
    return high if is_local else high[:0]


def located(problem: LinearProblem, residual: Array) -> str:
    """Say where the residual of some views has its structure."""
    shape = (*problem.samples.shape[:2], -1)
    energies = problem.weights.reshape(shape) * residual.reshape(shape) ** 2
    if (views := _standing_out(energies.sum(axis=(1, 2), dtype=float))).size:
        indices = as_runs(np.unique(problem.file_views[views].round()))
        return f"most of it lies in the views {indices}, counted from 0"
    if (columns := _standing_out(energies.sum(axis=(0, 2), dtype=float))).size:
        share = columns / shape[1]
        where = f"between {share.min():.0%} and {share.max():.0%} of the detector's width"
        return f"most of it lies in a few columns, {where}"
    return "it is spread over views and columns"


def dense_rings(effects: Sequence[Effect], problem: LinearProblem, noise: float) -> str:
    """Return a warning's text if so many pixels are so far off that the fit's errors will show."""
    if not (offsets := [fitted_parameters(each)[0] for each in effects if isinstance(each, Rings)]):
        return ""
    data, weights = (e[:: e.size >> 16 | 1] for e in (problem.data, problem.weights))
    size, top = float(np.percentile(np.abs(offsets[0]), 75)), np.percentile(np.abs(data), 99)
    chance = noise / math.sqrt(problem.samples.shape[0] * weights.mean() or math.inf)
    if size <= max(_DENSE * top, _OVER_CHANCE * chance):
        return ""
    share = size / top
    return (
        f"many pixels were off by {share:.1%} of the signal or more, which cannot be fully told "
        "from what is round about the axis; values there may be wrong"
    )


def complaint(misfit: float, place: str | None) -> Note | None:
    """Return a warning if a fit left too much, given what `located` has found."""
    if misfit <= fitted.MISFIT_ALLOWED or not place:
        return None
    text = (
        f"the model leaves {misfit:.0%} of the data unexplained, beyond their noise, so the "
        f"image may be wrong; {place}; the cause can be the geometry, the kind of values, the "
        "flats, spoilt views, a fault of the scanner, or an object that moved or absorbs unevenly"
    )
    return Note("verdict", text, *_CAUSES, level="warning")
