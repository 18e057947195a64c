"""What a loaded scan can take over from a pipeline."""

from typing import Any

from odl_nid._base.validate import Array
from odl_nid.auto.schema import GEOMETRY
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
    angles = angles * (-1 if own.get("direction") == "reversed" else 1)
    if wanted.get("angles", own.get("angles")) != own.get("angles"):
        angles = radians_of(wanted["angles"], count)[places]
    return angles * (-1 if direction == "reversed" else 1)
