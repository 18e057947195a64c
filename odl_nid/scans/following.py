"""What a loaded scan can take over from a pipeline, and what it must be warned of."""

from typing import Any

from odl_nid._base.notes import Note, warned
from odl_nid._base.validate import Array, one_of
from odl_nid.recipes.pipeline import GEOMETRY, Pipeline
from odl_nid.scans.described import CHANGEABLE, radians_of

Options = dict[str, Any]


def refuse_other_reading(wanted: Options, in_force: Options) -> None:
    """Refuse a geometry that only loading the file again could give."""
    for name in (name for name in GEOMETRY if name in wanted and name not in CHANGEABLE):
        if name == "vectors" and wanted[name] != in_force.get(name):
            raise ValueError("the pipeline has other vectors than the scan; load it with those")
        if wanted[name] != in_force.get(name):
            raise ValueError(
                f"the pipeline has {name}={wanted[name]!r}, but the scan was loaded with "
                f"{in_force.get(name)!r}; load it as the pipeline says, or edit that"
            )


def angles_for(wanted: Options, own: Options, angles: Array, count: int, places: Array) -> Array:
    """Return the angles of a scan that keeps these ``places`` of its file's ``count`` views."""
    direction = wanted.get("direction", own.get("direction", "normal"))
    one_of("the pipeline's direction", direction, ("normal", "reversed"))
    angles = angles * (-1 if own.get("direction") == "reversed" else 1)
    if wanted.get("angles", own.get("angles")) != own.get("angles"):
        angles = radians_of(wanted["angles"], count)[places]
    return angles * (-1 if direction == "reversed" else 1)


def doubts_about_reuse(pipeline: Pipeline, views: int, needed: set[str]) -> tuple[Note, ...]:
    """Warn of what another scan's pipeline is unlikely to get right. Some steps are ``needed``."""
    notes = []
    by_view = [e["name"] for e in pipeline.steps if e.get("shape", [])[1:] == [views, 1, 1]]
    if by_view:
        text = (
            f"the pipeline's {' and '.join(by_view)} were fitted to each view of another scan, "
            "and are applied as they are; delete those steps unless they repeat"
        )
        notes.append(warned("pipeline", text, "pipeline"))
    if needed - {step["name"] for step in pipeline.steps}:
        text = "this scan has flats or an offset in its air, which the pipeline leaves in"
        notes.append(warned("pipeline", text, "pipeline"))
    return tuple(notes)
