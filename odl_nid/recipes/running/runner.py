"""Carrying out a plan: TV, then the family's regulariser, then the material levels."""

import sys
from dataclasses import dataclass

from odl.functionals import Functional

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.functionals.levels import MaterialLevels
from odl_nid.recipes import fitted
from odl_nid.recipes.families import NEURAL
from odl_nid.recipes.families.base import ROUND
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.state import State, distance, watched
from odl_nid.solvers.descent import Descent
from odl_nid.solvers.least_squares import LeastSquares
from odl_nid.solvers.neural import MOST_ROUNDS
from odl_nid.solvers.objective import Objective
from odl_nid.solvers.result import Status
from odl_nid.solvers.searches import Wolfe

_CHECK_EVERY = 5
_MEMORY = 3  # More saves fewer iterations than its memory traffic costs.
_SEARCH = Wolfe(decrease=1e-4, curvature=0.9)


@dataclass(frozen=True)
class Runner:
    """Runs stages. ``effort`` multiplies their iteration limits."""

    progress: Progress
    #: The share of its way from the start that an image may still move by, and count as settled.
    tolerance: float
    effort: float = 1.0
    #: Whether a state's later solves have set lengths, so that their results can be compared.
    in_step: bool = False
    #: Whether states come from a coarser grid, on which the plan has been carried out.
    warm: bool = False
    #: Multiplies all tolerances, where the data are so exact that smaller changes still count.
    fineness: float = 1.0

    def solve(
        self, state: State, regulariser: Functional, plan: Plan, limit: float, least: int = 0
    ) -> None:
        """Minimise until the image has stopped changing, but not before iteration ``least``."""
        problem, before = state.problem, watched(state.x)
        patience = max(kind_of(problem).patience, plan.family.patience)
        limit = round(limit * self.effort * patience)
        # A fine grid's gain lies in the few cells on edges, which a mean change hardly shows.
        pace = state.pace * fitted.FINE_PATIENCE**plan.fine
        if self.in_step and pace:
            least = least or round(limit * min(pace / fitted.SLOW_PACE, 1))
        squares = LeastSquares(problem.operator, problem.weights, state.residual)
        descent = Descent(Objective(regulariser, squares), problem.box(), _SEARCH, _MEMORY)
        descent.begin(state.x)
        descent.shorten_first_step()
        state.regulariser, state.status = regulariser, Status.MAX_ITER
        state.x = before  # The solver alone holds the image, so that each step can free the last.
        for count in range(1, (least or limit) + 1):
            status = descent.step(0.0, sys.maxsize)
            self.progress.advance()
            if status is None and count % _CHECK_EVERY == 0 and not least:
                now = watched(descent.point.x)
                if (
                    distance(now, before)
                    <= self._settled(state, plan, now, pace or count) / patience**5
                ):
                    status = Status.CONVERGED
                before = now
            if status is not None:
                state.status = status
                break
        state.x = descent.point.x
        if squares.residual is not state.known_residual:
            state.known_residual = None
        state.history += tuple(descent.history)
        state.pace = state.pace or max(count, fitted.QUICK_PACE)

    def _settled(self, state: State, plan: Plan, now: Array, pace: float) -> float:
        """The way from the start image stands for the size of the errors that are being removed.

        The slower a problem converges, the more is left when its steps have become small.
        """
        way = 0.0 if plan.unseen_normal else distance(now, state.origin)
        allowed = self.tolerance * way * min(fitted.QUICK_PACE / pace, 1)
        return self.fineness * max(allowed, fitted.SETTLED_OF_CONTRAST * plan.contrast)

    def tv(self, state: State, plan: Plan, limit: float = 100) -> None:
        self.solve(state, plan.family.total_variation(plan, state.problem), plan, limit)

    def remodel(self, state: State, plan: Plan) -> None:
        """Move a TV solution to the plan's grid and rays."""
        problem = kind_of(state.problem).remodelled(plan.fine, plan.rays_per_bin)
        if problem is not state.problem:
            state.move_to(problem)
            self.tv(state, plan, ROUND)

    def round(self, state: State, plan: Plan, share: float = 0.0, limit: float = ROUND) -> None:
        """Solve with the final regulariser, guided by the image, and a share of the levels."""
        problem, state.regulariser = state.problem, None
        regulariser = plan.family.functional(plan, problem, state.x)
        if share:
            weight = share * plan.levels_weight / problem.side
            regulariser += MaterialLevels(problem.operator.domain, plan.levels or (), weight)
        self.solve(state, regulariser, plan, limit)

    def reach(self, state: State, plan: Plan) -> None:
        """Take ``state`` from a TV solution to the family's."""
        for limit, regulariser, is_timed in plan.family.stages(plan, state.problem, self.warm):
            if regulariser is None:
                self.round(state, plan, limit=limit)
            else:
                self.solve(state, regulariser, plan, limit, round(limit) if is_timed else 0)

    def levels(self, state: State, plan: Plan) -> None:
        """Switch the levels term on by steps."""
        for share in fitted.LEVEL_SHARES if plan.levels else ():
            self.round(state, plan, share, 20)

    def finish(self, state: State, plan: Plan) -> State:
        """Carry out the plan from its own image on a coarser grid."""
        if not plan.knobs:
            self.tv(state, plan)
        for stage in (self.remodel, self.reach, self.levels):
            stage(state, plan)
        return state

    def carry_on(self, state: State, plan: Plan) -> State:
        """Carry out the whole plan, from a start image."""
        self.tv(state, plan, 40 if plan.knobs and self.effort < 1 else 100)
        for stage in (self.remodel, self.reach, self.levels):
            stage(state, plan)
        if state.status is Status.MAX_ITER:
            self.solve(state, state.regulariser, plan, 60 if plan.knobs else 200)
        return state


def usual_iterations(plan: Plan) -> int:
    """Return about how many iterations a plan takes."""
    if plan.passes:
        return plan.passes
    if plan.family == NEURAL:
        return MOST_ROUNDS // 2
    remodelled = plan.fine or plan.rays_per_bin > 1
    return 25 + 15 * remodelled + plan.family.iterations + 60 * bool(plan.levels)
