"""Whether the model explains the data."""

import math

import numpy as np

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes import fitted
from odl_nid.recipes.plan import Plan


def unexplained(problem: LinearProblem, residual: Array, noise: float) -> float:
    """Return the part of a fit's residual that is not noise, as a share of the data's spread."""
    step = residual.size >> 20 | 1
    weights, data, left = (
        each[::step].astype(float) for each in (problem.weights, problem.data, residual)
    )
    spread = np.sum(weights * (data - np.average(data, weights=weights)) ** 2)
    excess = np.sum(weights * left**2) - fitted.NOISE_ALLOWED * noise**2 * np.count_nonzero(weights)
    return math.sqrt(max(excess, 0) / spread) if spread else 0.0


def complaint(plan: Plan, suspects: tuple[str, ...]) -> Note | None:
    """Return a warning that names the options to check, if the plan's fit left too much."""
    if plan.misfit <= fitted.MISFIT_ALLOWED or not suspects:
        return None
    text = (
        f"the model leaves {plan.misfit:.0%} of the data unexplained, beyond their noise, so the "
        "image may be wrong; check the geometry and the values"
    )
    return Note("verdict", text, *suspects, level="warning")
