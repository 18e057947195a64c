"""NID with a little TV, reached at once or by A-NID's schedule."""

from odl.functionals import Functional

from odl_nid._base.validate import Array
from odl_nid.functionals.adaptive import AdaptiveNID
from odl_nid.functionals.nid import NID
from odl_nid.functionals.schedules import Sigmoid
from odl_nid.methods.base import Plan, Solution
from odl_nid.methods.minimising import ROUND, Minimising
from odl_nid.methods.solving import Effort, minimise
from odl_nid.methods.trials import Number
from odl_nid.methods.tv import total_variation
from odl_nid.model.problem import Problem
from odl_nid.penalties.base import Penalty
from odl_nid.penalties.classic import PeronaMalik

_HANDOVER = 15  # The iterations over which ω falls.


class Diffusion(Minimising):
    """Two Perona-Malik terms, or with levels one for each strength of edge.

    One term flattens what the noise leaves, and gives way to the faintest edge. The other sharpens
    strong edges, and pulls on weak ones less than TV does.
    """

    name, iterations = "nid", 70
    names: tuple[str, ...] = "edge_weight", "edge_jump", "strong_weight", "strong_jump", "tv_left"
    weights: tuple[str, ...] = "edge_weight", "strong_weight"

    def start(self, plan: Plan, problem: Problem) -> dict[str, float]:
        edge, strong, tv_left = (3.5, 0.0, 0.25) if plan.levels else (2.0, 1.05, 0.03)
        return {
            "edge_weight": edge * plan.tv_weight,
            "edge_jump": 0.003 * plan.jump,
            "strong_weight": strong * plan.tv_weight,
            "strong_jump": 0.1 * plan.jump,
            "tv_left": tv_left,
        }

    def numbers(self, plan: Plan, problem: Problem) -> list[Number]:
        """The held-out error hardly notices faint detail, so the weights may rise but little."""
        weights = Number(dict.fromkeys(self.weights, 1), 1 / 4, 1.5, 1.45)
        return [weights] if plan.levels else [weights, Number({"edge_jump": 1}, 1, 16, 2.5)]

    def edges(self, plan: Plan, problem: Problem) -> Functional:
        """Return the NID terms. Each weight is the largest flux of its term."""
        space, sizes = problem.operator.domain, plan.parameters
        if plan.levels:
            return NID.from_levels(space, plan.levels, sizes["edge_weight"], stencil="symmetric")
        thresholds = [sizes[name] / problem.side for name in ("edge_jump", "strong_jump")]
        penalties: list[Penalty] = [PeronaMalik(each) for each in thresholds]
        weights = [2 * sizes[name] / each for name, each in zip(self.weights, thresholds)]
        return NID(space, penalties, weights, stencil="symmetric")

    def functional(self, plan: Plan, problem: Problem, image: Array) -> Functional:
        tv = total_variation(plan, problem)
        return plan.parameters["tv_left"] * tv + self.edges(plan, problem)


class AdaptiveDiffusion(Diffusion):
    name = "anid"

    def reach(self, solution: Solution, plan: Plan, effort: Effort) -> Solution:
        floor = plan.parameters["tv_left"]
        omega = Sigmoid(1.0, floor, midpoint=_HANDOVER / 4, width=_HANDOVER / 12)

        def handover(problem: Problem) -> Functional:
            edges = 1 / (1 - floor) * self.edges(plan, problem)
            return AdaptiveNID(total_variation(plan, problem), edges, omega)

        solution = minimise(solution, handover, _HANDOVER, effort._replace(factor=1.0, rest=0.0))
        return self.round(solution, plan, effort, 2 * ROUND)
