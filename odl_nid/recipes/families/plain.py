"""The two methods that have no knobs of their own."""

from odl.functionals import Functional

from odl_nid._base.validate import Array
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes.families.base import Family, Stage
from odl_nid.recipes.settings import Settings


class Filtered(Family):
    """No regulariser: the filtered back projection."""

    name = "fbp"


class Variation(Family):
    name = "tv"

    def functional(self, plan: Settings, problem: LinearProblem, image: Array) -> Functional:
        return self.total_variation(plan, problem)

    def stages(self, plan: Settings, problem: LinearProblem, warm: bool) -> list[Stage]:
        return []
