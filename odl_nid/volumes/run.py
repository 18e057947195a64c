"""A whole run, from a scan to files, that can be interrupted and carried on."""

import hashlib
import json
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from odl_nid._base.files import PathLike, whole_file
from odl_nid._base.memory import parse_bytes
from odl_nid._base.validate import Array
from odl_nid.recipes.hardening import BeamHardening
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.reconstruct import Request
from odl_nid.scans.output import IMAGE_ENDINGS, Stack, check_outputs, write_stack
from odl_nid.scans.record import record_path, recorded
from odl_nid.scans.scan import Scan
from odl_nid.volumes import tasks
from odl_nid.volumes.slabs import Cutting, Slab, cut_into_slabs
from odl_nid.volumes.store import Store


def reconstruct_volume(
    scan: Scan,
    output: PathLike,
    *,
    method: str = "auto",
    strength: float = 1.0,
    levels: Sequence[float] | None = None,
    materials: int | None = None,
    beam_hardening: str | BeamHardening | None = None,
    segment: PathLike | None = None,
    report: PathLike | None = None,
    memory: int | str | None = None,
    client: Any = None,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Reconstruct a scan of any size into a file, as ``odl-nid reconstruct`` does.

    Parameters are chosen once, on a sample of slices. A parallel-beam volume is then solved in
    overlapping slabs. After an interruption, the same call carries on from the finished ones.

    Parameters
    ----------
    scan : Scan
    output : path
        Ends in ``.tif``, ``.npy``, ``.h5`` or, for a preview, ``.png``.
    method, strength, levels, materials, beam_hardening
        As for `reconstruct`.
    segment, report : path, optional
        Where to write the label image, and a PNG figure for judging the result.
    memory : int or str, optional
        The budget per process, such as ``"4G"``. The default is half of the machine's memory.
    client : distributed.Client, optional
        Solve the slabs on its workers, which must see the scan's files at the same paths.
    overwrite : bool
        Replace existing outputs, and the unfinished work of a run with other settings.
    progress : bool
        Show a progress bar.

    Returns
    -------
    dict
        The run record, which is also written to ``output`` with ``.json`` added.
    """
    request = Request(method, strength, levels, materials, beam_hardening)
    if segment is not None and levels is None and materials is None:
        raise ValueError("--segment needs --materials or --levels")
    target, labels, figure = (
        None if each is None else Path(each).expanduser().absolute()
        for each in (output, segment, report)
    )
    assert target is not None
    wanted = [
        (path, endings)
        for path, endings in ((target, IMAGE_ENDINGS), (labels, IMAGE_ENDINGS), (figure, (".png",)))
        if path
    ]
    if len({path.resolve() for path, _ in wanted}) < len(wanted):
        raise ValueError("the output, --segment and --report must be different files")
    store = Store(target)
    for path, endings in wanted:
        # A run that stopped while writing its files may replace those that it wrote.
        ours = path != target and str(path) in (store.read_job() or {}).get("extras", ())
        check_outputs({path: endings}, scan._files, overwrite or ours)
    check_outputs({record_path(target): (".json",)}, scan._files, True)
    cutting = cut_into_slabs(scan, method, None if memory is None else parse_bytes(memory))
    settings = _plain({**asdict(request), **_description(scan)})
    source = {"path": str(scan.path), "files": len(scan._files), "notes": list(scan.notes)}
    with store.locked(), recorded(target, source, settings) as record:
        stamps = _stamps(scan)
        run = _Run(scan, store, progress)
        run.prepare(request, settings, cutting, overwrite)
        record["choices"] = _plain(asdict(run.plan))
        run.solve(client)
        if _stamps(scan) != stamps:
            raise ValueError(f"{scan.path} changed during the run; run the command again")
        store.write_job(run.job | {"extras": [str(path) for path, _ in wanted[1:]]})
        record |= run.summary()
        if figure:
            run.write_report(figure)
        if labels:
            write_stack(labels, run.stack("labels", np.uint8))
        write_stack(target, run.stack("image", np.float32))
        store.clear()
    return record


def _plain(content: Any) -> Any:
    """Return what ``content`` is after a round trip through JSON."""
    return json.loads(json.dumps(content, default=lambda each: each.item()))


def _description(scan: Scan) -> dict[str, Any]:
    setup = scan._setup
    return {
        **vars(setup),
        "rows": [setup.rows.start, setup.rows.stop],
        "views": len(scan.angles),
        "angles_hash": hashlib.sha256(scan.angles.tobytes()).hexdigest()[:16],
        "values": scan._detector.values,
        "photon_weights": scan._detector.photon_weights,
        "remove_stripes": scan._remove_stripes,
    }


def _stamps(scan: Scan) -> list[tuple[int, int]]:
    return [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, scan._files)]


@dataclass
class _Run:
    scan: Scan
    store: Store
    progress: bool

    def _say(self, text: str) -> None:
        if self.progress:
            tqdm.write(text, file=sys.stderr)

    def _digest(self, first: int, last: int) -> str:
        return tasks.digest(self.scan._part(range(first, last)))

    def _conflict(self, job: dict[str, Any], settings: dict[str, Any]) -> str | None:
        """Say how this run differs from the stored one, and note which slabs are finished."""
        if changed := [
            name for name, value in settings.items() if job["settings"].get(name) != value
        ]:
            return f"other settings or input ({', '.join(changed)} changed)"
        hashes = {
            slab: self.store.input_of(slab) for slab in (Slab(*each) for each in job["slabs"])
        }
        self.finished = {slab for slab, found in hashes.items() if found}
        same = self._digest(*job["sample"]) == job["sample_input"]
        if not same or any(
            hashes[slab] != self._digest(slab.first, slab.last) for slab in self.finished
        ):
            return "other input (the scan's data changed)"
        return None

    def prepare(
        self, request: Request, settings: dict[str, Any], cutting: Cutting, overwrite: bool
    ) -> None:
        """Take up the stored job, or choose the parameters and store a new one."""
        job = self.store.read_job()
        if job and (conflict := self._conflict(job, settings)):
            if self.store.has_slabs() and not overwrite:
                raise FileExistsError(
                    f"{self.store.folder} holds unfinished work from {conflict}; start again with --overwrite, or name another output"
                )
            job = None
        if job is None:
            self.store.clear()
            self.finished = set()
            rows = tasks.sample_slices(self.scan)
            sample = self.scan._part(rows)
            with tqdm(
                disable=not self.progress, unit=" iterations", leave=False, mininterval=0.5
            ) as bar:
                plan = tasks.plan_for(sample, request, cutting.may_refine, bar)
            job = {
                "settings": settings,
                "sample": [rows.start, rows.stop],
                "sample_input": tasks.digest(sample),
                "plan": asdict(plan),
            }
        if not self.finished:  # Until a slab is done, a new memory budget may cut them anew.
            job["slabs"] = cutting.slabs
            self.store.write_job(job)
        self.job, self.slabs = job, [Slab(*each) for each in job["slabs"]]
        self.plan = Plan(
            **{
                name: tuple(value) if isinstance(value, list) else value
                for name, value in job["plan"].items()
            }
        )  # type: ignore[arg-type]
        if self.finished:
            self._say(f"resuming: {len(self.finished)} of {len(self.slabs)} slabs are finished")

    def solve(self, client: Any) -> None:
        left = [slab for slab in self.slabs if slab not in self.finished]
        # One slab gives no estimate of the time left, so its iterations are counted instead.
        single = len(self.slabs) == 1 and client is None
        counting = (
            {"unit": " iterations"}
            if single
            else {"unit": " slabs", "total": len(self.slabs), "initial": len(self.finished)}
        )
        with tqdm(
            desc="reconstructing", disable=not self.progress, mininterval=0.5, **counting
        ) as bar:
            if client is None:
                results: Iterator[Any] = (
                    (slab, tasks.solve_slab(self.scan, self.plan, slab, bar if single else None))
                    for slab in left
                )
            else:
                results = tasks.solve_on_cluster(
                    client,
                    self.scan,
                    self.plan,
                    left,
                    lambda: self._say("waiting for a Dask worker"),
                )
            for slab, solved in results:
                self.store.save(slab, solved)
                bar.update()

    def summary(self) -> dict[str, Any]:
        each = [
            (str(solved["status"]), int(solved["left_out"]))
            for solved in map(self.store.load, self.slabs)
        ]
        return {
            "shape": list(self.scan._setup.image_shape),
            "cell_size": list(self.scan._setup.cell),
            "slabs": len(self.slabs),
            "resumed_slabs": len(self.finished),
            "solver_status": dict(Counter(status for status, _ in each)),
            "samples_left_out": sum(count for _, count in each),
        }

    def stack(self, name: str, dtype: Any) -> Stack:
        def slices() -> Iterator[Array]:
            for slab in self.slabs:
                yield from self.store.load(slab)[name]

        setup = self.scan._setup
        return Stack(slices, setup.image_shape, dtype, setup.cell, setup.unit)

    def write_report(self, path: Path) -> None:
        from odl_nid.plots import _report

        middle = self.scan._setup.slices // 2
        solved = self.store.load(
            next(slab for slab in self.slabs if slab.start <= middle < slab.stop)
        )
        blank = np.zeros_like(solved["image"][0])
        parts = [solved.get(name, blank) for name in ("shown", "fbp", "residual")]
        with whole_file(path) as draft:
            _report(*parts, solved.get("gradient_norms", np.zeros(0)), self.plan.method).savefig(
                draft, format="png"
            )
