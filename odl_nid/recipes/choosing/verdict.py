"""Whether the model explains the data."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from odl_nid._base.notes import Note, as_runs
from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, fitted as fitted_parameters
from odl_nid.model.effects.rings import Rings
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes import fitted

_STANDS_OUT = 4.0  # times the usual energy
_DENSE = 0.008  # of the largest attenuation
_OVER_CHANCE = 8.0  # times the noise of a pixel's mean
_NEARBY = 9  # views and columns that share one shift
_LIKE_A_SHIFT = 0.3  # of the residual's energy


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


def _shifted(residual: Array, weights: Array, data: Array) -> float:
    """Return the energy that shifting explains, either of whole views or smoothly by parts."""
    slopes = np.gradient(residual + data, axis=1)
    sums = [np.sum(weights * slopes * each, axis=2, dtype=float) for each in (residual, slopes)]
    by_parts = [ndimage.uniform_filter(each, _NEARBY) for each in sums]
    by_views = [each.sum(axis=1) for each in sums]
    return max(
        float(np.sum(pull**2 / np.where(size > 0, size, np.inf)))
        for pull, size in (by_parts, by_views)
    )


def located(problem: LinearProblem, residual: Array) -> tuple[str, tuple[str, ...]]:
    """Say where the residual of some views has its structure, and which options bear on that."""
    shape = (*problem.samples.shape[:2], -1)
    left, weights = residual.reshape(shape), problem.weights.reshape(shape)
    energies = weights * left**2
    if (views := _standing_out(energies.sum(axis=(1, 2), dtype=float))).size:
        indices = as_runs(np.unique(problem.file_views[views].round()))
        return f"most of it lies in the views {indices}, counted from 0", ("skip",)
    if _shifted(left, weights, problem.data.reshape(shape)) > _LIKE_A_SHIFT * energies.sum():
        text = "edges lie beside their places, as from a wrong geometry or an object that moved"
        return text, ("angles", "center", "source_distance")
    if (columns := _standing_out(energies.sum(axis=(0, 2), dtype=float))).size:
        share = columns / shape[1]
        where = f"between {share.min():.0%} and {share.max():.0%} of the detector's width"
        return f"most of it lies in a few columns, {where}", ("flats", "columns", "effects")
    return "it is spread over views and columns, and does not look like a wrong geometry", (
        "values",
        "flats",
    )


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


def complaint(misfit: float, place: tuple[str, tuple[str, ...]] | None) -> Note | None:
    """Return a warning if a fit left too much, given what `located` has found."""
    if misfit <= fitted.MISFIT_ALLOWED or not place:
        return None
    text = (
        f"the model leaves {misfit:.0%} of the data unexplained, beyond their noise, so the "
        f"image may be wrong; {place[0]}"
    )
    return Note("verdict", text, *place[1], level="warning")
