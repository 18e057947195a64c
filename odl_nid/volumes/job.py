"""The slabs of one run: resuming them, solving them, and putting them together."""

import json
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from odl_nid._base.notes import Note, warned
from odl_nid._base.progress import Progress
from odl_nid._base.threads import work_alone
from odl_nid._base.validate import Array
from odl_nid._stored import folder as earlier
from odl_nid.auto.pipeline import Pipeline
from odl_nid.auto.request import Request, plan_of
from odl_nid.evidence.assess import USUAL_SOLVES, Evidence
from odl_nid.evidence.fractions import counts_in
from odl_nid.io.record import plain
from odl_nid.io.writers import Stack
from odl_nid.methods.base import Latitude
from odl_nid.model.effects.base import Effect
from odl_nid.reports.contents import Middle
from odl_nid.runs.plan import Planned, plan
from odl_nid.runs.rows import digest
from odl_nid.scans.scan import Scan
from odl_nid.scans.trajectories.scan import Trajectory
from odl_nid.volumes import tasks
from odl_nid.volumes.changes import changes_in
from odl_nid.volumes.cone import coarse_volume
from odl_nid.volumes.sample import evidence_for
from odl_nid.volumes.slabs import Cutting, Slab, at_once, cut_into_slabs
from odl_nid.volumes.store import VERSION, Store


def _as_words(note: Note) -> list[str]:
    return [note.level, note.topic, note.text, *note.options]


