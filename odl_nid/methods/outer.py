"""The outer loop: linearise the measurement about the image, solve, and repeat."""

import math
from dataclasses import replace

import numpy as np

from odl_nid._base.layout import grid_of
from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.methods.base import Plan, Solution
from odl_nid.methods.solving import Effort
from odl_nid.methods.tv import first_tv, solve_tv
from odl_nid.model.effects.hardening import BeamHardening
from odl_nid.model.effects.psf import with_refitted_psf
from odl_nid.model.measurement import Measurement
from odl_nid.model.noise.neighbours import without_impulses
from odl_nid.model.problem import Deblurring, Problem

_PILOT_ROUNDS, _PILOT_ITERATIONS = 10, 25
_FINAL_ROUNDS = 3
# Where few samples see each cell, an image of the usual weight would take up the outliers.
_AGAINST_OUTLIERS = 3.0
_HALVINGS = 8
# A linearisation stands once renewing it moves the data by less than this share of the residual.
_SETTLED = 0.15


def _damped(measurement: Measurement, x: Array) -> Array:
    """Go back toward the tangent's anchor, until the nonlinear operator fits about as well."""
    anchor = measurement.anchor
    assert anchor is not None
    with np.errstate(all="ignore"):
        allowed = 2 * measurement.loss(measurement.exactly(anchor))
        for _ in range(_HALVINGS):
            if measurement.loss(measurement.exactly(x)) <= allowed:
                return x
            x = (x + anchor) / 2
    return anchor


def _change(old: Problem, new: Problem, projections: Array) -> float:
    """Return how differently two problems pull on the projections, as a share of the pull."""
    step = len(projections) >> 20 | 1
    before, after = (p.weights[::step] * (projections[::step] - p.data[::step]) for p in (old, new))
    larger = np.maximum(old.weights[::step], new.weights[::step])
    roots = np.sqrt(np.where(larger > 0, larger, np.inf))
    moved, pull = (np.sum((each / roots) ** 2, dtype=float) for each in (after - before, after))
    return math.sqrt(moved / pull) if pull else 0.0


def renewed(
    measurement: Measurement, solution: Solution, plan: Plan
) -> tuple[Measurement, Solution, bool]:
    """Linearise about the solution's image, and tell whether that changed the problem much."""
    old = solution.problem
    if measurement.nonlinear is None:
        new = linearised_at(measurement, solution)
        if _change(old, new, solution.projections) <= _SETTLED:
            return measurement, solution, False
        problem = replace(old, data=new.data, weights=new.weights)
        return measurement, replace(solution, problem=problem), True
    x = solution.on_grid_of(measurement.given, solution.x).ravel()
    before, safe = solution.residual * np.sqrt(old.weights), _damped(measurement, x)
    measurement = measurement.about(safe)
    new = plan.bounded(measurement.linearised(measurement.exactly(safe)))
    if safe is not x:
        solution = replace(solution, problem=new, x=safe, origin=None)
    is_fine = old.domain.size != new.domain.size
    solution = solution.moved_to(new.remodelled(is_fine, plan.rays_per_bin))
    after = solution.residual * np.sqrt(new.weights)
    has_changed = np.linalg.norm(after - before) > _SETTLED * np.linalg.norm(after)
    return measurement, solution, bool(has_changed)


def pilot(measurement: Measurement, plan: Plan, progress: Progress) -> tuple[Measurement, Solution]:
    """Return a TV solution whose problem is the measurement linearised about it.

    The rounds use a convex likeness of the noise model, so that whatever many samples agree on
    enters the image before any sample is cast out. Where each cell has only one sample, its
    neighbours must tell instead.
    """
    plan, effort = replace(plan, fine=False, rays_per_bin=1), Effort(progress)
    noise, given = measurement.noise, measurement.given
    if noise._convex() != noise and not given.is_redundant:
        calm = without_impulses(given.shaped()[0], grid_of(given.operator.range).ndim)
        problem = measurement.linearised(calm.ravel())
    else:
        if noise._convex() != noise and not given.on_grid:
            plan = plan.stronger(_AGAINST_OUTLIERS)
        measurement = replace(measurement, noise=noise._convex())
        problem = measurement.first()
    solution = first_tv(problem, plan, effort, 2 * _PILOT_ITERATIONS)
    for _ in range(_PILOT_ROUNDS):
        measurement, solution, has_changed = renewed(measurement, solution, plan)
        if not has_changed:
            break
        solution = solve_tv(solution, plan, effort.times(problem.patience), _PILOT_ITERATIONS)
    return renewed(replace(measurement, noise=noise), solution, plan)[:2]


def linearised_at(measurement: Measurement, solution: Solution) -> Problem:
    return measurement.linearised(measurement.predicted(solution.projections))


def as_solved(measurement: Measurement, solution: Solution) -> Problem:
    """Return the solution's last problem, on the measurement's own grid."""
    solved, given = solution.problem, measurement.given
    if solved.domain.size == given.domain.size:
        return solved
    return replace(given, data=solved.data, weights=solved.weights, start=None)


def hardened(measurement: Measurement, plan: Plan) -> Measurement:
    """Return the measurement with the plan's correction of the beam hardening."""
    if not plan.beam_hardening:
        return measurement
    problem = measurement.first()
    return measurement.corrected(problem, BeamHardening(*plan.beam_hardening).corrected(problem))


def solve(
    measurement: Measurement, plan: Plan, progress: Progress, near: Array | None = None
) -> Solution:
    """Reconstruct from all the data. ``near`` is the plan's image from a coarser grid."""
    measurement, method = hardened(measurement, plan), plan.method
    if measurement.needs_pilot and plan.tv_weight:
        measurement, solution = pilot(measurement, plan, progress)
        problem = linearised_at(measurement, solution)
        del solution
    else:
        problem = measurement.first()
    solution = method.solve(problem, plan, progress, near)
    if not method.is_iterative(plan):
        return solution
    if plan.refit and isinstance(solution.problem, Deblurring):
        refitted = with_refitted_psf(solution.problem, solution.x)
        solution = method.solve(replace(refitted, start=solution.x), plan, progress)
    for _ in range(0 if measurement.is_fixed else _FINAL_ROUNDS):
        measurement, solution, has_changed = renewed(measurement, solution, plan)
        if not has_changed:
            break
        solution = method.resume(solution, plan, progress)
    return solution
