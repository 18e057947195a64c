"""A scan as earlier releases saw it, so that the runs that they left unfinished carry on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.io.raw import Raw
from odl_nid.scans.corrections.air import air_offsets
from odl_nid.scans.corrections.detector import Detector, filled
from odl_nid.scans.corrections.released import ReleasedDetector, column_offsets
from odl_nid.scans.corrections.repairs import repair
from odl_nid.scans.corrections.survey import read_values, surveyed
from odl_nid.scans.geometry.fit import ARCS, even_angles
from odl_nid.scans.geometry.setup import MOST_ROOM
from odl_nid.scans.scan import Scan


def _detector(raw: Raw, settings: dict[str, Any]) -> ReleasedDetector:
    readings = raw.frames.read(raw.sample_rows)
    values, black, lit = read_values(raw, readings, settings["values"], [], as_released=True)
    weighs = settings["photon_weights"]
    if values != "counts":
        return ReleasedDetector(raw.frames, None, None, values, weighs, lit=lit)
    return ReleasedDetector(
        raw.frames, raw.flats, raw.darks, values, weighs, black, raw.flat_level, lit
    )


@dataclass(frozen=True)
class Earlier:
    """``raws`` are the file as it is stored and as today's fit reads it, with all their views."""

    scan: Scan
    raws: tuple[Raw, Raw]
    radians: Array | None
    views: slice | None
    #: The parts of the set-up that the user left open, which a stored run may have otherwise.
    left_open: tuple[str, ...]
    #: Today's, with all the views.
    detector: Detector | None = None

    def __call__(self, settings: dict[str, Any], version: int) -> Iterator[Scan]:
        """Yield the scans that a run's stored ``settings`` can stand for."""
        return (self._first, self._second, self._third)[version - 1](settings)

    def _scan(self, detector: ReleasedDetector, angles: Array, air: Array, **setup: Any) -> Scan:
        picked = range(len(angles))[self.views or slice(None)]
        return replace(
            self.scan,
            angles=angles[picked],
            _detector=detector.pick(picked),
            _air=air[picked],
            _setup=replace(self.scan.setup, **setup),
        )

    def _fitted(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Return the parts of the set-up that the stored run found for itself."""
        return {name: settings[name] for name in ("cut", "room", "field_columns", *self.left_open)}

    def _first(self, settings: dict[str, Any]) -> Iterator[Scan]:
        """Version 1 fitted nothing but the axis, and either saw air in every view or in none."""
        raw = self.raws[0]
        names = ["cut", "field_columns", *(name for name in self.left_open if name != "tilt")]
        setup = {"room": MOST_ROOM, "tilt": 0.0} | {name: settings[name] for name in names}
        detector = replace(_detector(raw, settings), lit=None)
        data, weights = detector.read(raw.sample_rows)
        usable = weights.any(axis=(0, 2))
        sample = filled(data[:, usable], weights[:, usable] > 0)
        angles = self.radians
        if angles is None:
            angles = np.deg2rad(np.linspace(0, 180, len(data), endpoint=False))
        for covered in (False, True):
            air = air_offsets(sample, np.full((2, 1, 1), covered), detector, [], version=1)
            yield replace(self._scan(detector, angles, air, **setup), _repair=False)

    def _second(self, settings: dict[str, Any]) -> Iterator[Scan]:
        """Version 2 took rings off by a rule, and knew only half and whole turns."""
        setup = self._fitted(settings)
        for raw in self.raws[::-1]:
            detector, rows = _detector(raw, settings), raw.sample_rows
            arcs = [even_angles(name, raw.frames.shape[0]) for name in ARCS]
            for angles in arcs if self.radians is None else [self.radians]:
                data, weights = detector.read(rows)
                if settings["repair"]:
                    surveyed_at = arcs[0] if self.radians is None else angles
                    repair(data, weights, surveyed_at, partial(column_offsets, axis=None))
                air = surveyed(detector, data, weights, np.array(rows), [], version=2).air
                for sense in (1, -1):
                    yield self._scan(detector, sense * angles, air, **setup)

    def _third(self, settings: dict[str, Any]) -> Iterator[Scan]:
        """Version 3 could take fringes for air, and missed stuck pixels under a changing flux."""
        setup = replace(self.scan.setup, **self._fitted(settings))
        yield (scan := replace(self.scan, _setup=setup, _stuck_first=False))
        if self.detector:
            data, weights = self.detector.read(rows := self.raws[1].sample_rows)
            if settings["repair"]:
                half_turn = even_angles("0:180", len(data))
                repair(data, weights, half_turn if self.radians is None else self.radians)
            air = surveyed(self.detector, data, weights, np.array(rows), [], version=3).air
            yield replace(scan, _air=air[self.views or slice(None)])


def as_released(scan: Scan, *_: Any) -> Iterator[Scan]:
    """What a scan that was pickled by the second release has in the place of an `Earlier`."""
    return iter([scan])