def plan_in(cutting: Cutting, scan: Scan, request: Request, progress: Progress) -> Planned:
    """Plan a run within the memory that its slabs were cut for."""
    latitude = Latitude(progress, sign=True, fine_grid=cutting.may_refine)
    return plan(scan, request, latitude, cutting.most_slices, len(cutting.slabs) > 1)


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
        self.request = request
        self.stored = self._prepare(settings, overwrite)
        self.slabs = [Slab(*each) for each in self.stored["slabs"]]
        self.pipeline = Pipeline._from_values(self.stored["pipeline"])
        self.recipe = self._recipe(self.pipeline)
        self.plan = self.recipe.plan
        self.notes = [Note(*words, level=level) for level, *words in self.stored.get("notes", ())]
        if self.finished:
            self.progress.say(
                f"resuming: {len(self.finished)} of {len(self.slabs)} slabs are finished"
            )

    def _recipe(self, pipeline: Pipeline) -> tasks.Recipe:
        chosen = plan_of(pipeline.plan or {}, self.request.named_method)
        effects = pipeline._effects(self.request.effects.forced)
        return tasks.Recipe(chosen, effects, self.request.noise)

    def _resume(self, job: dict[str, Any], settings: dict[str, Any]) -> str | None:
        """Take up a stored job and its finished slabs, or say how this run differs from it."""
        hashes = {
            slab: self.store.input_of(slab) for slab in (Slab(*each) for each in job["slabs"])
        }
        self.finished = {slab for slab, found in hashes.items() if found}
        stored, scan, is_earlier = job["settings"], self.scan, job["version"] < VERSION
        if is_earlier:
            scan = earlier.as_released(scan, stored, job["version"])
        now = settings | plain(scan.settings())
        names = [*stored, "choices", "pipeline"] if is_earlier else now
        changed = [name for name in names if stored.get(name) != now.get(name)]
        if is_earlier and earlier.differs_in_given_effects(job, scan._wishes(self.request.wishes)):
            changed.append("given_effects")
        if changed:
            return f"other settings or input ({', '.join(changed)} changed)"
        if is_earlier:
            pipeline = earlier.pipeline_of(job, scan, self.request)
            is_same = earlier.shows_the_same_object(
                scan, self._recipe(pipeline), self.store, self.finished
            )
            job["pipeline"] = pipeline._as_values()
            job["notes"] = [*job.get("notes", ()), _as_words(earlier.NOTE)]
        else:
            scan = scan._following(Pipeline._from_values(job["pipeline"]))[0]
            is_same = digest(scan.part(range(*job["sample"]))) == job["sample_input"] and all(
                hashes[slab] == digest(tasks.part_for(scan, slab)) for slab in self.finished
            )
        if not is_same:
            return "other input (the scan's data changed)"
        self.scan = scan
        return None

    def _prepare(self, settings: dict[str, Any], overwrite: bool) -> dict[str, Any]:
        """Take up the stored job, or write a pipeline and store a new one."""
        job, cutting = self.store.read_job(), cut_into_slabs(self.scan, self.request, self.budget)
        if job and job["version"] < VERSION and not self.store.has_slabs():
            job = None
        if job and (conflict := self._resume(job, settings)):
            if self.store.has_slabs() and not overwrite:
                raise FileExistsError(
                    f"{self.store.folder} holds unfinished work from {conflict}; start again with "
                    "--overwrite, or name another output"
                )
            job = None
        if job is None:
            self.store.clear()
            self.finished = set()
            written = plan_in(cutting, self.scan, self.request, self.progress)
            if written.scan is not self.scan:
                self.scan.forget()
            self.scan = written.scan
            if len(written.rows) == self.scan._sizes.slices:
                self.ready.append(written.sample)
            job = {
                "settings": settings,
                "sample": [written.rows.start, written.rows.stop],
                "sample_input": written.digest,
                "pipeline": written.pipeline._as_values(),
                "notes": [_as_words(note) for note in written.notes],
            }
        if not self.finished:  # Until a slab is done, a new memory budget may cut them anew.
            choices = job["pipeline"]["plan"]
            if choices.get("passes"):  # The series needs less memory than a solver.
                cutting = cut_into_slabs(self.scan, Request(choices=choices), self.budget)
            if len(cutting.slabs) > 1:
                self.ready.clear()
                self.scan.forget()
            job |= {"slabs": cutting.slabs, "coarsening": cutting.coarsening}
            self.store.write_job(job)
        return job

    def solve(self, client: Any) -> None:
        left = [slab for slab in self.slabs if slab not in self.finished]
        if left and (factor := self.stored.get("coarsening", 1)) > 1:
            with self.progress.task("a coarse whole", self.plan.method.iterations):
                coarse = coarse_volume(
                    self.scan, self.plan, self.recipe.effects, factor, self.progress
                )
            self.recipe = self.recipe._replace(coarse=(coarse, factor))
        # One slab gives no estimate of the time left, so its iterations are counted instead.
        single = len(self.slabs) == 1 and client is None
        counting: Any = (
            (self.plan.method.iterations,)
            if single
            else (len(self.slabs), "slabs", len(self.finished))
        )
        work = partial(tasks.solve_slab, self.scan, self.recipe)
        if single:
            work = partial(work, progress=self.progress, ready=self.ready)
        with self.progress.task("reconstructing", *counting), self._map(client) as mapped:
            results = mapped(work, left)
            for slab in left:
                self.store.save(slab, next(results))
                self.progress.advance()

    @contextmanager
    def _map(self, client: Any) -> Iterator[Callable[..., Iterator[tasks.Solved]]]:
        """Yield the `map` that runs the slabs. Dask redoes those of a worker that is lost."""
        if client is not None:
            if not client.nthreads():
                self.progress.say("waiting for a Dask worker")
            submit = partial(client.submit, pure=False, retries=1)
            yield partial(tasks.map_ahead, submit, lambda: 2 * sum(client.nthreads().values()))
        elif (threads := at_once(self.scan, self.slabs, self.plan, self.budget)) > 1:
            with ThreadPoolExecutor(threads, initializer=work_alone) as pool:
                yield partial(tasks.map_ahead, pool.submit, lambda: threads)
        else:
            yield map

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
            "shape": list(self.scan._sizes.image_shape),
            "cell_size": list(self.scan._sizes.cell),
            "slabs": len(self.slabs),
            "resumed_slabs": len(self.finished),
            "solver_status": dict(Counter(status for status, _ in each)),
            "samples_left_out": sum(count for _, count in each),
        }

    @property
    def rows_rise(self) -> bool:
        """Whether rows rise with y, as its slices do with z, so that poses keep their hand."""
        return isinstance(self.scan, Trajectory) and self.scan._motion is None

    def stack(self, name: str, dtype: Any) -> Stack:
        def slices() -> Iterator[Array]:
            for slab in self.slabs:
                yield from self.store.load(slab, name)[name][:, :: -1 if self.rows_rise else 1]

        setup = self.scan._sizes
        return Stack(slices, setup.image_shape, dtype, setup.cell, setup.unit)

    def shown_effects(self) -> list[Effect]:
        """Return the whole scan's effects, and those of the middle slab's pixels."""
        stored = (self.store.load(slab, "fitted").get("fitted", "[]") for slab in self.slabs)
        steps = [step for each in stored for step in json.loads(str(each))]
        own = Pipeline(steps=steps)._effects(self.request.effects.forced)
        return [*own, *(each for each in self.recipe.effects if each.parameters is not None)]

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
        index = self.scan._sizes.slices // 2
        slab = next(each for each in self.slabs if each.start <= index < each.stop)
        solved = self.store.load(slab)
        blank = np.zeros_like(solved["image"][0])
        image, residual = (solved.get(name, blank) for name in ("shown", "residual"))
        fbp, changes = changes_in(self.scan, self.recipe, index)
        error = solved["error"][index - slab.start] if "error" in solved else None
        norms = solved.get("gradient_norms", np.zeros(0))
        return Middle(image, fbp, residual, norms, changes, error)
