"""What ``method="auto"`` stands for. docs/choosing.md prints this table."""

from odl_nid._base.notes import warned
from odl_nid.methods import METHODS
from odl_nid.methods.adapted import Adapted
from odl_nid.methods.base import Latitude, Method, Plan
from odl_nid.methods.learned import Learned
from odl_nid.model.noise.covariance import noise_spectra
from odl_nid.model.problem import Problem
from odl_nid.model.problem.views import SLOW_WEDGE

#: From this many cells on, a volume would take the network minutes.
LARGE_VOLUME = 1 << 22


def _default(problem: Problem, stated: Plan, latitude: Latitude) -> str:
    is_volume = len(problem.domain.shape) == 3
    # The network fills a wedge far too slowly, since it sees only what is near.
    if stated.levels or problem.unseen_normal(SLOW_WEDGE) and not is_volume:
        return "guided"
    is_large = is_volume and max(latitude.whole_cells, problem.domain.size) >= LARGE_VOLUME
    if is_large and Learned().runs_series(problem, stated, latitude):
        return "learned"
    if stated.refit or not problem.has_views and noise_spectra(problem, 1.0):
        return "texture"
    return "neural"


def method_for(asked: Method | None, problem: Problem, stated: Plan, latitude: Latitude) -> Method:
    """Return the method that was ``asked`` for, or else the default."""
    if isinstance(asked, Adapted) and not asked.runs_series(problem, stated, latitude):
        text = (
            "the series cannot be adapted, so the default runs: it needs a scan with enough views, "
            "of nearly even weights, and without a wedge, levels or beam_hardening"
        )
        warned("adapted", text, "method")
    elif asked:
        return asked
    method = METHODS[_default(problem, stated, latitude)]
    return method if method.suits(problem) else METHODS["tv"]
