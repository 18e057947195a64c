"""Minimising a problem's data term plus a regulariser, from coarse grids to fine ones."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odl_nid._base.progress import Progress
from odl_nid.methods.base import Plan, Solution, Term
from odl_nid.model.problem import Problem
from odl_nid.solvers.result import Status
from odl_nid.solvers.solvers import LBFGSSolver
from odl_nid.tuning.stopping import AtRest

_CHECK_EVERY, _WATCHED_CELLS = 5, 1 << 17
_MEMORY = 3  # More saves fewer iterations than its memory traffic costs.
# Data count as exact if TV moves a cell by less than this share of the contrast.
_EXACT_DATA = 2e-3
_FINEST = 0.01
_NOISY, _WIDE = 1e-3, 1e9


class Effort(NamedTuple):
    """How long solves go on."""

    progress: Progress
    #: Multiplies the iteration limits.
    factor: float = 1.0
    #: The share of its way that an image at rest moves by in five iterations.
    rest: float = 0.04
    #: Whether images may be rounded to float32 meanwhile.
    may_round: bool = False

    def times(self, patience: float) -> "Effort":
        """The slower a solve converges, the more is left when its steps have become small."""
        return self._replace(factor=self.factor * patience, rest=self.rest / patience**3)


def may_round(problem: Problem, plan: Plan) -> bool:
    """Tell whether the noise far outweighs float32's rounding, and the slopes are in its range."""
    step = problem.data.size >> 16 | 1
    size = np.mean(problem.weights[::step] * np.square(problem.data[::step], dtype=float)) ** 0.5
    return bool(plan.noise > _NOISY * size and 1 / _WIDE < plan.contrast / problem.side < _WIDE)


def minimise(start: Solution, term: Term, limit: float, effort: Effort) -> Solution:
    """Run `LBFGSSolver` until the image is at rest, or for ``limit`` iterations."""
    problem = start.problem.in_single_precision() if effort.may_round else start.problem
    layout = problem.domain
    origin = start.x if start.origin is None else start.origin
    cells = np.s_[:: layout.size // _WATCHED_CELLS | 1]
    is_at_rest = AtRest(
        layout, start.x, origin, effort.rest, _CHECK_EVERY, 0, cells, effort.progress.advance
    )
    bounds = [e.reshape(layout.shape) if np.ndim(e) else float(e) for e in problem.limits()]
    solver = LBFGSSolver(problem.fit() + term(problem), tuple(bounds), memory=_MEMORY)
    most = max(round(limit * effort.factor), 1)
    result = solver.solve(
        layout.element(start.x.astype(layout.dtype, copy=False)), most, tol=0, stop=is_at_rest
    )
    status = Status.CONVERGED if result.status is Status.STOPPED else result.status
    x = start.problem.clipped(layout.flat(result.x).astype(start.problem.domain.dtype, copy=False))
    return Solution(start.problem, x, status, start.history + result.history, origin, term)


def first_image(problem: Problem) -> Solution:
    """Return the user's start, or else a quick image."""
    if problem.start is None:
        return Solution(problem, problem.rough_image())
    return Solution(problem, np.clip(problem.start, *problem.limits()))


def ladder(problem: Problem) -> list[Problem]:
    """Return the problem on each grid that is worth solving on, the coarsest first."""
    coarse = problem.coarser() if problem.start is None else None
    return [*ladder(coarse), problem] if coarse else [problem]


def climb(
    problems: Sequence[Problem],
    plan: Plan,
    effort: Effort,
    work: Callable[[Solution, Plan, Effort], Solution],
) -> Solution:
    """Work on each problem in turn, from the image of the one before and for half as long."""
    solution, plain = first_image(problems[0]), replace(plan, fine=False, rays_per_bin=1)
    for problem in problems:
        here = plan if problem is problems[-1] else plain
        solution = work(solution.moved_to(problem), here, effort)
        effort = effort._replace(factor=effort.factor / 2)
    return solution


def fineness(problem: Problem, plan: Plan) -> float:
    """Return how far TV's pull moves a cell against the data, over what it does on noisy data."""
    volumes = np.mean(problem.samples.weights) / np.mean(problem.domain.weights)
    curvature = problem.noise_pull(1.0) ** 2 / volumes
    moved = plan.tv_weight / problem.side / (curvature or np.inf) / plan.contrast
    return float(np.clip(moved / _EXACT_DATA, _FINEST, 1)) if moved else 1.0
