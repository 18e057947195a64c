"""Carrying out a plan: TV, then the family's regulariser, then the material levels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from odl.functionals import Functional

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid._base.vectors import dot
from odl_nid.functionals.levels import MaterialLevels
from odl_nid.model.problem import LinearProblem
from odl_nid.operators.resample import resampled
from odl_nid.recipes import fitted
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.plan import Plan
from odl_nid.solvers.fitting import Fitting
from odl_nid.solvers.result import Status, Step

ROUND = 30  # iterations
_CHECK_EVERY = 5
_WATCHED_CELLS = 1 << 16


def _watched(x: Array) -> Array:
    """Return enough cells to tell how far an image has moved."""
    return x[:: len(x) // _WATCHED_CELLS * 2 + 1].copy() if len(x) > 4 * _WATCHED_CELLS else x


def _distance(first: Array, second: Array) -> float:
    change = first - second
    return (dot(change, change) / len(change)) ** 0.5


@dataclass
class State:
    """An image on the grid of ``problem``, and the solves that led to it. Stages update it."""

    problem: LinearProblem
    x: Array
    #: Some cells of the start image.
    origin: Array
    #: The iterations that the first solve took.
    pace: int = 0
    known_residual: Array | None = None
    regulariser: Functional | None = None
    status: Status = Status.CONVERGED
    history: tuple[Step, ...] = ()

    @staticmethod
    def at(problem: LinearProblem, x: Array | None = None) -> "State":
        """Begin at ``x``, or at the usual start image."""
        x = kind_of(problem).start() if x is None else np.clip(x, *problem.limits())
        return State(problem, x, _watched(x))

    @property
    def residual(self) -> Array:
        if self.known_residual is None:
            self.known_residual = self.problem.project(self.x) - self.problem.data
        return self.known_residual

    def copy(self) -> "State":
        return replace(self, known_residual=self.residual.copy(), regulariser=None)

    def part(self, problem: LinearProblem, x: Array) -> "State":
        """Return the state of a window."""
        return State(problem, x, _watched(x), self.pace)

    def move_to(self, problem: LinearProblem) -> None:
        """Carry on with another problem, whose grid has the same extent."""
        if problem.domain.shape != (old := self.problem.domain).shape:
            way = _distance(_watched(self.x), self.origin)
            self.x = resampled(self.x.reshape(old.shape), old.space, problem.domain.space).ravel()
            self.origin = _watched(self.x) + way
        self.problem, self.known_residual = problem, None
        self.x = np.clip(self.x, *problem.limits())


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

    def solve(
        self, state: State, regulariser: Functional, plan: Plan, limit: float, least: int = 0
    ) -> None:
        """Minimise until the image has stopped changing, but not before iteration ``least``."""
        problem, before = state.problem, _watched(state.x)
        patience = max(kind_of(problem).patience, plan.family.patience)
        limit = round(limit * self.effort * patience)
        # A fine grid's gain lies in the few cells on edges, which a mean change hardly shows.
        pace = state.pace * fitted.FINE_PATIENCE**plan.fine
        if self.in_step and pace:
            least = least or round(limit * min(pace / fitted.SLOW_PACE, 1))
        fitting = Fitting(
            problem.operator, problem.weights, regulariser, problem.box(), state.x, state.residual
        )
        state.regulariser, state.status = regulariser, Status.MAX_ITER
        state.x = before  # The solver alone holds the image, so that each step can free the last.
        for count in range(1, (least or limit) + 1):
            status = fitting.step()
            self.progress.advance()
            if status is None and count % _CHECK_EVERY == 0 and not least:
                now = _watched(fitting.x)
                if (
                    _distance(now, before)
                    <= self._settled(state, plan, now, pace or count) / patience**5
                ):
                    status = Status.CONVERGED
                before = now
            if status is not None:
                state.status = status
                break
        state.x = fitting.x
        state.history += tuple(fitting.history)
        state.pace = state.pace or max(count, fitted.QUICK_PACE)

    def _settled(self, state: State, plan: Plan, now: Array, pace: float) -> float:
        """The way from the start image stands for the size of the errors that are being removed.

        The slower a problem converges, the more is left when its steps have become small.
        """
        way = 0.0 if plan.unseen_normal else _distance(now, state.origin)
        allowed = self.tolerance * way * min(fitted.QUICK_PACE / pace, 1)
        return max(allowed, fitted.SETTLED_OF_CONTRAST * plan.contrast)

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
        plan.family.reach(self, state, plan)

    def levels(self, state: State, plan: Plan) -> None:
        """Switch the levels term on by steps."""
        for share in fitted.LEVEL_SHARES if plan.levels else ():
            self.round(state, plan, share, 20)

    def run(self, problem: LinearProblem, plan: Plan) -> State:
        """Carry out the whole plan, from nothing."""
        problem = plan.bounded(problem)
        if not plan.family.any_grid:
            return self.carry_on(State.at(problem), plan)
        if plan.levels and kind_of(problem).unseen_normal():
            return self._coarse_to_fine(problem, plan)
        state, runner = self.begin(problem, plan, self.run)
        if kind_of(problem).patience > 1:  # Strong smoothing fills what no sample sees much sooner.
            self.tv(state, plan.stronger(8), 30)
        if not runner.warm:
            return self.carry_on(state, plan)
        return runner.finish(state, plan)

    def finish(self, state: State, plan: Plan) -> State:
        """Carry out the plan from its own image on a coarser grid."""
        for stage in (self.tv,) * (not plan.knobs) + (self.remodel, self.reach, self.levels):
            stage(state, plan)
        return state

    def begin(
        self, problem: LinearProblem, plan: Plan, solve: Callable[[LinearProblem, Plan], State]
    ) -> tuple[State, "Runner"]:
        """Return a start, from a coarser grid where that pays, and the runner to go on with."""
        if (coarse := kind_of(problem).coarser()) is None:
            return State.at(problem), self
        state = solve(coarse, replace(plan, fine=False, rays_per_bin=1))
        state.move_to(problem)
        if kind_of(problem).is_sparse:
            return state, self
        return state, replace(self, effort=fitted.EFFORT_AFTER_COARSER, warm=True)

    def first_tv(self, problem: LinearProblem, plan: Plan, limit: float = 100) -> State:
        """Return the TV solution, from nothing."""
        state, runner = self.begin(problem, plan, partial(self.first_tv, limit=limit))
        runner.tv(state, plan, limit)
        return state

    def carry_on(self, state: State, plan: Plan) -> State:
        """Carry out the whole plan, from a start image."""
        self.tv(state, plan, 40 if plan.knobs and self.effort < 1 else 100)
        for stage in (self.remodel, self.reach, self.levels):
            stage(state, plan)
        if plan.refit:
            state.move_to(kind_of(state.problem).refitted(state.x))
            return self.carry_on(state, replace(plan, refit=False))
        if state.status is Status.MAX_ITER:
            self.solve(state, state.regulariser, plan, 60 if plan.knobs else 200)
        return state

    def _coarse_to_fine(self, problem: LinearProblem, plan: Plan) -> State:
        """Fill a missing wedge. That takes many iterations, so most run on coarse grids."""
        sizes = [cells for cells in (128, 256) if 1.4 * cells < max(problem.domain.shape)]
        ladder = [*map(kind_of(problem).thinned, sizes), problem]
        self.tv(state := State.at(ladder[0]), plan, 150)
        for each, limit in zip(ladder, (100, 60, 20)):
            state.move_to(each)
            for share in (*fitted.LEVEL_SHARES, 1.0):
                self.round(state, plan, share, limit)
        return state


def usual_iterations(plan: Plan) -> int:
    """Return about how many iterations `Runner.run` takes."""
    remodelled = plan.fine or plan.rays_per_bin > 1
    return 25 + 15 * remodelled + plan.family.iterations + 60 * bool(plan.levels)
