"""Fewer samples that say the same about a small or coarse grid."""

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.operators.ray.beam import Beam

_SMEAR = 2.0  # Cells by which the grid's rim may turn within a run of merged views.


def view_runs(beam: Beam, radius: float, seen: Array) -> Array:
    """Return each view's run of neighbours. Views that are not ``seen`` each stay alone."""
    ways = beam.frames[:, 1, 0] / np.linalg.norm(beam.frames[:, 1, 0], axis=1, keepdims=True)
    turns = np.linalg.norm(np.diff(ways, axis=0), axis=1) * radius
    runs, alone = np.zeros(len(ways), int), np.flatnonzero(~seen)
    smear = 0.0
    for k, turn in enumerate(turns.tolist(), 1):
        smear += turn
        if anew := smear + turn > _SMEAR:
            smear = 0.0
        runs[k] = runs[k - 1] + anew
    runs[alone] = len(runs) + alone
    return np.unique(runs, return_inverse=True)[1]


def merged(values: Array, weights: Array, runs: Array, bins: int = 1) -> tuple[Array, Array]:
    """Return the weighted means over runs of views and of ``bins`` columns, and their weights."""
    columns = values.shape[1] // bins
    totals = np.zeros((2, runs.max() + 1, columns, *values.shape[2:]), values.dtype)
    for view, run in enumerate(runs.tolist()):
        for first in range(bins):
            part = view, slice(first, columns * bins, bins)
            totals[0, run] += values[part] * weights[part]
            totals[1, run] += weights[part]
    return totals[0] / np.where(totals[1] > 0, totals[1], 1), totals[1]


def middle_views(runs: Array) -> Array:
    """Return the view in the middle of each run."""
    counts = np.bincount(runs)
    return np.argsort(runs, kind="stable")[np.cumsum(counts) - (counts + 1) // 2]


def merged_beam(beam: Beam, runs: Array, bins: int) -> Beam:
    """Return the beam of the samples that `merged` makes."""
    frames = np.zeros((runs.max() + 1, *beam.frames.shape[1:]))
    np.add.at(frames, runs, beam.frames / np.bincount(runs)[runs, None, None, None])
    count = beam.shape[1] // bins * bins
    places = beam.coordinates[0][:count].reshape(count // bins, -1).mean(axis=1, keepdims=True)
    widths = beam.widths[0][:count].reshape(-1, bins).sum(axis=1)
    return Beam(frames, [places, *beam.coordinates[1:]], (widths, *beam.widths[1:]))
