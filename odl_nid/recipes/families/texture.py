"""The trained filter bank, beside some guided TV."""

import math

import numpy as np
from odl.functionals import Functional

from odl_nid._base.layout import grid_of
from odl_nid._base.validate import Array
from odl_nid.functionals.bank import FilterBank
from odl_nid.model.problem import LinearProblem
from odl_nid.operators.resample import Average, rescaled
from odl_nid.recipes import fitted
from odl_nid.recipes.families.base import ROUND, Knob, Stage
from odl_nid.recipes.families.guided import Guided
from odl_nid.recipes.settings import Settings, Unit


class Texture(Guided):
    """In a volume the bank acts within slices, and guided TV also across them."""

    name = "texture"
    units = Guided.units | {"texture_weight": Unit.WEIGHT, "texture_scale": Unit.VALUE}
    iterations, is_slow = 100, True

    def suits(self, problem: LinearProblem) -> bool:
        return grid_of(problem.operator.domain).ndim in (2, 3)

    def starts(self, plan: Settings) -> dict[str, float]:
        knobs = self.in_units(fitted.GUIDED_START | fitted.TEXTURE_START, plan)
        for name, factor in fitted.TEXTURE_ON_FINE_GRID.items():
            knobs[name] *= factor**plan.fine
        return knobs

    def knobs(self, plan: Settings) -> list[Knob]:
        both = "texture_weight", "edge_weight"
        return [
            Knob(both, 1.3, 5),
            # Sharpened edges predict views well even where they are a texture's gentle slopes.
            Knob(("edge_jump",), 3, 1, margins=(-1.5, 2)),
            Knob(("texture_scale",), 1.8, 3),
            Knob(both, 1.6, 2, powers=(0.6, -1.6), minor=True),
            Knob(both, 1.15, 3, follows=True, minor=True),
        ]

    def cautious(self, plan: Settings) -> dict[str, float]:
        return self.in_units(fitted.PSF_GUIDED | fitted.PSF_TEXTURE, plan)

    def least_in_volume(self, plan: Settings) -> dict[str, float]:
        """The bank holds the speckles down."""
        return {}

    def stages(self, plan: Settings, problem: LinearProblem, warm: bool) -> list[Stage]:
        """A volume from a coarser grid is a good guide already, and gains little from a second."""
        if warm and grid_of(problem.operator.domain).ndim == 3:
            return [Stage(1.2 * ROUND)]
        return super().stages(plan, problem, warm)

    def functional(self, plan: Settings, problem: LinearProblem, image: Array) -> Functional:
        space, scale = problem.operator.domain, plan.knobs["texture_scale"]
        weight = plan.knobs["texture_weight"] / (problem.side * (1 + plan.fine) * scale)
        if plan.fine:  # The bank stays on the output grid, where it costs a quarter as much.
            average = Average(rescaled(space, 0.5))
            bank = FilterBank.trained(average.range, scale, weight) * average
        else:
            bank = FilterBank.trained(space, scale, weight)
        # Where the whole image is texture, its usual slopes are no edges, and must not be
        # sharpened.
        first, *others = grid_of(space).shape
        cells = image.reshape(-1, first, math.prod(others))
        steps = np.abs(np.diff(cells[..., :: cells.shape[2] // 200 + 1], axis=1))
        jump = max(plan.knobs["edge_jump"], fitted.TEXTURE_SLOPES * float(np.median(steps)))
        return bank + super().functional(plan.changed(edge_jump=jump), problem, image)
