"""Whether the model explains the data."""

import math
from collections.abc import Sequence

import numpy as np

from odl_nid._base.notes import Note
from odl_nid.model.effects.base import Effect, fitted
from odl_nid.model.effects.rings import Rings
from odl_nid.model.misfit import MISFIT_ALLOWED
from odl_nid.model.problem import Problem

_DENSE = 0.008  # of the largest attenuation
_OVER_CHANCE = 8.0  # times the noise of a pixel's mean
_CAUSES = "angles", "center", "values", "flats", "skip", "effects"


def dense_rings(effects: Sequence[Effect], problem: Problem, noise: float) -> str:
    """Return a warning's text if so many pixels are so far off that the fit's errors will show."""
    if not (offsets := [fitted(each)[0] for each in effects if isinstance(each, Rings)]):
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
    if misfit <= MISFIT_ALLOWED or not place:
        return None
    text = (
        f"the model leaves {misfit:.0%} of the data unexplained, beyond their noise, so the "
        f"image may be wrong; {place}; the cause can be the geometry, the kind of values, the "
        "flats, spoilt views, a fault of the scanner, or an object that moved or absorbs unevenly"
    )
    return Note("verdict", text, *_CAUSES, level="warning")
