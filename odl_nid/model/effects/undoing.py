"""Taking fitted effects out of a problem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame
from odl_nid.model.effects.shifts import Shifts
from odl_nid.model.effects.wishes import in_order
from odl_nid.model.problem import LinearProblem
from odl_nid.operators.ray.beam import is_readable, with_offsets
from odl_nid.operators.ray.transform import is_ours, ray_transform_onto, sampling_of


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


def with_moved_rays(problem: LinearProblem, offsets: Array | None) -> LinearProblem:
    """Return the problem with each view's detector moved by a length."""
    if offsets is None:
        return problem
    old = problem.operator
    geometry = with_offsets(old.geometry, offsets)
    operator = ray_transform_onto(old.domain, geometry, old.range, *sampling_of(old))
    return replace(problem, operator=operator)


def taken_out(problem: LinearProblem, effects: Sequence[Effect], frame: Frame) -> LinearProblem:
    """Like `undone`, but views are shifted by whole pixels, and their rays by the rest.

    Sharp edges alias, so no interpolation can shift a view by a part of a pixel without harm.
    """
    shifts, operator = [each for each in effects if isinstance(each, Shifts)], problem.operator
    if not (shifts and is_ours(operator) and is_readable(operator.geometry, operator.domain)):
        return undone(problem, effects, frame)
    whole, rest = shifts[0]._split()
    problem = undone(problem, [whole if each is shifts[0] else each for each in effects], frame)
    return with_moved_rays(problem, -rest * frame.pitch[0])
