"""A reconstruction that can be made again from other data, with the same choices."""

from dataclasses import dataclass, replace

import numpy as np

from odl_nid._base.layout import to_numpy
from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes.families import NEURAL
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.kinds.tomography import Tomography
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.planning import output_map
from odl_nid.recipes.running.ladder import carry_out


@dataclass(frozen=True)
class Subject:
    """``problem`` holds the corrected data, on the output's grid."""

    problem: LinearProblem
    plan: Plan
    progress: Progress

    def image(self, added: Array | float = 0.0) -> Array:
        """Return the image from the data plus ``added``."""
        data = (self.problem.data + added).astype(self.problem.data.dtype)
        state = carry_out(replace(self.problem, data=data), self.plan, Progress())
        self.progress.advance()
        solved = state.problem.domain.element(state.x)
        return to_numpy(output_map(self.problem, self.plan)(solved))

    def thinned(self, step: int, first: int = 0) -> "Subject":
        """Return the subject with every so many views, and the weights that suit their noise."""
        problem, kind, plan = self.problem, kind_of(self.problem), self.plan
        if isinstance(kind, Tomography):
            problem = kind.every_view(step, first)
        else:
            kept = np.arange(problem.samples.shape[0]) % step == first
            kept = kept.repeat(problem.data.size // len(kept))
            problem = replace(problem, weights=problem.weights * kept)
        # A weight follows the noise's pull, and the series' scale follows the noise in the image.
        # The learned A-NID is told the noise of a sample, which stays as it is.
        power = 0.0 if plan.family == NEURAL else 0.5 if plan.passes else -0.5
        factor = step**power
        return replace(self, problem=problem, plan=plan.stronger(factor))
