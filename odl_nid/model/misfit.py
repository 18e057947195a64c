"""How much of the data a fit leaves unexplained, and where."""

import math

import numpy as np

from odl_nid._base.notes import as_runs
from odl_nid._base.validate import Array
from odl_nid.model.problem import Problem

#: The share of the data that may stay unexplained, beyond this many times the noise's variance.
MISFIT_ALLOWED, _NOISE_ALLOWED = 0.05, 1.5
_STANDS_OUT = 4.0  # times the usual energy


def unexplained(problem: Problem, residual: Array, noise: float) -> float:
    """Return the part of a fit's residual that is not noise, as a share of the data's spread."""
    step = residual.size >> 20 | 1
    weights, data, left = (
        each[::step].astype(float) for each in (problem.weights, problem.data, residual)
    )
    spread = np.sum(weights * (data - np.average(data, weights=weights)) ** 2)
    excess = np.sum(weights * left**2) - _NOISE_ALLOWED * noise**2 * np.count_nonzero(weights)
    return math.sqrt(max(excess, 0) / spread) if spread else 0.0


def _standing_out(energies: Array) -> Array:
    """Return the few places that hold most of the energy, or none."""
    high = np.flatnonzero(energies > _STANDS_OUT * np.median(energies))
    is_local = len(high) < len(energies) / 3 and energies[high].sum() > energies.sum() / 2
    return high if is_local else high[:0]


def located(problem: Problem, residual: Array) -> str:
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
