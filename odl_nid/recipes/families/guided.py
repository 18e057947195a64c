"""Guided TV, with each solution as the next guide."""

import numpy as np
from odl.functionals import Functional

from odl_nid._base.layout import grid_of
from odl_nid._base.validate import Array
from odl_nid.functionals.guided import GuidedTV
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes import fitted
from odl_nid.recipes.families.base import ROUND, Family, Knob, Stage
from odl_nid.recipes.settings import Settings, Unit


class Guided(Family):
    name = "guided"
    units = {
        "edge_weight": Unit.WEIGHT,
        "edge_jump": Unit.JUMP,
        "reach": Unit.NUMBER,
        "rounds": Unit.NUMBER,
    }
    iterations = 50

    def suits(self, problem: LinearProblem) -> bool:
        return grid_of(problem.operator.domain).ndim <= 3

    def starts(self, plan: Settings) -> dict[str, float]:
        knobs = self.in_units(fitted.GUIDED_START, plan)
        knobs["edge_weight"] *= fitted.GUIDED_ON_FINE_GRID**plan.fine
        return knobs

    def knobs(self, plan: Settings) -> list[Knob]:
        return [
            # A trial is cut short, which flatters a lower weight.
            Knob(("edge_weight",), 1.45, 4, margins=(1, 2)),
            Knob(("edge_jump",), 2.5, 3),
            Knob(("edge_weight",), 1.25, 4, follows=True),
            Knob(("rounding",), 4, 2, margins=(1, None)),
            Knob(("rounds",), fitted.GUIDED_START["rounds"], 1, margins=(None, 1)),
        ]

    def cautious(self, plan: Settings) -> dict[str, float]:
        return self.in_units(fitted.PSF_GUIDED, plan)

    def least_in_volume(self, plan: Settings) -> dict[str, float]:
        """Averaging a fine grid takes out most speckles."""
        return {} if plan.fine else self.in_units(fitted.GUIDED_LEAST_IN_VOLUME, plan)

    def functional(self, plan: Settings, problem: LinearProblem, image: Array) -> Functional:
        space, guide = problem.operator.domain, image.reshape(problem.domain.shape)
        threshold = plan.knobs["edge_jump"] / problem.side
        if plan.unseen_normal:
            # A gentle slope in the guide halves the cost of the edges that no view sees.
            guide = guide + threshold * sum(map(np.multiply, plan.unseen_normal, space.meshgrid))
        reach = plan.knobs["reach"] * problem.side * (1 + plan.fine)
        weight, epsilon = plan.knobs["edge_weight"], plan.epsilon(problem)
        return GuidedTV(space, guide, weight, epsilon, threshold=threshold, reach=reach)

    def total_variation(self, plan: Settings, problem: LinearProblem) -> Functional:
        if not plan.unseen_normal:
            return super().total_variation(plan, problem)
        flat = np.zeros(problem.domain.size)
        return self.functional(plan.changed(edge_weight=plan.tv_weight), problem, flat)

    def stages(self, plan: Settings, problem: LinearProblem, warm: bool) -> list[Stage]:
        return [Stage(ROUND)] * round(plan.knobs["rounds"])
