"""Writing the pipeline for a scan of any size, from a few of its rows."""

from typing import NamedTuple

from odl_nid._base.notes import Note
from odl_nid._base.progress import Progress
from odl_nid.model.effects.base import Effect
from odl_nid.model.measurement import Measurement
from odl_nid.recipes.executor import corrected, findings_for, notes_of
from odl_nid.recipes.pipeline import Pipeline, check_shape
from odl_nid.recipes.request import Request
from odl_nid.scans.scan import Scan
from odl_nid.volumes import tasks
from odl_nid.volumes.rows import for_part, measurement_of
from odl_nid.volumes.slabs import Cutting


class Corrections(NamedTuple):
    #: The scan with the pipeline's geometry and its ways of reading.
    scan: Scan
    effects: list[Effect]
    notes: tuple[Note, ...]


def corrections_for(scan: Scan, request: Request, most_slices: int) -> Corrections:
    """Take the corrections from the request's pipeline, or fit them on a band of slices."""
    wishes, notes = scan._wishes(request.wishes), tuple[Note, ...]()
    if request.pipeline:
        wishes = scan._stored_wishes(request.pipeline, wishes.forced)
        scan, notes = scan._following(request.pipeline)
    for each in wishes.forced:
        check_shape(each, scan._shape)
    if not (wishes.tried or wishes.forced and not request.pipeline):
        return Corrections(scan, list(wishes.forced), notes)
    band = tasks.band_of(scan, most_slices)
    if not (part := scan.part(band)).weights.any():
        of_pixels = [each for each in wishes.tried if each.per == "pixel"]
        given = [e for e in wishes.forced if e.per == "pixel" or e.parameters is not None]
        return Corrections(scan, [*of_pixels, *given], ())
    in_band = wishes._replace(forced=tuple(for_part(each, scan, band) for each in wishes.forced))
    if len(part.angles) < len(scan.angles):  # Some turns of a helix tell nothing of the others.
        if names := [e.name for e in wishes.forced if e.per == "view" and e.parameters is None]:
            raise MemoryError(
                f"fitting {names[0]} needs all of this helix at once; use --bin or --memory"
            )
        in_band = in_band._replace(tried=tuple(each for each in wishes.tried if each.per != "view"))
    found = findings_for(part._problem(), in_band)
    given_whole = {each.name: each for each in wishes.forced if each.parameters is not None}
    effects = [given_whole.get(each.name, each) for each in found.effects]
    is_whole, scan = part is scan, scan._recentred(0.0 if request.pipeline else found.axis)
    if is_whole and any(each.parameters is None for each in effects):
        effects = corrected(scan._problem(), effects)[1]
    return Corrections(scan, effects, (*notes, *scan._axis_notes(found.axis), *found.notes))


class Written(NamedTuple):
    scan: Scan
    pipeline: Pipeline
    notes: tuple[Note, ...]
    #: The slices that the plan was chosen on, their hash, and their corrected measurement.
    rows: range
    digest: str
    sample: tuple[Measurement, list[Effect]]


def write_pipeline(scan: Scan, request: Request, cutting: Cutting, progress: Progress) -> Written:
    """Choose whatever the request leaves open."""
    with progress.task("fitting the scanner's effects", 1, "fits"):
        scan, effects, notes = corrections_for(scan, request, cutting.most_slices)
    rows = tasks.sample_slices(scan, len(cutting.slabs) > 1)
    part = scan.part(rows)
    digest, sample = tasks.digest(part), measurement_of(scan, effects, rows, part)
    plan, chosen = tasks.plan_for(sample[0], request, cutting.may_refine, scan.space.size, progress)
    notes = *notes_of([each for each in effects if each.parameters is not None]), *notes, *chosen
    return Written(scan, scan._pipeline(effects, plan.choices()), notes, rows, digest, sample)
