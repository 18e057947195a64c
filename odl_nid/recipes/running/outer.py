"""The outer loop: linearise the measurement about the image, solve, and repeat."""

import math
from dataclasses import replace

import numpy as np

from odl_nid._base.layout import grid_of
from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.model.effects.hardening import BeamHardening
from odl_nid.model.effects.psf import with_refitted_psf
from odl_nid.model.measurement import Measurement
from odl_nid.model.noise.neighbours import without_impulses
from odl_nid.model.problem import LinearProblem
from odl_nid.operators.blur import Blur
from odl_nid.operators.resample import Average
from odl_nid.recipes import fitted
from odl_nid.recipes.families import FILTERED, NEURAL, VARIATION
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.ladder import carry_out, first_tv, runner_for
from odl_nid.recipes.running.neural import NeuralRun
from odl_nid.recipes.running.runner import Runner
from odl_nid.recipes.running.state import State

_PILOT_ROUNDS, _PILOT_ITERATIONS = 10, 25
_FINAL_ROUNDS = 3
# Where few samples see each cell, an image of the usual weight would take up the outliers.
_AGAINST_OUTLIERS = 3.0
_HALVINGS = 8
# A linearisation stands once renewing it moves the data by less than this share of the residual.
_SETTLED = 0.15


def first_problem(measurement: Measurement) -> LinearProblem:
    return measurement.first(kind_of(measurement.given).on_grid)


def needs_pilot(measurement: Measurement) -> bool:
    """Tell whether only a solve can give a linearisation that is worth choosing or solving on."""
    local = measurement.noise._weighs_by_neighbours and kind_of(measurement.given).on_grid
    return not measurement.is_fixed and (measurement.nonlinear is not None or not local)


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


def _change(old: LinearProblem, new: LinearProblem, projections: Array) -> float:
    """Return how differently two problems pull on the projections, as a share of the pull."""
    step = len(projections) >> 20 | 1
    before, after = (p.weights[::step] * (projections[::step] - p.data[::step]) for p in (old, new))
    larger = np.maximum(old.weights[::step], new.weights[::step])
    roots = np.sqrt(np.where(larger > 0, larger, np.inf))
    moved, pull = (np.sum((each / roots) ** 2, dtype=float) for each in (after - before, after))
    return math.sqrt(moved / pull) if pull else 0.0


def renew(measurement: Measurement, state: State, plan: Plan) -> tuple[Measurement, bool]:
    """Linearise about the state's image, and tell whether that changed the problem much."""
    old = state.problem
    if measurement.nonlinear is None:
        projections = state.projections()
        new = measurement.linearised(measurement.predicted(projections))
        if (change := _change(old, new, projections)) > _SETTLED:
            state.reweigh(new)
        return measurement, change > _SETTLED
    x = state.x
    if is_fine := old.domain.size != measurement.given.domain.size:
        average = Average(measurement.given.operator.domain)
        x = measurement.given.domain.flat(average(old.domain.element(x)))
    before, safe = state.residual * np.sqrt(old.weights), _damped(measurement, x)
    measurement = measurement.about(safe)
    new = plan.bounded(measurement.linearised(measurement.exactly(safe)))
    if safe is not x:
        state.x = average.spread(safe.reshape(new.domain.shape)).ravel() if is_fine else safe
    state.move_to(kind_of(new).remodelled(is_fine, plan.rays_per_bin))
    after = state.residual * np.sqrt(new.weights)
    return measurement, bool(np.linalg.norm(after - before) > _SETTLED * np.linalg.norm(after))


def pilot(measurement: Measurement, plan: Plan, progress: Progress) -> tuple[Measurement, State]:
    """Return a TV solution whose problem is the measurement linearised about it.

    The rounds use a convex likeness of the noise model, so that whatever many samples agree on
    enters the image before any sample is cast out. Where each cell has only one sample, its
    neighbours must tell instead.
    """
    plan = replace(plan, family=VARIATION, knobs={}, fine=False, rays_per_bin=1)
    noise, runner = measurement.noise, Runner(progress, fitted.SETTLED_OF_WAY["trial"])
    given = measurement.given
    if noise._convex() != noise and not kind_of(given).is_redundant:
        axes = grid_of(given.operator.range).ndim
        calm = without_impulses(given.data.reshape(given.samples.shape), axes)
        problem = measurement.linearised(calm.ravel())
    else:
        if noise._convex() != noise and not kind_of(given).on_grid:
            plan = plan.stronger(_AGAINST_OUTLIERS)
        measurement = replace(measurement, noise=noise._convex())
        problem = first_problem(measurement)
    state = first_tv(runner, plan.bounded(problem), plan, 2 * _PILOT_ITERATIONS)
    for _ in range(_PILOT_ROUNDS):
        measurement, changed = renew(measurement, state, plan)
        if not changed:
            break
        runner.tv(state, plan, _PILOT_ITERATIONS)
    measurement = replace(measurement, noise=noise)
    return renew(measurement, state, plan)[0], state


def linearised_at(measurement: Measurement, state: State) -> LinearProblem:
    return measurement.linearised(measurement.predicted(state.projections()))


def as_solved(measurement: Measurement, state: State) -> LinearProblem:
    """Return the state's last problem, on the measurement's own grid."""
    solved, given = state.problem, measurement.given
    if solved.domain.size == given.domain.size:
        return solved
    return replace(
        solved, operator=given.operator, low=given.low, high=given.high, support=given.support
    )


def hardened(measurement: Measurement, plan: Plan) -> Measurement:
    """Return the measurement with the plan's correction of the beam hardening."""
    if not plan.beam_hardening:
        return measurement
    problem = first_problem(measurement)
    return measurement.corrected(problem, BeamHardening(*plan.beam_hardening).corrected(problem))


def solve(
    measurement: Measurement, plan: Plan, progress: Progress, start: Array | None = None
) -> State:
    """Reconstruct from all the data. ``start`` is the plan's image from a coarser grid."""
    measurement = hardened(measurement, plan)
    if needs_pilot(measurement) and plan.tv_weight:
        measurement, state = pilot(measurement, plan, progress)
        problem = linearised_at(measurement, state)
        del state
    else:
        problem = first_problem(measurement)
    if plan.family == NEURAL:
        run = NeuralRun(plan.bounded(problem), plan, progress)
        for _ in range(0 if measurement.is_fixed else _FINAL_ROUNDS):
            measurement, changed = renew(measurement, run.state, plan)
            if not changed:
                break
            run.carry_on()
        return run.state
    state = carry_out(problem, plan, progress, start)
    if plan.family == FILTERED or plan.passes:
        return state
    runner = runner_for(problem, plan, progress)
    if plan.refit and type(state.problem.operator) is Blur:
        state.move_to(with_refitted_psf(state.problem, state.x))
        runner.carry_on(state, plan)
    for _ in range(0 if measurement.is_fixed else _FINAL_ROUNDS):
        measurement, changed = renew(measurement, state, plan)
        if not changed:
            break
        runner.round(state, plan, 1.0 if plan.levels else 0.0)
    return state
