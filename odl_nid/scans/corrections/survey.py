"""What a few rows of a scan tell about its values, its air and its edges."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_opening, uniform_filter1d

from odl_nid._base.notes import Note, warned
from odl_nid._base.validate import Array, one_of
from odl_nid.io.raw import Frames, Raw, ScanError
from odl_nid.scans.corrections.air import (
    air_behind_a_slab,
    air_level,
    covered_edges,
    infer_values,
    is_interior,
    lit_columns,
    room_for,
    thickening,
)
from odl_nid.scans.corrections.counts import FEW, photon_size
from odl_nid.scans.corrections.detector import VALUES, Detector, filled
from odl_nid.scans.corrections.references import (
    EachRay,
    References,
    is_for_each_ray,
    sort_references,
)
from odl_nid.scans.corrections.repairs import repair

_SOME_VIEWS, _WHOLE_VIEWS = 200, 6
_LARGEST = 1e15
_WIDEST_GAP = 2  # columns
_SATURATED = 0.01  # of the samples
_CANCELS = 0.1  # of the sum of a view's sizes
_NO_BEAM = 0.1  # of the usual brightness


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
    #: The samples that lie in gaps too wide to interpolate.
    gaps: Array

    def gapped(self, row: int) -> Array:
        """Return one of the sample's sinograms, with NaN in its gaps."""
        return np.where(self.gaps[:, row], np.float32(np.nan), self.sample[:, row])

    @property
    def is_interior(self) -> bool:
        return bool(self.covered.mean() >= 0.7)

    @property
    def room(self) -> float:
        covered = self.covered.max(axis=0)
        if not covered.any() or self.is_interior:
            return room_for(covered)
        # With air in view, its level is known, and so is where the object really crosses the edge.
        crossed = self.sample[..., [0, -1]].max(axis=2) > 0.1 * np.percentile(self.sample, 90)
        return max(room_for(covered & crossed), 0.04)

    def busy_rows(self) -> Array:
        """Return the places in ``sample`` of the rows that show the object, the clearest first."""
        detail = self.sample.std(axis=2).mean(axis=0) + self.sample.std(axis=0).mean(axis=1)
        order = np.argsort(-detail, kind="stable")
        return order[detail[order] >= 0.3 * detail.max()]


def read_values(
    raw: Raw, angles: Array, readings: Array, values: str | None, notes: list[Note]
) -> tuple[str, float, range | None]:
    """Return what the readings are, their dark level, and the columns that the beam lights."""
    stored = raw.frames.stored
    known = np.isfinite(readings)
    if not known.any() or np.ptp(readings[known]) == 0:
        raise ScanError(f"{stored.name} holds no signal: its values are all the same, or NaN")
    values, black = values or raw.values or ("counts" if raw.flats else None), raw.dark_level
    if np.dtype(stored.dtype).kind == "i" and values != "attenuation" and not (raw.darks or black):
        lowest = float(np.iinfo(stored.dtype).min)
        black = lowest if np.percentile(readings, 1) < lowest / 8 else 0.0
    lit = None
    if not raw.flats and values != "attenuation":
        lit = lit_columns(readings - black)
    if values is None:
        if lit:
            values = "counts" if np.nanmedian(readings - black) > 1.5 else "transmission"
        elif raw.is_tilt_series and (trend := thickening(readings, angles)):
            # The ray through a section grows with its tilt.
            values = "attenuation" if trend[0] > 0 else "counts"
        else:
            values = infer_values(readings - black)
        notes.append(Note("values", f"taken as {values}, from how the object shows", "values"))
    else:
        notes.append(Note("values", values))
    one_of("values", values, VALUES)
    if black < 0 and values == "counts":
        text = f"taken as {black:g}, the least of the signed integers"
        notes.append(Note("dark level", text, "darks"))
    if lit:
        first, last = raw.first_column + lit[0], raw.first_column + lit[-1]
        text = f"lights only columns {first} to {last}; the rest get no weight"
        notes.append(Note("beam", text))
    return values, black, lit


def _references(raw: Raw, role: str, notes: list[Note]) -> References | None:
    if (frames := getattr(raw, role)) is None:
        return None
    references, bad = sort_references(
        frames, raw.all_frames or raw.frames, raw.sample_rows, role == "flats"
    )
    if bad:
        notes.append(Note(role, f"{bad} of {frames.shape[0]} are unlike the others, and left out"))
    if len(references.sets) > 1:
        notes.append(
            Note(role, f"{len(references.sets)} sets differ, and are interpolated in time")
        )
    return references


def _flat_of_each_ray(raw: Raw, held: Frames, notes: list[Note]) -> EachRay | None:
    if raw.flats is None or raw.flats.shape[0] != (raw.taken or raw.frames.shape[0]):
        return None
    flats = EachRay(raw.flats)
    if not is_for_each_ray(flats.at(raw.sample_rows, raw.places), held.read(raw.sample_rows)):
        return None
    notes.append(Note("flats", "hold one value for each ray"))
    return flats


