"""What a few rows of a scan tell about its values, its air and its edges."""

from dataclasses import dataclass, replace

import numpy as np

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array, one_of
from odl_nid.io.raw import Raw, ScanError
from odl_nid.scans.corrections.air import (
    air_offsets,
    covered_edges,
    infer_values,
    lit_columns,
    room_for,
)
from odl_nid.scans.corrections.detector import VALUES, Detector, filled
from odl_nid.scans.corrections.repairs import repair

_SAMPLE_ROWS = 5


@dataclass(frozen=True)
class Survey:
    detector: Detector
    #: Some rows as gapless attenuation (views, rows, columns), less the air, and their indices.
    sample: Array
    rows: Array
    air: Array
    #: Whether the object covers the first and the last column, as (2, views, rows).
    covered: Array
    notes: list[Note]

    @property
    def room(self) -> float:
        covered = self.covered.max(axis=0)
        if not covered.any() or self.covered.mean() >= 0.7:
            return room_for(covered)
        # With air in view, its level is known, and so is where the object really crosses the edge.
        crossed = self.sample[..., [0, -1]].max(axis=2) > 0.1 * np.percentile(self.sample, 90)
        return max(room_for(covered & crossed), 0.04)

    def busy_rows(self) -> Array:
        """Return the places in ``sample`` of the rows that show the object, the clearest first."""
        detail = self.sample.std(axis=2).mean(axis=0) + self.sample.std(axis=0).mean(axis=1)
        order = np.argsort(-detail, kind="stable")
        return order[detail[order] >= 0.3 * detail.max()]


def sample_rows(raw: Raw) -> range:
    """Inferences rest on the whole scan, so that a part of it gets the same ones."""
    step = max(raw.frames.shape[1] // _SAMPLE_ROWS, 1)
    return range(step // 2, raw.frames.shape[1], step)


def _detector(
    raw: Raw, readings: Array, values: str | None, photon_weights: bool, notes: list[Note]
) -> Detector:
    stored = raw.frames.stored
    known = np.isfinite(readings)
    if not known.any() or np.ptp(readings[known]) == 0:
        raise ScanError(f"{stored.name} holds no signal: its values are all the same, or NaN")
    values, black = values or raw.values or ("counts" if raw.flats else None), raw.dark_level
    if np.dtype(stored.dtype).kind == "i" and values != "attenuation" and not (raw.darks or black):
        lowest = float(np.iinfo(stored.dtype).min)
        black = lowest if np.percentile(readings, 1) < lowest / 8 else 0.0
    lit = None if raw.flats or values == "attenuation" else lit_columns(readings - black)
    if values is None:
        values = (
            "counts"
            if lit and np.nanmedian(readings - black) > 1.5
            else "transmission"
            if lit
            else None
        )
        values = values or infer_values(readings - black)
        notes.append(Note("values", f"taken as {values}, from the detector's edges", "values"))
    else:
        notes.append(Note("values", values))
    one_of("values", values, VALUES)
    if black < 0 and values == "counts":
        notes.append(
            Note("dark level", f"taken as {black:g}, the least of the signed integers", "darks")
        )
    if lit:
        notes.append(
            Note(
                "beam", f"lights only columns {lit.start} to {lit.stop - 1}; the rest get no weight"
            )
        )
    if values != "counts":
        return Detector(raw.frames, None, None, values, photon_weights, lit=lit)
    return Detector(
        raw.frames, raw.flats, raw.darks, values, photon_weights, black, raw.flat_level, lit
    )


def survey(raw: Raw, angles: Array, values: str | None, photon_weights: bool, mend: bool) -> Survey:
    notes: list[Note] = []
    held, rows = raw.frames.held(sample_rows(raw)), np.array(sample_rows(raw))
    detector = _detector(raw, held.read(sample_rows(raw)), values, photon_weights, notes)
    data, weights = replace(detector, frames=held).read(sample_rows(raw))
    if not (usable := weights.any(axis=(0, 2))).any():
        raise ScanError(
            "no sample is usable: none lies above the dark field, or the flats do not; "
            "check --values"
        )
    if unusable := np.count_nonzero(weights == 0):
        notes.append(
            Note(
                "unusable samples",
                f"{unusable} of the {weights.size} looked at are dead, zero, "
                "NaN or infinite, and get no weight",
            )
        )
    if mend and any(counts := repair(data, weights, angles, None)):
        notes.append(
            Note(
                "repairs",
                "{} outliers and {} stuck or drifting pixels get no weight, and {} pixels "
                "lose the offset that would make a ring, in the rows looked at".format(*counts),
                "repair",
            )
        )
    sample = filled(data[:, usable], weights[:, usable] > 0)
    seen = np.flatnonzero(weights.any(axis=(0, 1)))
    lit = sample[..., seen[0] : seen[-1] + 1] if len(seen) > 3 else sample
    covered = covered_edges(lit)
    air = air_offsets(lit, covered, detector, notes)
    found = Survey(detector, sample, rows[usable], air, covered, notes)
    return replace(found, sample=(sample - air[:, None, None]).astype(np.float32))
