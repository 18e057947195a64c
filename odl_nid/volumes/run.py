"""A whole run, from a scan to files, that can be interrupted and carried on."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import odl
from odl.functionals import Functional

from odl_nid._base.files import PathLike, contents_of, drafts_of, remove, whole_file
from odl_nid._base.memory import parse_bytes
from odl_nid._base.notes import Note
from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array, one_of
from odl_nid.auto.pipeline import Pipeline, as_pipeline, as_step
from odl_nid.auto.request import Choices, Request
from odl_nid.evidence.assess import Evidence
from odl_nid.io.output import IMAGE_ENDINGS, check_output, ending_of, rehearse, write_stack
from odl_nid.io.record import check_record, plain, recorded
from odl_nid.io.writers import Stack
from odl_nid.methods.own import as_method
from odl_nid.model.effects.hardening import BeamHardening
from odl_nid.model.effects.wishes import Wishes
from odl_nid.model.noise.base import NoiseModel
from odl_nid.penalties.base import Penalty
from odl_nid.reports.contents import command_for
from odl_nid.scans.scan import Scan
from odl_nid.volumes.job import Job
from odl_nid.volumes.slabs import cut_into_slabs
from odl_nid.volumes.store import Store
from odl_nid.volumes.vectors import vectors_of


class _Output(NamedTuple):
    path: Path
    ending: str

    @staticmethod
    def of(name: PathLike, endings: Sequence[str]) -> "_Output":
        ending = ending_of(name, endings)
        return _Output(Path(name).expanduser().absolute(), ending)

    def __str__(self) -> str:
        return f"{self.path}{os.sep * (self.ending == '/')}"


def reconstruct_volume(
    scan: Scan,
    output: PathLike,
    *,
    method: str | Penalty = "auto",
    strength: float = 1.0,
    levels: Sequence[float] | None = None,
    materials: int | None = None,
    beam_hardening: str | BeamHardening | None = None,
    choices: Choices | None = None,
    segment: PathLike | None = None,
    report: PathLike | None = None,
    memory: int | str | None = None,
    client: Any = None,
    overwrite: bool = False,
    progress: bool = False,
    noise: str | NoiseModel = "auto",
    effects: Any = None,
    evidence: bool = False,
    dtype: Any = "float32",
    pipeline: Pipeline | PathLike | None = None,
    error: PathLike | None = None,
) -> dict[str, Any]:
    """Reconstruct a scan of any size into a file, as ``odl-nid reconstruct`` does.

    Parameters are chosen once, on a sample of slices. A volume is then solved in overlapping
    slabs. After an interruption, the same call carries on from the finished ones.

    Parameters
    ----------
    scan : Scan
    output : path
        Ends in ``.tif``, ``.npy``, ``.h5``, ``.mrc``, ``.nii``, ``.nii.gz``, ``.ome.zarr`` or, for
        a preview, ``.png``. A string that ends in a slash names a folder, for one TIFF per slice.
    method, strength, levels, materials, beam_hardening, choices, noise, effects, pipeline
        As for `reconstruct`. Your own method must be a `Penalty`, which suits any grid.
    segment, report : path, optional
        Where to write the label image, and a PNG figure or an HTML page for judging the result.
    memory : int or str, optional
        The budget per process, such as ``"4G"``. The default is half of the machine's memory.
    client : distributed.Client, optional
        Solve the slabs on its workers, which must see the scan's files at the same paths.
    overwrite : bool
        Replace existing outputs, and the unfinished work of a run with other settings.
    progress : bool
        Show a progress bar.
    evidence : bool
        Run `assess` on a few slices, for the record and the report.
    dtype : {"float32", "uint16"}
        Integers span the whole volume's range. The record's ``stored`` says how to convert them.
    error : path, optional
        Where to write each cell's expected error. That takes ``neural``, also for a large volume.

    Returns
    -------
    dict
        The run record, which is also written to ``output`` with ``.json`` added.
    """
    if isinstance(method, Functional):
        raise TypeError("a functional is tied to one grid, so give reconstruct_volume a Penalty")
    asked_method = as_method(method, scan.space, odl.IdentityOperator(scan.space))
    wishes = Wishes.read(effects, tries_all=True)
    given = None if pipeline is None else as_pipeline(pipeline)
    if error is not None and asked_method == "auto":
        asked_method = "neural"
    if error is not None and asked_method != "neural":
        raise ValueError("--error needs --method neural, since no other knows its error")
    request = Request(
        asked_method, strength, levels, materials, beam_hardening, choices, noise, wishes, given
    )
    if segment is not None and levels is None and materials is None:
        raise ValueError("--segment needs --materials or --levels")
    dtype = np.dtype(dtype).name
    one_of("dtype", dtype, ("float32", "uint16"))
    asked = [(name, IMAGE_ENDINGS) for name in (output, segment, error)]
    target, labels, errors, figure = (
        None if name is None else _Output.of(name, endings)
        for name, endings in (*asked, (report, (".png", ".html")))
    )
    assert target is not None
    wanted = [each for each in (target, labels, errors, figure) if each]
    places = [each.path.resolve() for each in wanted]
    if len(set(places)) < len(places) or any(a in b.parents for a in places for b in places):
        raise ValueError("the output, --segment, --error and --report must be different files")
    setup, inputs = scan._sizes, list(scan.files)
    like = Stack(list[Array]().__iter__, setup.image_shape, np.float32, setup.cell, setup.unit)
    store = Store(target.path, target.ending, like)
    inputs += [
        Path(e).expanduser() for e in (choices, pipeline) if isinstance(e, str | os.PathLike)
    ]
    before, stored = {}, store.read_job() or {}
    for each in wanted:
        # A run that stopped while writing its files may replace those that it wrote.
        ours = _fingerprint(each.path) in stored.get("written", ()) or str(each.path) in stored.get(
            "extras", ()
        )
        before[each] = check_output(str(each), (each.ending,), inputs, overwrite or ours)
    check_record(target.path, inputs)
    budget = None if memory is None else parse_bytes(memory)
    cut_into_slabs(scan, request, budget)  # It refuses a job that cannot fit.
    for image, kind in ((target, dtype), (labels, "uint8"), (errors, "float32")):
        if image:
            held = store.bytes_held() if image is target and kind == "float32" else 0
            rehearse(image.path, like._replace(dtype=kind), image.ending, held)
    settings = plain(request.settings() | scan.settings())
    source = {"path": str(scan.path), "files": len(scan.files), "notes": _spelt(scan.notes)}
    named = {"output": target, "segment": labels, "error": errors, "report": figure}
    options: dict[str, Any] = {name: each and str(each) for name, each in named.items()}
    options |= {
        "evidence": evidence,
        "dtype": dtype != "float32" and dtype,
        "memory": memory,
        **request.flags(choices),
        "pipeline": Path(pipeline).expanduser()
        if isinstance(pipeline, str | os.PathLike)
        else given and "FILE",
    }
    options = {name: value for name, value in options.items() if value} | (scan._options or {})
    with store.locked(), recorded(target.path, source, settings) as record:
        stamps, record["command"] = _stamps(scan), command_for(scan.path, options)
        job = Job(scan, store, request, settings, budget, overwrite, Progress(progress))
        record["choices"] = plain(job.plan.choices())
        record["pipeline"] = job.stored["pipeline"]
        record["settings"] |= plain(job.scan.settings())
        record["warnings"] = _spelt([*scan.notes, *job.notes], "warning")
        job.solve(client)
        if _stamps(scan) != stamps:
            raise ValueError(f"{scan.path} changed during the run; run the command again")
        record |= job.summary()
        record["warnings"] += _spelt(job.slab_warnings(), "warning")
        record["notes"] = _spelt([*job.pixel_notes(), *job.notes], "info")
        record["effects"] = [as_step(e) for e in job.recipe.effects if e.parameters is not None]
        record["vectors"] = vectors_of(job.scan, job.recipe.effects).tolist()
        found = job.evidence(levels is not None) if evidence else None
        if found:
            record["evidence"] = found._as_values()
        for each in wanted[1:]:
            for draft in drafts_of(each.path):
                remove(draft)
        stack = job.stack("image", np.float32)
        if figure:
            with whole_file(figure.path, before[figure]) as draft:
                _write_report(draft, figure.ending, job, record, stack, found)
            _remember(store, figure.path)
        for extra, name, kind in ((labels, "labels", np.uint8), (errors, "error", np.float32)):
            if extra:
                write_stack(extra.path, job.stack(name, kind), extra.ending, before[extra])
                _remember(store, extra.path)
        stack = stack.as_uint16() if dtype == "uint16" else stack
        record["stored"] = {
            "dtype": dtype,
            **dict(zip(("scale", "offset"), stack.scaling or (1, 0))),
        }
        store.fill_draft(job.finished)
        is_as_drafted = dtype == "float32" and not job.rows_rise
        if not is_as_drafted or not store.draft.becomes(target.path, before[target]):
            write_stack(target.path, stack, target.ending, before[target])
        store.clear()
    return record


def _fingerprint(path: Path) -> str:
    return hashlib.sha256(repr(sorted(contents_of(path))).encode()).hexdigest()


def _remember(store: Store, path: Path) -> None:
    """Note that this run wrote ``path``, as it is now."""
    job = store.read_job() or {}
    store.write_job(job | {"written": [*job.get("written", ()), _fingerprint(path)]})


def _write_report(
    path: Path,
    ending: str,
    job: Job,
    record: dict[str, Any],
    stack: Stack,
    evidence: Evidence | None,
) -> None:
    from odl_nid.reports.figure import write_figure
    from odl_nid.reports.page import write_page

    if ending == ".png":
        write_figure(path, job.middle(), job.plan.method.name, record["warnings"])
    else:
        write_page(path, record, stack, job.middle(), job.shown_effects(), evidence)


def _stamps(scan: Scan) -> list[tuple[int, int]]:
    return [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, scan.files)]


def _spelt(notes: Sequence[str], level: str | None = None) -> list[str]:
    """Return the notes of one level as the command line prints them, or all with their levels."""
    lines = []
    for note in notes:
        if not isinstance(note, Note):  # From a scan that an earlier release pickled.
            lines += [note] if level is None else []
        elif level is None and note.level == "warning":
            lines.append(f"warning: {note.with_flags()}")
        elif level in (None, note.level):
            lines.append(note.with_flags())
    return lines
