"""What each of a pipeline's steps does to the filtered back projection."""

from dataclasses import replace

from odl_nid._base.validate import Array
from odl_nid.auto.pipeline import READING_STEPS, summary
from odl_nid.reports.contents import Change
from odl_nid.scans.scan import Scan
from odl_nid.volumes.tasks import Recipe, filtered_slice


def changes_in(scan: Scan, recipe: Recipe, index: int) -> tuple[Array, list[Change]]:
    """Return one slice's FBP with only its flats and air, and what each further step adds."""
    bare = recipe._replace(effects=(), plan=replace(recipe.plan, beam_hardening=None))
    plain = replace(scan, _repair=False, _remove_stripes=False)
    stages = []
    if scan._repair:
        stages.append(("outliers", READING_STEPS["outliers"], replace(plain, _repair=True), bare))
    if scan._remove_stripes:
        stages.append(("stripes", READING_STEPS["stripes"], scan, bare))
    for count, effect in enumerate(recipe.effects, 1):
        stages.append(
            (effect.name, summary(effect), scan, bare._replace(effects=recipe.effects[:count]))
        )
    if recipe.plan.beam_hardening:
        stages.append(("beam hardening", "one material's curve is straightened", scan, recipe))
    first = before = filtered_slice(plain, bare, index)
    changes = []
    for name, text, source, steps in stages:
        after = filtered_slice(source, steps, index)
        changes.append(Change(name, text, after - before))
        before = after
    return first, changes
