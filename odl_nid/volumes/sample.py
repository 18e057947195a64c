"""The evidence for a volume, from a few slices of it."""

from dataclasses import replace

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.auto.choose import with_stored_noise
from odl_nid.evidence.assess import Evidence, examine
from odl_nid.evidence.subject import Subject
from odl_nid.methods.outer import as_solved, hardened, solve
from odl_nid.runs.rows import around_busiest, measurement_of
from odl_nid.scans.scan import Scan
from odl_nid.volumes.tasks import Recipe

_SLICES, _FEWEST = 24, 8
_CELLS = 1 << 21


def evidence_for(
    scan: Scan, recipe: Recipe, knows_levels: bool, counts: Array | None, progress: Progress
) -> Evidence:
    """Return the evidence of the busiest slices. Its maps are of their middle one, as files are."""
    rows = around_busiest(scan, min(max(_CELLS // scan._sizes.size**2, _FEWEST), _SLICES))
    part, plan = scan.part(rows), recipe.plan
    measurement = measurement_of(scan, recipe.effects, rows, part)[0]
    measurement = with_stored_noise(measurement, plan, recipe.noise)
    if measurement.is_fixed or plan.passes:
        problem = hardened(measurement, plan).first()
    else:
        problem = as_solved(measurement, solve(measurement, plan, Progress()))
    subject = Subject(problem, plan, progress)
    evidence = examine(subject, subject.image(), knows_levels, counts)

    def middle(values: Array) -> Array:
        values = values.reshape(*values.shape[:2], -1)
        below = (*part._sizes.margins(), (0, 0))[2][0]
        return part._framed(values[..., below + len(rows) // 2, None])[0]

    maps = middle(evidence.noise_map), middle(evidence.left_out_map)
    return replace(evidence, noise_map=maps[0], left_out_map=maps[1])
