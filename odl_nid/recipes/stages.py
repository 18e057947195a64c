"""Carrying out a plan: TV, then the edge term, then the material levels."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from odl.functionals import Functional
from tqdm import tqdm

from odl_nid._base.layout import Element, dot
from odl_nid._base.validate import Array
from odl_nid.functionals.adaptive import AdaptiveNID
from odl_nid.functionals.scheduled import ScheduledFunctional
from odl_nid.functionals.schedules import Sigmoid
from odl_nid.operators.resample import Average
from odl_nid.recipes.grids import remodelled, resampled, thinned
from odl_nid.recipes.plan import TV_LEFT, Plan
from odl_nid.recipes.problem import Problem
from odl_nid.solvers.result import Result, Status
from odl_nid.solvers.solvers import LBFGSSolver

_MEMORY = 3  # More saves fewer iterations than its memory traffic costs.
_CHECK_EVERY = 10
_SETTLED = 2e-4  # of the contrast, as the root mean square change between two checks
_ROUND = 30  # iterations
_OMEGA = Sigmoid(1.0, TV_LEFT, midpoint=10, width=3)
_OMEGA_SETTLED = 46
LEVEL_SHARES = (0.1, 0.2, 0.4, 0.7, 1.0)


class State(NamedTuple):
    """An image on the grid of ``problem``, and the solve that it came from."""

    problem: Problem
    x: Array
    regulariser: Functional | None = None
    result: Result | None = None


@dataclass
class Runner:
    """Runs stages. ``effort`` multiplies their iteration limits."""

    bar: tqdm
    effort: float = 1.0

    def solve(
        self, state: State, regulariser: Functional, plan: Plan, limit: float, least: int = 0
    ) -> State:
        """Minimise until the image has settled, but not before iteration ``least``."""
        problem, before, count = state.problem, state.x, 0
        allowed = (_SETTLED * plan.contrast / self.effort) ** 2 * len(before)

        def watch(x: Element) -> None:
            nonlocal before, count
            count += 1
            self.bar.update()
            if count % _CHECK_EVERY == 0:
                now = problem.domain.flat(x)
                change, before = now - before, now
                if count >= least and dot(change, change) <= allowed:
                    raise StopIteration

        solver = LBFGSSolver(problem.fit() + regulariser, problem.bounds(), memory=_MEMORY)
        iterations = max(round(limit * self.effort), least)
        result = solver.solve(problem.domain.element(state.x), iterations, tol=0, callback=watch)
        if result.status is Status.STOPPED:
            result = replace(result, status=Status.CONVERGED)
        earlier = state.result.history if state.result else ()
        if isinstance(regulariser, ScheduledFunctional):
            regulariser = regulariser.at(result.iterations)
        return State(
            problem,
            problem.domain.flat(result.x),
            regulariser,
            replace(result, history=earlier + result.history),
        )

    def tv(self, state: State, plan: Plan, limit: float = 100) -> State:
        return self.solve(state, plan.tv(state.problem), plan, limit)

    def remodel(self, state: State, plan: Plan) -> tuple[State, Average | None]:
        """Move a TV solution to the plan's grid and rays."""
        if not plan.fine and plan.rays_per_bin == 1:
            return state, None
        problem, average = remodelled(state.problem, plan.fine, plan.rays_per_bin)
        x = resampled(state.x.reshape(state.problem.domain.shape), problem.domain.shape).ravel()
        return self.tv(state._replace(problem=problem, x=x), plan, _ROUND), average

    def round(self, state: State, plan: Plan, share: float = 0.0, limit: float = _ROUND) -> State:
        """Solve with the final regulariser, guided by the image, and a share of the levels."""
        problem = state.problem
        if plan.method == "guided":
            regulariser = plan.guided(problem, state.x)
        elif plan.method == "tv":
            regulariser = plan.tv(problem)
        else:
            regulariser = TV_LEFT * plan.tv(problem) + plan.edges(problem)
        if share:
            regulariser = regulariser + share * plan.materials(problem)
        return self.solve(state, regulariser, plan, limit)

    def edges(self, state: State, plan: Plan) -> State:
        if plan.method == "anid":
            edges = 1 / (1 - TV_LEFT) * plan.edges(state.problem)
            adaptive = AdaptiveNID(plan.tv(state.problem), edges, _OMEGA)
            return self.solve(state, adaptive, plan, 3 * _ROUND, _OMEGA_SETTLED)
        if plan.method == "nid":
            return self.round(state, plan, limit=3 * _ROUND)
        for _ in range(plan.rounds):
            state = self.round(state, plan)
        return state

    def levels(self, state: State, plan: Plan) -> State:
        """Switch the levels term on by steps."""
        for share in LEVEL_SHARES if plan.levels else ():
            state = self.round(state, plan, share, 20)
        return state

    def run(self, problem: Problem, plan: Plan) -> tuple[State, Average | None]:
        """Carry out the whole plan, from nothing."""
        problem = plan.bounded(problem)
        if plan.levels and problem.has_missing_wedge:
            return self._coarse_to_fine(problem, plan), None
        state, average = self.remodel(self.tv(State(problem, problem.rough_image()), plan), plan)
        state = self.levels(self.edges(state, plan), plan)
        if state.result and state.result.status is Status.MAX_ITER:
            state = self.solve(state, state.regulariser, plan, 200 if plan.method == "tv" else 60)
        return state, average

    def _coarse_to_fine(self, problem: Problem, plan: Plan) -> State:
        """Fill a missing wedge. That takes many iterations, so most run on coarse grids."""
        sizes = [cells for cells in (128, 256) if 1.4 * cells < max(problem.domain.shape)]
        ladder = [*(thinned(problem, cells) for cells in sizes), problem]
        state = self.tv(State(ladder[0], ladder[0].rough_image()), plan, 150)
        for each, limit in zip(ladder, (100, 60, 20)):
            x = resampled(state.x.reshape(state.problem.domain.shape), each.domain.shape)
            state = state._replace(problem=each, x=x.ravel())
            for share in (*LEVEL_SHARES, 1.0):
                state = self.round(state, plan, share, limit)
        return state
