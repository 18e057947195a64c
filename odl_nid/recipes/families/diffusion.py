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
from odl_nid.recipes.families.base import ROUND, Family, Knob, Stage
from odl_nid.recipes.settings import Settings, Unit

_HANDOVER = 15  # The iterations over which ω falls.


class DirectDiffusion(Family):
    """Two Perona-Malik terms, or with levels one for each strength of edge."""

    name = "nid"
    units = {
        "edge_weight": Unit.WEIGHT,
        "edge_jump": Unit.JUMP,
        "strong_weight": Unit.WEIGHT,
        "strong_jump": Unit.JUMP,
        "tv_left": Unit.SHARE,
    }
    iterations = ROUND
    implied = {"strong_weight": 0.0, "strong_jump": 1.0, "tv_left": 0.25}

    def starts(self, plan: Settings) -> dict[str, float]:
        with_levels = fitted.NID_START_WITH_LEVELS | {"strong_weight": 0} if plan.levels else {}
        return self.in_units(fitted.NID_START | with_levels, plan)

    def knobs(self, plan: Settings) -> list[Knob]:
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

    def edges(self, plan: Settings, problem: LinearProblem) -> Functional:
        """Return the NID terms. Each weight is the largest flux of its term."""
        space, knobs = problem.operator.domain, plan.knobs
        if plan.levels:
            return NID.from_levels(space, plan.levels, knobs["edge_weight"], stencil="symmetric")
        thresholds = [knobs[name] / problem.side for name in ("edge_jump", "strong_jump")]
        weights = [2 * knobs[n] / t for n, t in zip(("edge_weight", "strong_weight"), thresholds)]
        penalties: list[Penalty] = [PeronaMalik(each) for each in thresholds]
        return NID(space, penalties, weights, stencil="symmetric")

    def functional(self, plan: Settings, problem: LinearProblem, image: Array) -> Functional:
        return plan.knobs["tv_left"] * self.total_variation(plan, problem) + self.edges(
            plan, problem
        )


class AdaptiveDiffusion(DirectDiffusion):
    name = "anid"
    iterations = _HANDOVER + ROUND

    def stages(self, plan: Settings, problem: LinearProblem, warm: bool) -> list[Stage]:
        floor, tv = plan.knobs["tv_left"], self.total_variation(plan, problem)
        edges = self.edges(plan, problem)
        omega = Sigmoid(1.0, floor, midpoint=_HANDOVER / 4, width=_HANDOVER / 12)
        handover = Stage(_HANDOVER, AdaptiveNID(tv, 1 / (1 - floor) * edges, omega), is_timed=True)
        last = Stage(2 * ROUND, floor * tv + edges)
        return [last] if warm else [handover, last]
