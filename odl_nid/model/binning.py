"""Fewer samples that say nearly the same: wider bins, and merged views."""

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.operators.ray.beam import Beam

_SMEAR = 2.0  # Cells by which the grid's rim may turn within a run of merged views.


def summed(values: Array, blocks: tuple[int, ...], runs: Array | None = None) -> Array:
    """Add up ``blocks`` along the axes after the first, and the views of each run.

    What is left over of an axis is dropped, and so are the views whose run is −1.
    """
    if any(size > 1 for size in blocks):
        counts = [count // size for count, size in zip(values.shape[1:], blocks)]
        whole = values[:, *(slice(count * size) for count, size in zip(counts, blocks))]
        split = whole.reshape(
            len(values), *np.c_[counts, blocks].ravel(), *values.shape[len(blocks) + 1 :]
        )
        dtype = np.result_type(values, np.float32)
        values = split.sum(axis=tuple(range(2, 2 * len(blocks) + 1, 2)), dtype=dtype)
    if runs is None:
        return values
    totals = np.zeros((runs.max() + 1, *values.shape[1:]), values.dtype)
    for view in np.flatnonzero(runs >= 0).tolist():
        totals[runs[view]] += values[view]
    return totals


def averaged(
    values: Array, weights: Array, blocks: tuple[int, ...], runs: Array | None = None
) -> tuple[Array, Array]:
    """Return the weighted means over what `summed` adds up, and their weights."""
    totals, trust = summed(values * weights, blocks, runs), summed(weights, blocks, runs)
    return totals / np.where(trust > 0, trust, 1), trust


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


def middle_views(runs: Array) -> Array:
    """Return the view in the middle of each run."""
    counts = np.bincount(runs)
    return np.argsort(runs, kind="stable")[np.cumsum(counts) - (counts + 1) // 2]


def merged_beam(beam: Beam, runs: Array, bins: tuple[int, ...]) -> Beam:
    """Return the beam of the samples that `averaged` makes."""
    counts = np.bincount(runs[runs >= 0])[:, None, None, None]
    places, widths = list(beam.coordinates), list(beam.widths)
    for axis, count in enumerate(bins):
        places[axis] = summed(places[axis].mean(axis=1)[None], (count,)).T / count
        widths[axis] = summed(widths[axis][None], (count,))[0]
    return Beam(summed(beam.frames, (), runs) / counts, places, tuple(widths))
