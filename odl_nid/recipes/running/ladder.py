"""Solving on coarse grids first, where convergence is slow."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes import fitted
from odl_nid.recipes.families import FILTERED, NEURAL
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.direct import learned_image
from odl_nid.recipes.running.neural import NeuralRun
from odl_nid.recipes.running.runner import Runner
from odl_nid.recipes.running.state import State

#: Works on a state, given the runner that suits its grid and the number of grids still to come.
Work = Callable[[Runner, State, int], object]

_WEDGE_CELLS, _WEDGE_ITERATIONS = (128, 256), (100, 60, 20)


def rungs(problem: LinearProblem) -> list[LinearProblem]:
    """Return the problem on each grid that is worth solving on, the coarsest first."""
    coarse = kind_of(problem).coarser() if problem.start is None else None
    return [*rungs(coarse), problem] if coarse else [problem]


def _is_sparse_slice(problem: LinearProblem) -> bool:
    """Few views earn a slice more effort. A volume gets what its slabs would get."""
    return kind_of(problem).is_sparse and len(problem.domain.shape) < 3


def climb(runner: Runner, ladder: list[LinearProblem], work: Work) -> State:
    """Work on each problem in turn, from the image of the one before. It empties ``ladder``."""
    state = State.at(ladder.pop(0))
    work(runner, state, len(ladder))
    warm = replace(runner, effort=fitted.EFFORT_AFTER_COARSER, warm=True)
    while ladder:
        state.move_to(ladder.pop(0))
        work(runner if _is_sparse_slice(state.problem) else warm, state, len(ladder))
    return state


def first_tv(runner: Runner, problem: LinearProblem, plan: Plan, limit: float = 100) -> State:
    """Return the TV solution, from nothing."""
    plan = replace(plan, fine=False, rays_per_bin=1)
    return climb(runner, rungs(problem), lambda now, state, _: now.tv(state, plan, limit))


def _fill_wedge(runner: Runner, problem: LinearProblem, plan: Plan) -> State:
    """That takes many iterations, so most run on coarse grids."""
    sizes = [cells for cells in _WEDGE_CELLS if 1.4 * cells < max(problem.domain.shape[:2])]

    def work(_: Runner, state: State, left: int) -> None:
        if left == len(sizes):
            runner.tv(state, plan, 150)
        for share in (*fitted.LEVEL_SHARES, 1.0):
            runner.round(state, plan, share, _WEDGE_ITERATIONS[len(sizes) - left])

    return climb(runner, [*map(kind_of(problem).thinned, sizes), problem], work)


def fineness(problem: LinearProblem, plan: Plan) -> float:
    """Compare how far TV's pull moves a cell against the data with what it usually does."""
    volumes = np.mean(problem.samples.weights) / np.mean(problem.domain.weights)
    curvature = problem.noise_pull(1.0) ** 2 / volumes
    moved = plan.tv_weight / problem.side / (curvature or np.inf) / plan.contrast
    return float(np.clip(moved / fitted.EXACT_DATA, fitted.FINEST, 1)) if moved else 1.0


def runner_for(problem: LinearProblem, plan: Plan, progress: Progress) -> Runner:
    thorough = problem.domain.size <= fitted.LARGE or plan.levels or _is_sparse_slice(problem)
    size = "small" if thorough else "large"
    share = fineness(problem, plan) if problem.domain.size <= fitted.LARGE else 1.0
    effort = fitted.EFFORT[size] / share**0.5
    return Runner(progress, fitted.SETTLED_OF_WAY[size], effort, fineness=share)


def carry_out(
    problem: LinearProblem, plan: Plan, progress: Progress, start: Array | None = None
) -> State:
    """Solve as planned. ``start`` is the plan's image from a coarser grid."""
    if plan.family == FILTERED:
        x = kind_of(problem).filtered()
        return State(problem, x, x[:1])
    problem = plan.bounded(problem)
    if plan.passes:
        return learned_image(problem, plan, progress)
    if plan.family == NEURAL:
        return NeuralRun(problem, plan, progress).state
    if start is not None:
        runner = Runner(progress, fitted.SETTLED_OF_WAY["large"], fitted.EFFORT["large"], warm=True)
        return runner.finish(State.at(problem, start), plan)
    runner = runner_for(problem, plan, progress)
    if not plan.family.any_grid:
        return runner.carry_on(State.at(problem), plan)
    if plan.levels and kind_of(problem).unseen_normal():
        return _fill_wedge(runner, problem, plan)

    def work(now: Runner, state: State, left: int) -> None:
        here = replace(plan, fine=False, rays_per_bin=1) if left else plan
        if kind_of(problem).patience > 1:  # Strong smoothing fills what no sample sees much sooner.
            now.tv(state, here.stronger(8), 30)
        (now.finish if now.warm else now.carry_on)(state, here)

    return climb(runner, rungs(problem), work)
