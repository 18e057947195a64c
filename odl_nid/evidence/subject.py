"""A reconstruction that can be made again from other data, with the same choices."""

from dataclasses import dataclass, replace

import numpy as np

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.methods.base import Plan
from odl_nid.model.problem import Problem, Tomography


@dataclass(frozen=True)
class Subject:
    """``problem`` holds the corrected data, on the output's grid."""

    problem: Problem
    plan: Plan
    progress: Progress

    def image(self, added: Array | float = 0.0) -> Array:
        """Return the image from the data plus ``added``."""
        data = (self.problem.data + added).astype(self.problem.data.dtype)
        solution = self.plan.method.solve(replace(self.problem, data=data), self.plan, Progress())
        self.progress.advance()
        return solution.on_grid_of(self.problem, solution.x)

    def thinned(self, step: int, first: int = 0) -> "Subject":
        """Return the subject with every so many views, and the weights that suit their noise."""
        problem, plan = self.problem, self.plan.method.for_fewer_views(self.plan, 1 / step)
        if isinstance(problem, Tomography):
            return replace(self, problem=problem.every_view(step, first), plan=plan)
        kept = np.arange(problem.samples.shape[0]) % step == first
        weights = problem.weights * kept.repeat(problem.data.size // len(kept))
        return replace(self, problem=replace(problem, weights=weights), plan=plan)
