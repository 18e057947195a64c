"""What ``method="auto"`` stands for. docs/choosing.md prints this table."""

import math

from odl_nid.model.problem import LinearProblem
from odl_nid.recipes.families import GUIDED, LEARNED, NEURAL, TEXTURE, VARIATION
from odl_nid.recipes.families.base import Family
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.running.neural import noise_spectra

#: From this many cells on, a volume would take the network minutes.
LARGE_VOLUME = 1 << 22
_WEDGE = math.radians(20)


def default_method(
    problem: LinearProblem, has_levels: bool, may_run_series: bool, whole_cells: int
) -> Family:
    """Return the method for a problem, which may be a sample of a volume of ``whole_cells``."""
    is_volume = len(problem.domain.shape) == 3
    # The network fills a wedge far too slowly, since it sees only what is near.
    if has_levels or kind_of(problem).unseen_normal(_WEDGE) and not is_volume:
        return GUIDED if GUIDED.suits(problem) else VARIATION
    if is_volume and max(whole_cells, problem.domain.size) >= LARGE_VOLUME and may_run_series:
        return LEARNED
    is_picture = not kind_of(problem).has_views
    if is_picture and TEXTURE.suits(problem) and noise_spectra(problem, 1.0):
        return TEXTURE
    return NEURAL if NEURAL.suits(problem) else VARIATION
