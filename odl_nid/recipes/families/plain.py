"""The two methods that have no knobs of their own."""

from odl.functionals import Functional

from odl_nid._base.validate import Array
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes.families.base import Family
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.runner import Runner, State


class Filtered(Family):
    """No regulariser: the filtered back projection."""

    name = "fbp"


class Variation(Family):
    name = "tv"

    def functional(self, plan: Plan, problem: LinearProblem, image: Array) -> Functional:
        return self.total_variation(plan, problem)

    def reach(self, runner: Runner, state: State, plan: Plan) -> None:
        """The state is there already."""
