"""What ``method="auto"`` stands for. docs/choosing.md prints this table."""

from odl_nid.model.problem import LinearProblem
from odl_nid.recipes.families import GUIDED, LEARNED, NEURAL, VARIATION
from odl_nid.recipes.families.base import Family

#: From this many cells on, a volume would take the network minutes.
LARGE_VOLUME = 1 << 22


def default_method(
    problem: LinearProblem, has_levels: bool, may_run_series: bool, whole_cells: int
) -> Family:
    """Return the method for a problem, which may be a sample of a volume of ``whole_cells``."""
    if has_levels:
        return GUIDED if GUIDED.suits(problem) else VARIATION
    is_volume = len(problem.domain.shape) == 3
    if is_volume and max(whole_cells, problem.domain.size) >= LARGE_VOLUME and may_run_series:
        return LEARNED
    return NEURAL if NEURAL.suits(problem) else VARIATION