def _detector(
    raw: Raw,
    angles: Array,
    held: Frames,
    values: str | None,
    photon_weights: bool,
    notes: list[Note],
) -> Detector:
    rows, places = raw.sample_rows, raw.places
    values, black, lit = read_values(raw, angles, held.read(rows), values, notes)
    if values != "counts":
        return Detector(raw.frames, None, None, values, photon_weights, places, lit=lit)
    flats = _flat_of_each_ray(raw, held, notes) or _references(raw, "flats", notes)
    darks = _references(raw, "darks", notes)
    detector = Detector(
        raw.frames, flats, darks, values, photon_weights, places, black, raw.flat_level, lit
    )
    with np.errstate(all="ignore"):
        counts, beam = replace(detector, frames=held).counts(rows)
        if isinstance(flats, EachRay):  # Their pattern is no noise.
            counts = counts * np.nanmean(beam) / beam
        counts = counts[..., lit.start : lit.stop] if lit else counts
        photon = photon_size(counts[:: len(counts) // _SOME_VIEWS + 1])
        darkest = np.nanpercentile(uniform_filter1d(np.nan_to_num(counts), 5, axis=2), 5)
    # Only noise makes neighbouring views as unlike as neighbouring columns.
    along = photon_size(np.ascontiguousarray(counts[:_SOME_VIEWS].T)) if len(counts) > 2 else 0.0
    photon = min(photon, along)
    if darkest >= FEW * photon or not photon:
        return detector
    text = f"down to {max(darkest, 0) / photon:.2g} photons per sample; zeros count as measured"
    notes.append(Note("dose", text))
    return replace(detector, photon=photon)


def blank_views(raw: Raw, values: str | None) -> Array:
    """Return the views that the beam did not reach, or whose frames hold nothing."""
    readings = raw.sample().read(raw.sample_rows)
    readings[~np.isfinite(readings)] = 0
    is_empty = np.ptp(readings, axis=(1, 2)) == 0
    if (values or raw.values or ("counts" if raw.flats else None)) in (
        None,
        "counts",
        "transmission",
    ):
        dark = np.median(raw.darks.read(raw.sample_rows)) if raw.darks else raw.dark_level
        levels = np.percentile(readings, 90, axis=(1, 2)) - np.nan_to_num(dark)
        usual = float(np.percentile(levels, 70))
        # An object dims views by degrees, and a shutter at once.
        if usual > 0 and (dim := levels < _NO_BEAM * usual).any():
            is_empty |= dim & (levels[~dim].min() > 3 * levels[dim].max())
    return np.flatnonzero(is_empty) if is_empty.mean() < 0.5 else np.zeros(0, int)


def survey(
    raw: Raw, angles: Array, values: str | None, photon_weights: bool, mend: bool, is_flat: bool
) -> Survey:
    """``is_flat`` says that the object is a section or a board, which may fill every view."""
    notes: list[Note] = []
    held = raw.sample()
    readings = np.abs(held.read(raw.sample_rows))
    if (usual := np.percentile(np.append(readings[np.isfinite(readings)], 0), 90)) > _LARGEST:
        raise ScanError(
            f"the values reach {usual:.3g}, whose squares do not fit into 32 bits; check the "
            "file's byte order and type, or scale the values down"
        )
    detector = _detector(raw, angles, held, values, photon_weights, notes)
    data, weights = replace(detector, frames=held).read(raw.sample_rows)
    if not weights.any():
        raise ScanError(
            "no sample is usable: none lies above the dark field, or the flats do not; "
            "check --values"
        )
    if unusable := np.count_nonzero(weights == 0):
        text = f"{unusable} of the {weights.size} looked at are dead, zero, NaN or infinite"
        notes.append(Note("unusable samples", f"{text}, and get no weight"))
    if mend and any(counts := repair(data, weights, angles)):
        text = "{} outliers and {} stuck or drifting pixels get no weight".format(*counts)
        notes.append(Note("repairs", f"{text}, in the rows looked at", "repair"))
    usable = weights.any(axis=(0, 2))
    sample = filled(data[:, usable], weights[:, usable] > 0)
    seen = np.flatnonzero(weights.any(axis=(0, 1)))
    lit = sample[..., seen[0] : seen[-1] + 1] if len(seen) > 3 else sample
    covered = covered_edges(lit)
    if detector.is_calibrated and is_interior(lit):
        covered[:] = True
    level = air_behind_a_slab(lit, angles, detector, notes) if is_flat else None
    if level is None:
        level = air_level(lit, covered, detector, notes)
    else:
        covered[:] = True
    air = np.full(len(sample), level)
    sample = (sample - air[:, None, None]).astype(np.float32)
    gaps = binary_opening(weights[:, usable] == 0, np.ones((1, 1, _WIDEST_GAP + 1), bool))
    return Survey(detector, sample, np.array(raw.sample_rows)[usable], air, covered, notes, gaps)


def is_stretched(found: Survey) -> bool:
    """Tell whether views of attenuation all reach one top value, as when each was scaled to it."""
    frames = found.detector.frames
    if found.detector.values != "attenuation":
        return False
    picks = np.unique(np.linspace(0, frames.shape[0] - 1, _WHOLE_VIEWS).astype(int))
    tops = [np.nan_to_num(frames.pick([k]).read(range(frames.shape[1]))).max() for k in picks]
    return bool(np.ptp(tops) == 0)


def doubts_about(raw: Raw, found: Survey) -> list[Note]:
    """Warn of values that are no line integrals, whatever is done to them."""
    if found.detector.values == "attenuation":
        sums, sizes = found.sample.sum(axis=2), np.abs(found.sample).sum(axis=2)
        if np.abs(sums).sum() > _CANCELS * sizes.sum():
            return []
        text = (
            "each view's values sum to zero, as derivatives do (differential phase contrast); if "
            "they are, sum them along the detector first"
        )
        return [warned("values", text, "values")]
    if np.dtype(raw.frames.stored.dtype).kind not in "iu":
        return []
    readings = raw.sample().read(raw.sample_rows)
    top = float(np.nanmax(readings))
    is_full_scale = top >= 255 and 2 ** math.ceil(math.log2(top)) - top <= max(1, top / 2000)
    share = float(np.mean(readings == top))
    if not is_full_scale or share < _SATURATED:
        return []
    text = (
        f"{share:.0%} of the samples are saturated at {top:g}, which only bounds their "
        "attenuation; thin parts can vanish, and saturated flats make all values too low"
    )
    return [warned("values", text)]
