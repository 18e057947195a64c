"""The learned series, or where the data are too few for it, its last bank."""

from odl.functionals import Functional

from odl_nid._base.layout import grid_of
from odl_nid._base.validate import Array
from odl_nid.functionals.learned import steady_bank
from odl_nid.functionals.series import shipped_series
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes import fitted
from odl_nid.recipes.families.base import ROUND, Family, Knob, Stage
from odl_nid.recipes.settings import Settings, Unit


class Learned(Family):
    """With ``passes`` above zero, `running.direct` runs the series, and nothing is minimised."""

    name = "learned"
    units = {
        "learned_weight": Unit.WEIGHT,
        "learned_scale": Unit.VALUE,
        "noise_blur": Unit.SHARE,
        "passes": Unit.SHARE,
    }
    iterations, is_slow, has_fine_grid = 60, True, False

    def suits(self, problem: LinearProblem) -> bool:
        return grid_of(problem.operator.domain).ndim in (2, 3) and problem.domain.uniform

    def starts(self, plan: Settings) -> dict[str, float]:
        return self.in_units(fitted.LEARNED_START, plan) | {"noise_blur": 0.0, "passes": 0}

    def knobs(self, plan: Settings) -> list[Knob]:
        return [Knob(("learned_weight",), 1.4, 5), Knob(("learned_scale",), 1.8, 3)]

    def stages(self, plan: Settings, problem: LinearProblem, warm: bool) -> list[Stage]:
        return [Stage(2 * ROUND)]

    def functional(self, plan: Settings, problem: LinearProblem, image: Array) -> Functional:
        scale = plan.knobs["learned_scale"]
        space = problem.operator.domain
        series = shipped_series("picture" if grid_of(space).ndim == 2 else "volume")
        weight = plan.knobs["learned_weight"] / (problem.side * scale)
        return weight * steady_bank(space, series, scale)
