"""Taking fitted effects out of a problem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame
from odl_nid.model.effects.wishes import in_order
from odl_nid.model.problem import LinearProblem


def stacked(values: Array, problem: LinearProblem) -> Array:
    """Return flat samples as (views, columns, rows)."""
    return values.reshape(*problem.samples.shape[:2], -1)


def undone(problem: LinearProblem, effects: Sequence[Effect], frame: Frame) -> LinearProblem:
    """Return the problem without the fitted ``effects``."""
    if not effects:
        return problem
    data, weights = (stacked(each, problem) for each in (problem.data, problem.weights))
    for effect in in_order(effects):
        data, weights = effect.undo(data, weights, frame)
    return replace(problem, data=np.where(weights > 0, data, 0).ravel(), weights=weights.ravel())
