"""What ``method="auto"`` stands for. docs/choosing.md prints this table."""

from odl_nid._base.notes import warned
from odl_nid.methods import METHODS
from odl_nid.methods.adapted import Adapted
from odl_nid.methods.base import Latitude, Method, Plan
from odl_nid.methods.learned import Learned
from odl_nid.methods.minimising import TV
from odl_nid.methods.series import noise_gain
from odl_nid.methods.solving import fineness
from odl_nid.methods.tv import first_look
from odl_nid.model.noise.covariance import noise_spectra
from odl_nid.model.problem import Problem, Views
from odl_nid.model.problem.views import SLOW_WEDGE

#: From this many cells on, a volume would take the network minutes.
LARGE_VOLUME = 1 << 22
_SWAMPED = 0.4  # of the data's spread. The shipped series has seen little of such noise.
_NEARLY_EXACT = 0.1  # of the usual fineness
# A grid limits the fit if its usual error reaches this share of the noise, and if one twice as
# fine leaves only that share of the held-out error.
_OF_NOISE, _ON_FINE_GRID = 0.7, 0.9


def _by_kind(problem: Problem, stated: Plan, latitude: Latitude) -> str:
    is_volume = len(problem.domain.shape) == 3
    # The network fills a wedge far too slowly, since it sees only what is near.
    if stated.levels or problem.unseen_normal(SLOW_WEDGE) and not is_volume:
        return "guided"
    is_large = is_volume and max(latitude.whole_cells, problem.domain.size) >= LARGE_VOLUME
    # Along other poses than a circle's, cells are seen far less evenly than the network knows.
    has_poses = isinstance(problem, Views) and problem.orbit is not None
    if (is_large or has_poses) and Learned().runs_series(problem, stated, latitude):
        some = problem.data[:: problem.data.size >> 18 | 1]
        is_swamped = problem.noise() * noise_gain(problem) > _SWAMPED * some.std()
        pays = is_swamped or not is_large
        can_adapt = pays and Adapted().runs_series(problem, stated, latitude)
        return "adapted" if can_adapt else "learned"
    if has_poses:
        return "guided"
    if stated.refit or not problem.has_views and noise_spectra(problem, 1.0):
        return "texture"
    return "neural"


def _by_noise(problem: Problem, latitude: Latitude) -> str:
    """The network knows only data whose errors are noise, and not too little of that."""
    first, plan = latitude.first, latitude.first.plan
    if fineness(problem, (latitude.tv or first).plan) < _NEARLY_EXACT:
        return "tv"
    may_be_grid = problem.model_error(plan.contrast) > _OF_NOISE * plan.noise
    if may_be_grid and latitude.fine_grid and problem.grid.ndim == 2:
        # Outliers in such quiet data are the model's own errors, as behind metal.
        if problem.score:
            return "texture"
        if first.then(TV.remodel, plan.changed(fine=True)).error < _ON_FINE_GRID * first.error:
            return "texture"
    return "neural"


def method_for(
    asked: Method | None, problem: Problem, stated: Plan, latitude: Latitude
) -> tuple[Method, Latitude]:
    """Return the method that was ``asked`` for, or else the default, with any trials made."""
    if isinstance(asked, Adapted) and not asked.runs_series(problem, stated, latitude):
        text = (
            "the series cannot be adapted, so the default runs: it needs a scan with enough views, "
            "of nearly even weights, and without a wedge, levels or beam_hardening"
        )
        warned("adapted", text, "method")
    elif asked:
        return asked, latitude
    name = _by_kind(problem, stated, latitude)
    if not METHODS[name].suits(problem):
        return TV, latitude
    if name == "neural":
        latitude = first_look(problem := problem.few_rows(), stated, latitude)
        name = _by_noise(problem, latitude)
    return METHODS[name], latitude
