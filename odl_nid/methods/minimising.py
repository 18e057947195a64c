"""The methods that minimise a functional: TV first, then their own term, then any levels."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from odl.functionals import Functional

from odl_nid._base.notes import warned
from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.functionals.levels import MaterialLevels
from odl_nid.methods.base import Latitude, Method, Plan, Solution
from odl_nid.methods.solving import Effort, climb, fineness, ladder, may_round, minimise
from odl_nid.methods.trials import Number, Trial, search
from odl_nid.methods.tv import MOST_IF_UNEXPLAINED, first_guess, total_variation, tv_trial
from odl_nid.model.problem import Problem
from odl_nid.model.problem.folds import MOST_FOLDS
from odl_nid.model.problem.views import SLOW_WEDGE
from odl_nid.solvers.result import Status

ROUND = 30  # iterations
#: The shares of their weight with which the levels are switched on.
LEVEL_SHARES = 0.1, 0.2, 0.4, 0.7, 1.0
_SMALL = 150_000  # Cells up to which the last hundredths of a dB are cheap.
_WEDGE_CELLS, _WEDGE_ROUND = (128, 256), 100
_BEYOND_NOISE = 4.0  # times its variance
_LEVELS_WEIGHT = Number({"levels_weight": 1}, 1 / 16, 16, 2.5)


class Minimising(Method):
    """As it stands it is TV. A subclass gives `start`, `numbers` and `functional`."""

    name, iterations = "tv", 40
    #: Multiplies the iterations, for a term whose pace is not known.
    patience = 1
    trials = 7

    def start(self, plan: Plan, problem: Problem) -> dict[str, float]:
        """Return the parameters' first values, given a plan that suits TV."""
        return {}

    def numbers(self, plan: Plan, problem: Problem) -> list[Number]:
        """Return the one or two numbers that the search chooses, after TV's weight."""
        return []

    def functional(self, plan: Plan, problem: Problem, image: Array) -> Functional:
        """Return the regulariser, given the best image so far."""
        return total_variation(plan, problem)

    def convex_term(self, plan: Plan, problem: Problem) -> Functional:
        """Return the regulariser that a solve begins with."""
        return total_variation(plan, problem)

    def reach(self, solution: Solution, plan: Plan, effort: Effort) -> Solution:
        """Take a solution with the convex term to one with the method's own."""
        return self.round(solution, plan, effort, 3 * ROUND) if plan.parameters else solution

    def may_gain_by_fine_grid(self, tv: Trial) -> bool:
        """TV is the quick method, so its grid's errors must outweigh the noise."""
        problem = tv.solutions[0].problem
        is_slice = problem.has_views and problem.grid.ndim == 2
        return bool(self.names) or is_slice and tv.error > _BEYOND_NOISE * tv.plan.noise**2

    def begun(self, plan: Plan, problem: Problem) -> Plan:
        """Return a plan that suits TV as one of this method."""
        return replace(plan, method=self, parameters=self.start(plan, problem))

    def cautious(self, plan: Plan, problem: Problem) -> Plan:
        return self.begun(plan, problem)

    def round(
        self, start: Solution, plan: Plan, effort: Effort, limit: float = ROUND, levels: float = 0
    ) -> Solution:
        """Solve with the regulariser for the image so far, and a share of the ``levels`` term."""
        image = start.x

        def term(problem: Problem) -> Functional:
            regulariser = self.functional(plan, problem, image)
            if not (levels and plan.levels):
                return regulariser
            weight = levels * plan.levels_weight / problem.side
            return regulariser + MaterialLevels(problem.operator.domain, plan.levels, weight)

        return minimise(start, term, limit, effort)

    def remodel(self, solution: Solution, plan: Plan, effort: Effort) -> Solution:
        """Take a solution with the convex term to the plan's grid and rays."""
        problem = solution.problem.remodelled(plan.fine, plan.rays_per_bin)
        if problem is solution.problem:
            return solution
        return minimise(solution.moved_to(problem), partial(self.convex_term, plan), ROUND, effort)

    def with_levels(self, solution: Solution, plan: Plan, effort: Effort) -> Solution:
        """Switch any levels on by steps."""
        limit = _WEDGE_ROUND if plan.unseen_normal else 20
        for share in LEVEL_SHARES if plan.levels else ():
            solution = self.round(solution, plan, effort, limit, share)
        return solution

    def _effort(self, problem: Problem, plan: Plan, progress: Progress) -> Effort:
        effort = Effort(progress, 0.5, 0.025)
        if problem.domain.size <= _SMALL:  # On nearly exact data, smaller changes still count.
            share = fineness(problem, plan)
            effort = Effort(progress, 1.5 / math.sqrt(share), 0.008 * share)
        elif plan.levels:
            effort = Effort(progress, 1.5, 0.008)
        if problem.unseen_normal(SLOW_WEDGE):  # It fills too slowly for a rest to be told.
            effort = Effort(progress, 1.5, effort.rest / 30)
        effort = effort._replace(may_round=self.any_grid and may_round(problem, plan))
        return effort.times(max(problem.patience, self.patience))

    def solve(
        self, problem: Problem, plan: Plan, progress: Progress, near: Array | None = None
    ) -> Solution:
        problem = plan.bounded(problem)
        effort = self._effort(problem, plan, progress)
        problems = ladder(problem) if self.any_grid else [problem]
        if plan.unseen_normal and self.any_grid:
            sizes = [cells for cells in _WEDGE_CELLS if 1.4 * cells < max(problem.grid.shape[:2])]
            problems = [*map(problem.reduced, sizes), problem]
        if near is not None:
            problems = [replace(problem, start=near)]

        def work(solution: Solution, plan: Plan, effort: Effort) -> Solution:
            is_first = near is None and not solution.history
            if is_first and not problem.on_grid:  # This fills what no sample sees much sooner.
                strong = partial(total_variation, plan.stronger(8))
                solution = minimise(solution, strong, ROUND, effort)
            if is_first or not plan.parameters:
                solution = minimise(solution, partial(self.convex_term, plan), 100, effort)
            solution = self.remodel(solution, plan, effort)
            if not plan.unseen_normal:
                solution = self.reach(solution, plan, effort)
            return self.with_levels(solution, plan, effort)

        solution = climb(problems, plan, effort, work)
        if solution.status is Status.MAX_ITER and len(problems) == 1 and solution.term:
            return minimise(solution, solution.term, 60 if plan.parameters else 200, effort)
        return solution

    def resume(self, solution: Solution, plan: Plan, progress: Progress) -> Solution:
        effort = self._effort(solution.problem, plan, progress)
        return self.round(solution, plan, effort, levels=1.0)

    def choose(self, problem: Problem, stated: Plan, latitude: Latitude) -> Plan:
        problem = problem.few_rows() if self.any_grid else problem
        guess = first_guess(problem, stated)
        if guess.levels and (normal := problem.unseen_normal()):
            # No sample tests what the levels put into the wedge, so the noise sets the weights.
            contrast = guess.levels[-1] - guess.levels[0]
            plan = replace(guess, unseen_normal=normal, contrast=contrast)
            return self.begun(replace(plan, levels_weight=guess.tv_weight), problem)
        tv = tv_trial(problem, guess, latitude, self.any_grid)
        most = MOST_IF_UNEXPLAINED * guess.tv_weight
        if tv.plan.place and tv.plan.tv_weight > most:
            # Held-out views would take the model's error for noise, and trade all detail for it.
            plan = replace(tv.plan, tv_weight=most, levels_weight=most * bool(guess.levels))
            return self.begun(replace(plan, nonnegative=False), problem)
        if self.names and problem.on_grid and (ratio := guess.tv_weight / tv.plan.tv_weight) > 2:
            # With few views and little noise, TV hardly cares for its weight, but the others do.
            tv = tv._replace(plan=tv.plan.stronger((ratio / 2) ** 0.7))
        effort = tv.effort._replace(may_round=self.any_grid and tv.effort.may_round)
        tv = tv._replace(effort=effort.times(self.patience))
        best = self._own_numbers(tv, problem, latitude.fine_grid)
        if guess.levels:
            attempt = partial(best.then, self.with_levels)
            usual = attempt(replace(best.plan, levels_weight=best.plan.tv_weight))
            best = search(attempt, usual, [_LEVELS_WEIGHT], 4)
        if len(tv.folds) > MOST_FOLDS:
            text = (
                f"{np.count_nonzero(problem.weights)} samples along one axis hold few edges, so "
                "the chosen weight can be off by a factor of three, and the result by several dB; "
                "compare other strengths"
            )
            warned("weight", text, "strength")
        return best.plan.stronger(best.folds[0].gain)

    def _own_numbers(self, tv: Trial, problem: Problem, may_refine: bool) -> Trial:
        """Choose the grid, the rays and the method's numbers."""

        @cache
        def start(fine: bool, rays: int) -> Trial:
            return tv.then(self.remodel, replace(tv.plan, fine=fine, rays_per_bin=rays))

        def attempt(plan: Plan) -> Trial:
            return start(plan.fine, plan.rays_per_bin).then(self.reach, plan)

        def on_grid(fine: bool, rays: int) -> Trial:
            plan = replace(tv.plan, fine=fine, rays_per_bin=rays)
            return min(map(attempt, self.candidates(plan, problem)), key=lambda each: each.error)

        best = on_grid(False, 1)
        if self.any_grid and self.may_gain_by_fine_grid(tv) and problem.grid.ndim > 1:
            best = _best_grid(on_grid, best, problem, may_refine)
        numbers = self.numbers(best.plan, problem)
        return search(attempt, best, numbers, self.trials) if numbers else best

    def candidates(self, plan: Plan, problem: Problem) -> list[Plan]:
        """Return the plans of which the search starts at the best."""
        return [self.begun(plan, problem)]


def _best_grid(
    attempt: Callable[[bool, int], Trial], best: Trial, problem: Problem, may_refine: bool
) -> Trial:
    """Try a grid twice as fine, and then as many rays as leave no cell between two."""
    if may_refine and not best.clearly_beats(fine := attempt(True, 1), 0.5):
        best = fine
    if (rays := problem.rays_to_cover(best.plan.fine)) > 1:
        wide = attempt(best.plan.fine, rays)
        best = wide if wide.clearly_beats(best, 0.5) else best
    return best


TV = Minimising()
