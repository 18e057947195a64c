"""The slabs of one run: resuming them, solving them, and putting them together."""

import json
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from odl_nid._base.notes import Note, warned
from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.evidence.assess import USUAL_SOLVES, Evidence
from odl_nid.evidence.fractions import counts_in
from odl_nid.io.record import plain
from odl_nid.io.writers import Stack
from odl_nid.model.effects.base import Effect
from odl_nid.model.effects.wishes import from_values
from odl_nid.recipes.planning import notes_of
from odl_nid.recipes.request import Request, plan_of
from odl_nid.recipes.running.runner import usual_iterations
from odl_nid.reports.contents import Middle
from odl_nid.scans.scan import Scan
from odl_nid.volumes import tasks
from odl_nid.volumes.cone import coarse_volume
from odl_nid.volumes.instrument import Instrument
from odl_nid.volumes.sample import evidence_for
from odl_nid.volumes.slabs import Slab, cut_into_slabs, may_read_ahead
from odl_nid.volumes.store import VERSION, Store

_FITTING_ITERATIONS = 300


class Job:
    """A plan and its slabs, new or taken up from the store."""

    def __init__(
        self,
        scan: Scan,
        store: Store,
        request: Request,
        settings: dict[str, Any],
        budget: int | None,
        overwrite: bool,
        progress: Progress,
    ) -> None:
        self.scan, self.store, self.budget, self.progress = scan, store, budget, progress
        self.finished: set[Slab] = set()
        #: The corrected measurement that was chosen on, if it is that of the only slab.
        self.ready: list[Any] = []
        self.stored = self._prepare(request, settings, budget, overwrite)
        self.slabs = [Slab(*each) for each in self.stored["slabs"]]
        self.plan = plan_of(self.stored["plan"], request.families)
        instrument = Instrument.from_values(
            self.stored.get("instrument"), scan._wishes(request.wishes)
        )
        self.recipe = tasks.Recipe(self.plan, instrument, request.noise)
        self.notes = [Note(*words, level=level) for level, *words in self.stored.get("notes", ())]
        if self.finished:
            self.progress.say(
                f"resuming: {len(self.finished)} of {len(self.slabs)} slabs are finished"
            )

    def _conflict(self, job: dict[str, Any], settings: dict[str, Any]) -> str | None:
        """Say how this run differs from the stored one, and note which slabs are finished."""
        hashes = {
            slab: self.store.input_of(slab) for slab in (Slab(*each) for each in job["slabs"])
        }
        self.finished = {slab for slab, found in hashes.items() if found}
        stored, conflict = job["settings"], ""
        is_earlier = job["version"] < VERSION
        for scan in self.scan.as_released(stored, job["version"]) if is_earlier else [self.scan]:
            now = settings | plain(scan.settings())
            names = [*stored, "choices"] if is_earlier else now
            if changed := [name for name in names if stored.get(name) != now.get(name)]:
                conflict = conflict or f"other settings or input ({', '.join(changed)} changed)"
            elif tasks.digest(scan.part(range(*job["sample"]))) == job["sample_input"] and all(
                hashes[slab] == tasks.digest(tasks.part_for(scan, slab)) for slab in self.finished
            ):
                self.scan = scan
                return None
            else:
                conflict = "other input (the scan's data changed)"
        return conflict

    def _prepare(
        self, request: Request, settings: dict[str, Any], budget: int | None, overwrite: bool
    ) -> dict[str, Any]:
        """Take up the stored job, or choose the parameters and store a new one."""
        job, cutting = self.store.read_job(), cut_into_slabs(self.scan, request, budget)
        if job and (conflict := self._conflict(job, settings)):
            if self.store.has_slabs() and not overwrite:
                raise FileExistsError(
                    f"{self.store.folder} holds unfinished work from {conflict}; start again with "
                    "--overwrite, or name another output"
                )
            job = None
        if job is None:
            self.store.clear()
            self.finished = set()
            rows = tasks.sample_slices(self.scan, len(cutting.slabs) > 1)
            sample = self.scan.part(rows)
            sample_input = tasks.digest(sample)
            with self.progress.task("fitting the instrument", _FITTING_ITERATIONS):
                band, wishes = (
                    tasks.band_of(self.scan, cutting.most_slices),
                    self.scan._wishes(request.wishes),
                )
                instrument = Instrument.fitted(self.scan, band, wishes, self.progress)
                corrected = instrument.corrected(self.scan, rows, sample, self.progress)
            whole = cutting.may_refine, self.scan.space.size
            plan, notes = tasks.plan_for(corrected[0], request, *whole, self.progress)
            notes = *notes_of(instrument.effects), *notes
            if len(cutting.slabs) > 1:
                sample.forget()
            elif sample is self.scan:
                self.ready.append(corrected)
            job = {
                "settings": settings,
                "sample": [rows.start, rows.stop],
                "sample_input": sample_input,
                "plan": plan.choices(),
                "instrument": instrument.as_values(),
                "notes": [[note.level, note.topic, note.text, *note.options] for note in notes],
            }
        if not self.finished:  # Until a slab is done, a new memory budget may cut them anew.
            if job["plan"].get("passes"):  # The series needs less memory than a solver.
                cutting = cut_into_slabs(self.scan, Request(choices=job["plan"]), budget)
            if len(cutting.slabs) > 1:
                self.ready.clear()
                self.scan.forget()
            job |= {"slabs": cutting.slabs, "coarsening": cutting.coarsening}
            self.store.write_job(job)
        return job

    def solve(self, client: Any) -> None:
        left = [slab for slab in self.slabs if slab not in self.finished]
        if left and (factor := self.stored.get("coarsening", 1)) > 1:
            with self.progress.task("a coarse whole", usual_iterations(self.plan)):
                coarse = coarse_volume(
                    self.scan, self.plan, self.recipe.instrument, factor, self.progress
                )
            self.recipe = self.recipe._replace(coarse=(coarse, factor))
        # One slab gives no estimate of the time left, so its iterations are counted instead.
        single = len(self.slabs) == 1 and client is None
        counting: Any = (
            (usual_iterations(self.plan),)
            if single
            else (len(self.slabs), "slabs", len(self.finished))
        )
        with self.progress.task("reconstructing", *counting):
            if client is not None:
                waiting = partial(self.progress.say, "waiting for a Dask worker")
                results = tasks.solve_on_cluster(client, self.scan, self.recipe, left, waiting)
            elif len(left) > 1 and may_read_ahead(self.scan, left, self.plan, self.budget):
                results = tasks.solve_reading_ahead(self.scan, self.recipe, left)
            else:
                shown = self.progress if single else None
                results = (
                    (slab, tasks.solve_slab(self.scan, self.recipe, slab, shown, self.ready))
                    for slab in left
                )
            for slab, solved in results:
                self.store.save(slab, solved)
                del solved  # It would stay in memory while the next slab is solved.
                self.progress.advance()

    def pixel_notes(self) -> list[Note]:
        """Return a line for each effect that slabs have fitted to their own pixels."""
        found: dict[str, list[str]] = {}
        for slab in self.slabs:
            for name, text in self.store.load(slab, "effects").get("effects", ()):
                found.setdefault(str(name), []).append(str(text))
        notes = []
        for name, texts in found.items():
            where = f"in {len(texts)} of {len(self.slabs)} slabs; in the middle one of them, "
            lead = where if len(self.slabs) > 1 else ""
            notes.append(Note(name, lead + texts[len(texts) // 2], "effects"))
        return notes

    def summary(self) -> dict[str, Any]:
        each = [
            (str(solved["status"]), int(solved["left_out"]))
            for solved in (self.store.load(slab, "status", "left_out") for slab in self.slabs)
        ]
        return {
            "shape": list(self.scan.setup.image_shape),
            "cell_size": list(self.scan.setup.cell),
            "slabs": len(self.slabs),
            "resumed_slabs": len(self.finished),
            "solver_status": dict(Counter(status for status, _ in each)),
            "samples_left_out": sum(count for _, count in each),
        }

    def stack(self, name: str, dtype: Any) -> Stack:
        def slices() -> Iterator[Array]:
            for slab in self.slabs:
                yield from self.store.load(slab, name)[name]

        setup = self.scan.setup
        return Stack(slices, setup.image_shape, dtype, setup.cell, setup.unit)

    def shown_effects(self) -> list[Effect]:
        """Return the whole scan's effects, and those of the middle slab's pixels."""
        wishes = self.recipe.instrument.pixels
        stored = (self.store.load(slab, "fitted").get("fitted", "[]") for slab in self.slabs)
        own = [from_values(values, wishes) for each in stored for values in json.loads(str(each))]
        return [*self.recipe.instrument.effects, *own]

    def slab_warnings(self) -> list[Note]:
        """Return the warnings of the slab that holds the middle slice."""
        meanings = {"dense": ("rings", "flats"), "lost": ("detail", "strength")}
        return [
            warned(meanings[name][0], str(text), meanings[name][1])
            for slab in self.slabs
            for name, text in self.store.load(slab, *meanings).items()
            if str(text)
        ]

    def evidence(self, knows_levels: bool) -> Evidence:
        levels = self.plan.levels
        labels = self.stack("labels", np.uint8)
        counts = counts_in(labels.slices(), len(levels)) if levels else None
        with self.progress.task("gathering evidence", USUAL_SOLVES, "solves"):
            return evidence_for(self.scan, self.recipe, knows_levels, counts, self.progress)

    def middle(self) -> Middle:
        """Return what a report shows of the middle slice."""
        index = self.scan.setup.slices // 2
        solved = self.store.load(next(s for s in self.slabs if s.start <= index < s.stop))
        blank = np.zeros_like(solved["image"][0])
        image, residual = (solved.get(name, blank) for name in ("shown", "residual"))
        fbp = tasks.filtered_slice(self.scan, self.recipe, index)
        return Middle(image, fbp, residual, solved.get("gradient_norms", np.zeros(0)))
