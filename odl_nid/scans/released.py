"""A scan as version 1 of the stored formats saw it, so that its unfinished runs carry on."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.io.raw import Raw
from odl_nid.scans.corrections.air import air_offsets
from odl_nid.scans.corrections.detector import filled
from odl_nid.scans.corrections.survey import sample_rows
from odl_nid.scans.geometry.setup import MOST_ROOM
from odl_nid.scans.scan import Scan


def as_released(
    scan: Scan, raw: Raw, radians: Array | None, picked: range, detector: Any, any_center: bool,
    any_size: bool, settings: dict[str, Any],
) -> Iterator[Scan]:  # fmt: skip
    """Version 1 fitted nothing but the axis, and either saw air in every view or in none."""
    names = ["cut", "field_columns", *["center"] * any_center, *["size"] * any_size]
    setup = replace(
        scan.setup, room=MOST_ROOM, tilt=0.0, **{name: settings[name] for name in names}
    )
    detector = replace(detector, frames=raw.frames, lit=None)
    data, weights = detector.read(sample_rows(raw))
    usable = weights.any(axis=(0, 2))
    sample = filled(data[:, usable], weights[:, usable] > 0)
    angles = (
        np.deg2rad(np.linspace(0, 180, len(data), endpoint=False)) if radians is None else radians
    )
    for covered in (False, True):
        air = air_offsets(sample, np.full((2, 1, 1), covered), detector, [])
        some = replace(detector, frames=raw.frames.pick(picked))
        yield replace(
            scan,
            angles=angles[picked],
            _detector=some,
            _air=air[picked],
            _setup=setup,
            _repair=False,
        )
