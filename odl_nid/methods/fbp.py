"""No regulariser: the filtered back projection."""

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.methods.base import Latitude, Method, Plan, Solution
from odl_nid.model.problem import Problem


class Filtered(Method):
    name, weighs_samples = "fbp", False

    def suits(self, problem: Problem) -> bool:
        if not problem.has_views:
            name = type(problem.operator).__name__
            raise ValueError(f"method 'fbp' needs a RayTransform, got {name}")
        return True

    def choose(self, problem: Problem, stated: Plan, latitude: Latitude) -> Plan:
        return stated.changed(method=self, nonnegative=False)

    def solve(
        self, problem: Problem, plan: Plan, progress: Progress, near: Array | None = None
    ) -> Solution:
        self.suits(problem)
        return Solution(problem, problem.clipped(problem.inverted(problem.data)))

    def is_iterative(self, plan: Plan) -> bool:
        return False


FBP = Filtered()
