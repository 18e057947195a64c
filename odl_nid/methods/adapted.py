"""The learned series, fitted to the scan's own views."""

from dataclasses import replace

from odl_nid.functionals.series import as_text
from odl_nid.methods.adapting import UPDATES, adapt
from odl_nid.methods.base import Latitude, Plan
from odl_nid.methods.learned import Learned
from odl_nid.methods.series import noise_gain, series_of, spectrum_of
from odl_nid.methods.view_sets import view_sets
from odl_nid.model.problem import Problem, Tomography
from odl_nid.model.problem.views import SPARSE

_FEWEST_VIEWS = 32


class Adapted(Learned):
    """Its plan holds the series. That learns the streaks of fewer views too."""

    name, cells_per_view = "adapted", SPARSE

    def runs_series(self, problem: Problem, stated: Plan, latitude: Latitude) -> bool:
        can_split = isinstance(problem, Tomography) and problem.seen().sum() >= _FEWEST_VIEWS
        return can_split and super().runs_series(problem, stated, latitude)

    def choose(self, problem: Problem, stated: Plan, latitude: Latitude) -> Plan:
        """The shipped series stays, unless held-out views show a gain of a standard error."""
        plan, progress = super().choose(problem, stated, latitude), latitude.progress
        start, sets = series_of(problem, plan), view_sets(problem, plan)
        scale = plan.parameters["learned_weight"] * noise_gain(problem)
        spectrum = spectrum_of(problem, plan.parameters["noise_blur"])
        assert spectrum
        with progress.task("adapting the series", UPDATES[start.ndim], "steps"):
            series, gain = adapt(start, sets, scale, spectrum, progress)
        views = f"{sets.held_out_views} views that it was not trained on"
        if gain.share > gain.doubt:
            note = (
                f"the series was fitted to this scan, and its squared error on {views} fell by "
                f"{gain.share:.3%} ± {gain.doubt:.3%}; most of that error is their own noise"
            )
        else:
            series = start
            note = f"the shipped series is kept, since none did clearly better on {views}"
        stored = {
            "name": "shipped" if series is start else "adapted",
            "note": note,
            "file": as_text(series),
        }
        return replace(plan, series=stored)
