"""A scan's options as a pipeline's geometry, and back."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.auto.pipeline import Pipeline
from odl_nid.auto.schema import GEOMETRY
from odl_nid.io.angles import expand_range, is_range

#: What a pipeline can change in a scan that is already loaded.
CHANGEABLE = ("center", "tilt", "direction", "angles", "laminography", "pitch")
_SLICES = ("views", "columns")


def column_name(place: float, first: int) -> str:
    """Name a column as the file counts it, and as ``center`` does beside ``columns``."""
    text = f"column {round(first + place, 2):g}"
    return f"{text} of the file, or {round(place, 2):g} of those kept" if first else text


def as_text(part: slice) -> str:
    ends = ["" if each is None else str(each) for each in (part.start, part.stop, part.step)]
    return ":".join(ends if part.step else ends[:2])


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of ``load_scan``'s options that a geometry holds, as plain values."""
    plain = {}
    for name in (name for name in GEOMETRY if options.get(name) is not None):
        value = options[name]
        if name in _SLICES:
            plain[name] = as_text(value)
        elif (
            name == "angles"
            and not isinstance(value, str | list)
            or name == "vectors"
            and not isinstance(value, list)
        ):
            continue
        elif name == "axes" and not isinstance(value, str):
            plain[name] = ",".join(value)
        else:
            plain[name] = np.asarray(value).tolist()
    return plain


def _slice_of(name: str, text: str) -> slice:
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?(:(-?0*[1-9]\d*)?)?", text):
        raise ValueError(
            f"the pipeline's {name} must be START:STOP or START:STOP:STEP, got {text!r}"
        )
    return slice(*(int(part) if part else None for part in text.split(":")))


def radians_of(angles: str | list[Any], count: int) -> Array:
    """Return the angle of each of a file's ``count`` views, from a geometry's degrees."""
    try:
        is_span = isinstance(angles, str) and is_range(angles)
        degrees = expand_range(str(angles), count) if is_span else np.array(angles, float)
    except (TypeError, ValueError):
        degrees = np.array(np.nan)
    if degrees.shape != (count,) or not np.isfinite(degrees).all():
        raise ValueError(
            "the pipeline's angles must be a range such as 0:180, or the degrees of all "
            f"{count} views"
        )
    return np.deg2rad(degrees)


def load_options(pipeline: Pipeline, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that load a scan as the pipeline says, unless they are ``given``."""
    options = {name: value for name, value in pipeline.geometry.items() if value is not None}
    options |= {name: _slice_of(name, options[name]) for name in _SLICES if name in options}
    if isinstance(options.get("angles"), list):
        options["angle_unit"] = "degrees"
    names = [step["name"] for step in pipeline.steps]
    options |= {"repair": "outliers" in names, "remove_stripes": "stripes" in names}
    if "center" in options:
        # The option counts from the first column that is kept, which only the file can tell.
        start = getattr(options.get("columns"), "start", None) or 0
        options["center"] = options["center"] - start if start >= 0 else None
    return options | dict(given)
