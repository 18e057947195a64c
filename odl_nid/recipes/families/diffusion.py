"""NID with a little TV, reached at once or by A-NID's schedule."""

from odl.functionals import Functional

from odl_nid._base.validate import Array
from odl_nid.functionals.adaptive import AdaptiveNID
from odl_nid.functionals.nid import NID
from odl_nid.functionals.schedules import Sigmoid
from odl_nid.model.problem import LinearProblem
from odl_nid.penalties.base import Penalty
from odl_nid.penalties.classic import PeronaMalik
from odl_nid.recipes import fitted
from odl_nid.recipes.families.base import Family, Knob, in_units
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.runner import ROUND, Runner, State

_HANDOVER = 15  # The iterations over which ω falls.


class DirectDiffusion(Family):
    """Two Perona-Malik terms, or with levels one for each strength of edge."""

    name = "nid"
    iterations = ROUND
    implied = {"strong_weight": 0.0, "strong_jump": 1.0, "tv_left": 0.25}

    def starts(self, plan: Plan) -> dict[str, float]:
        with_levels = fitted.NID_START_WITH_LEVELS | {"strong_weight": 0} if plan.levels else {}
        return in_units(fitted.NID_START | with_levels, plan)

    def knobs(self, plan: Plan) -> list[Knob]:
        weights = "edge_weight", "strong_weight"
        # The held-out error hardly notices faint detail, so trading it away takes a clear gain.
        shape = [
            Knob(("edge_jump",), 2.5, 3, margins=(3, None)),
            Knob(("strong_jump",), 2.5, 2, margins=(2, 2)),
            Knob(weights, 1.25, 4, follows=True),
        ]
        return [
            Knob(weights, 1.45, 4, margins=(5, 2)),
            *shape * (not plan.levels),
        ]

    def edges(self, plan: Plan, problem: LinearProblem) -> Functional:
        """Return the NID terms. Each weight is the largest flux of its term."""
        space, knobs = problem.operator.domain, plan.knobs
        if plan.levels:
            return NID.from_levels(space, plan.levels, knobs["edge_weight"], stencil="symmetric")
        thresholds = [knobs[name] / problem.side for name in ("edge_jump", "strong_jump")]
        weights = [2 * knobs[n] / t for n, t in zip(("edge_weight", "strong_weight"), thresholds)]
        penalties: list[Penalty] = [PeronaMalik(each) for each in thresholds]
        return NID(space, penalties, weights, stencil="symmetric")

    def functional(self, plan: Plan, problem: LinearProblem, image: Array) -> Functional:
        return plan.knobs["tv_left"] * self.total_variation(plan, problem) + self.edges(
            plan, problem
        )


class AdaptiveDiffusion(DirectDiffusion):
    name = "anid"
    automatic = True
    iterations = _HANDOVER + ROUND

    def reach(self, runner: Runner, state: State, plan: Plan) -> None:
        floor, tv = plan.knobs["tv_left"], self.total_variation(plan, state.problem)
        edges = self.edges(plan, state.problem)
        omega = Sigmoid(1.0, floor, midpoint=_HANDOVER / 4, width=_HANDOVER / 12)
        adaptive = AdaptiveNID(tv, 1 / (1 - floor) * edges, omega)
        if not runner.warm:
            runner.solve(state, adaptive, plan, _HANDOVER, least=_HANDOVER)
        runner.solve(state, floor * tv + edges, plan, 2 * ROUND)
