"""Writing the pipeline for a scan of any size, from a few of its rows."""

from typing import Any, NamedTuple

from odl_nid._base.notes import Note
from odl_nid.auto.choose import choose, notes_on
from odl_nid.auto.corrections import corrected, findings_for, notes_of
from odl_nid.auto.pipeline import Pipeline, check_shape
from odl_nid.auto.request import Request
from odl_nid.methods.base import Latitude, Plan
from odl_nid.model.effects.base import Effect
from odl_nid.model.measurement import Measurement
from odl_nid.runs.rows import band_of, digest, for_part, measurement_of, sample_slices
from odl_nid.scans.scan import Scan


def corrections_for(
    scan: Scan, request: Request, most_slices: int, **narrowing: Any
) -> tuple[Scan, list[Effect], tuple[Note, ...]]:
    """Return the scan with its geometry, and the effects: the pipeline's, or fitted on a band."""
    wishes, notes = scan._wishes(request.wishes), tuple[Note, ...]()
    if request.pipeline:
        wishes = scan._stored_wishes(request.pipeline, wishes.forced)
        scan, notes = scan._following(request.pipeline)
    for each in wishes.forced:
        check_shape(each, scan._shape)
    if not (wishes.tried or wishes.forced and not request.pipeline):
        return scan, list(wishes.forced), notes
    band = range(scan._sizes.slices) if narrowing else band_of(scan, most_slices)
    if not (part := scan.part(band)).weights.any():
        of_pixels = [each for each in wishes.tried if each.per == "pixel"]
        given = [e for e in wishes.forced if e.per == "pixel" or e.parameters is not None]
        return scan, [*of_pixels, *given], ()
    in_band = wishes._replace(forced=tuple(for_part(each, scan, band) for each in wishes.forced))
    if len(part.angles) < len(scan.angles):  # Some turns of a helix tell nothing of the others.
        if names := [e.name for e in wishes.forced if e.per == "view" and e.parameters is None]:
            raise MemoryError(
                f"fitting {names[0]} needs all of this helix at once; use --bin or --memory"
            )
        in_band = in_band._replace(tried=tuple(each for each in wishes.tried if each.per != "view"))
    found = findings_for(part._problem(**narrowing), in_band)
    given_whole = {each.name: each for each in wishes.forced if each.parameters is not None}
    effects = [given_whole.get(each.name, each) for each in found.effects]
    is_whole, scan = part is scan, scan._recentred(0.0 if request.pipeline else found.axis)
    if is_whole and any(each.parameters is None for each in effects):
        effects = corrected(scan._problem(**narrowing), effects)[1]
    return scan, effects, (*notes, *scan._axis_notes(found.axis), *found.notes)


class Planned(NamedTuple):
    #: The scan with the pipeline's geometry and its ways of reading.
    scan: Scan
    effects: list[Effect]
    plan: Plan
    notes: tuple[Note, ...]
    #: The slices that the plan was chosen on, their hash, and their corrected measurement.
    rows: range
    digest: str
    sample: tuple[Measurement, list[Effect]]

    @property
    def pipeline(self) -> Pipeline:
        return self.scan._pipeline(self.effects, self.plan.choices())


def plan(
    scan: Scan,
    request: Request,
    latitude: Latitude,
    most_slices: int,
    in_slabs: bool = False,
    **narrowing: Any,
) -> Planned:
    """Choose whatever the request leaves open, on at most so many slices.

    A user's weights, support and bounds are ``narrowing``. They are for the whole scan.
    """
    with latitude.progress.task("fitting the scanner's effects", 1, "fits"):
        scan, effects, notes = corrections_for(scan, request, most_slices, **narrowing)
    rows = range(scan._sizes.slices) if narrowing else sample_slices(scan, in_slabs)
    part = scan.part(rows)
    sample = measurement_of(scan, effects, rows, part, **narrowing)
    measurement, chosen = choose(sample[0], request, latitude._replace(whole_cells=scan.space.size))
    fitted = notes_of([each for each in effects if each.parameters is not None])
    notes = *fitted, *notes, *notes_on(measurement, chosen, request)
    return Planned(scan, effects, chosen, notes, rows, digest(part), sample)
