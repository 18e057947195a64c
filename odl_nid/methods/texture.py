"""The trained filter bank, beside some guided TV."""

import math

import numpy as np
from odl.functionals import Functional

from odl_nid._base.validate import Array
from odl_nid.functionals.bank import FilterBank
from odl_nid.methods.base import Plan
from odl_nid.methods.guided import Guided
from odl_nid.methods.trials import Number, Trial
from odl_nid.model.problem import Problem
from odl_nid.operators.resample import Average, rescaled

_SLOPES = 1.5  # The least edge jump, in median steps between neighbouring cells.


class Texture(Guided):
    """In a volume the bank acts within slices, and guided TV also across them."""

    name, iterations, trials = "texture", 120, 12
    names = *Guided.names, "texture_weight", "texture_scale"
    weights = "edge_weight", "texture_weight"

    def suits(self, problem: Problem) -> bool:
        return problem.grid.ndim in (2, 3)

    def may_gain_by_fine_grid(self, tv: Trial) -> bool:
        problem = tv.solutions[0].problem
        return problem.has_views or not problem.on_grid

    def start(self, plan: Plan, problem: Problem) -> dict[str, float]:
        weight, scale = (0.6, 0.032) if plan.fine else (0.75, 0.08)
        return {
            "edge_weight": plan.tv_weight,
            "edge_jump": 0.014 * plan.jump,
            "reach": 3.0,
            "rounds": 2,
            "texture_weight": weight * plan.tv_weight,
            "texture_scale": scale * plan.contrast,
        }

    def numbers(self, plan: Plan, problem: Problem) -> list[Number]:
        """Return how much is smoothed, and how flat the image is between its edges."""
        flatness = {
            "edge_weight": 0.7,
            "edge_jump": 0.9,
            "texture_scale": -1,
            "texture_weight": -0.2,
        }
        return [
            Number({"texture_weight": 1, "edge_weight": 1}, 1 / 8, 4, 1.3),
            Number(flatness, 1 / 4, 6, 2.5),
        ]

    def cautious(self, plan: Plan, problem: Problem) -> Plan:
        weights = {"texture_weight": 1.1 * plan.tv_weight, "edge_weight": 1.3 * plan.tv_weight}
        plan = super().cautious(plan, problem)
        return plan.changed(**weights, texture_scale=0.05 * plan.contrast)

    def functional(self, plan: Plan, problem: Problem, image: Array) -> Functional:
        space, scale = problem.operator.domain, plan.parameters["texture_scale"]
        weight = plan.parameters["texture_weight"] / (problem.side * (1 + plan.fine) * scale)
        if plan.fine:  # The bank stays on the output grid, where it costs a quarter as much.
            average = Average(rescaled(space, 0.5))
            bank = FilterBank.trained(average.range, scale, weight) * average
        else:
            bank = FilterBank.trained(space, scale, weight)
        # Where the whole image is texture, its usual slopes are no edges to sharpen.
        first, *others = problem.grid.shape
        cells = image.reshape(-1, first, math.prod(others))
        steps = np.abs(np.diff(cells[..., :: cells.shape[2] // 200 + 1], axis=1))
        jump = max(plan.parameters["edge_jump"], _SLOPES * float(np.median(steps)))
        return bank + super().functional(plan.changed(edge_jump=jump), problem, image)
