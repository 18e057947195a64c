"""The learned A-NID. `running.neural` runs it, and no functional is minimised."""

from odl_nid.functionals.neural import is_image
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes.families.base import Family
from odl_nid.recipes.settings import Unit


class Neural(Family):
    """Its one knob is the noise that it assumes, for a sample of weight 1."""

    name = "neural"
    units = {"assumed_noise": Unit.WEIGHT}
    carries_over = False

    def suits(self, problem: LinearProblem) -> bool:
        return is_image(problem.operator.domain) and bool(problem.seen_cells.all())
