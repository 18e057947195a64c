"""From known material values to the paper's three constructions."""

import math
from collections.abc import Sequence

import numpy as np

from odl_nid._base.validate import Array, distinct_levels, one_of
from odl_nid.penalties.base import Penalty
from odl_nid.penalties.classic import PeronaMalik
from odl_nid.penalties.designed import DesignedFlux
from odl_nid.penalties.shifted import ShiftedPeronaMalik


def edge_strengths(levels: Sequence[float], side: float, sigma: float) -> Array:
    """Return the distinct gradient magnitudes of edges between levels, on cells of ``side``."""
    values = distinct_levels(levels)
    jumps = np.sort(np.subtract.outer(values, values)[np.tril_indices(len(values), -1)])
    jumps = jumps[np.append(True, jumps[1:] > jumps[:-1] * (1 + 1e-6))]
    # The share of a Gaussian-smoothed step that falls between the two cells beside it.
    return jumps / side * (math.erf(side / (sigma * math.sqrt(8))) if sigma else 1)


def _perona_malik(edges: Array) -> tuple[list[Penalty], Array]:
    thresholds = 0.25 * edges
    return [PeronaMalik(each) for each in thresholds], thresholds**-3


def _shifted(edges: Array) -> tuple[list[Penalty], Array]:
    # Each term smooths the magnitudes between one edge strength and the next. The first starts at
    # zero, so that noise is smoothed too.
    below = np.append(0, edges[:-1])
    shifts = np.where(below > 0, below + 0.4 * (edges - below), 0)
    thresholds = 0.25 * (edges - shifts)
    onsets = 0.75 * (shifts - below) / np.where(below > 0, shifts, 1)
    terms: list[Penalty] = [ShiftedPeronaMalik(*each) for each in zip(thresholds, shifts, onsets)]
    return terms, edges**-3


def _designed(edges: Array) -> tuple[list[Penalty], Array]:
    below, above = np.append(0, edges[:-1]), np.append(edges[1:], 2 * edges[-1])
    starts = below + np.where(below > 0, 0.6, 0.15) * (edges - below)
    intervals = list(zip(starts, edges + 0.2 * (above - edges)))
    return [DesignedFlux(intervals, drop=0.8, recovery=0.25)], np.ones(1)


_CONSTRUCTIONS = {"perona-malik": _perona_malik, "shifted": _shifted, "designed": _designed}


def penalties_for_edges(edges: Array, construction: str) -> tuple[list[Penalty], list[float]]:
    """Return penalties that sharpen these edges, and weights that give a largest flux of 1."""
    one_of("construction", construction, _CONSTRUCTIONS)
    penalties, shares = _CONSTRUCTIONS[construction](edges)
    s = np.geomspace(edges[0] / 100, edges[-1], 2000)
    peak = np.max(sum(share * penalty.flux(s) for penalty, share in zip(penalties, shares)))
    return penalties, (shares / peak).tolist()
