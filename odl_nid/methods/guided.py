"""Guided TV, with each solution as the next guide."""

import numpy as np
from odl.functionals import Functional

from odl_nid._base.validate import Array
from odl_nid.functionals.guided import GuidedTV
from odl_nid.methods.base import Plan, Solution
from odl_nid.methods.minimising import Minimising
from odl_nid.methods.solving import Effort
from odl_nid.methods.trials import Number
from odl_nid.model.problem import Problem


def _grows_speckles(plan: Plan, problem: Problem) -> bool:
    """Held-out views miss the speckles at a volume's pores. A fine grid averages them away."""
    return problem.has_views and problem.grid.ndim == 3 and not plan.fine


class Guided(Minimising):
    name, iterations = "guided", 80
    names: tuple[str, ...] = "edge_weight", "edge_jump", "reach", "rounds"
    weights: tuple[str, ...] = ("edge_weight",)

    def suits(self, problem: Problem) -> bool:
        return bool(problem.grid.ndim <= 3)

    def start(self, plan: Plan, problem: Problem) -> dict[str, float]:
        weight, jump = (2.7, 0.02) if plan.fine else (2.1, 0.02)
        if _grows_speckles(plan, problem):
            weight, jump = 3.0, 0.08
        sizes = {"edge_weight": weight * plan.tv_weight, "edge_jump": jump * plan.jump}
        return sizes | {"reach": 3.0, "rounds": 3}

    def numbers(self, plan: Plan, problem: Problem) -> list[Number]:
        least = 1.0 if _grows_speckles(plan, problem) else 1 / 4
        return [
            Number({"edge_weight": 1}, least, 4, 1.45),
            Number({"edge_jump": 1}, least**2, 16, 2.5),
        ]

    def cautious(self, plan: Plan, problem: Problem) -> Plan:
        sizes = {"edge_weight": 3.3 * plan.tv_weight, "edge_jump": 7e-3 * plan.jump}
        return self.begun(plan, problem).changed(**sizes, rounding=8e-3, reach=1.5, rounds=2)

    def functional(self, plan: Plan, problem: Problem, image: Array) -> Functional:
        space, guide = problem.operator.domain, image.reshape(problem.domain.shape)
        threshold = plan.parameters["edge_jump"] / problem.side
        if plan.unseen_normal:
            # A gentle slope in the guide halves the cost of the edges that no view sees.
            guide = guide + threshold * sum(map(np.multiply, plan.unseen_normal, space.meshgrid))
        reach = plan.parameters["reach"] * problem.side * (1 + plan.fine)
        weight, epsilon = plan.parameters["edge_weight"], plan.epsilon(problem)
        return GuidedTV(space, guide, weight, epsilon, threshold=threshold, reach=reach)

    def convex_term(self, plan: Plan, problem: Problem) -> Functional:
        if not plan.unseen_normal:
            return super().convex_term(plan, problem)
        flat = np.zeros(problem.domain.size)
        return self.functional(plan.changed(edge_weight=plan.tv_weight), problem, flat)

    def reach(self, solution: Solution, plan: Plan, effort: Effort) -> Solution:
        for _ in range(round(plan.parameters["rounds"])):
            solution = self.round(solution, plan, effort)
        return solution
