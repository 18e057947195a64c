"""A whole run, from a scan to files, that can be interrupted and carried on."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import odl
from odl.functionals import Functional

from odl_nid._base.files import PathLike
from odl_nid._base.memory import parse_bytes
from odl_nid._base.notes import Note
from odl_nid._base.progress import Progress
from odl_nid.io.output import IMAGE_ENDINGS, check_outputs, rehearse, write_stack
from odl_nid.io.record import plain, record_path, recorded
from odl_nid.model.effects.hardening import BeamHardening
from odl_nid.model.effects.wishes import Wishes
from odl_nid.model.noise.base import NoiseModel
from odl_nid.penalties.base import Penalty
from odl_nid.recipes.families.own import Own, check_own
from odl_nid.recipes.request import Choices, Request
from odl_nid.scans.scan import Scan
from odl_nid.volumes.job import Job
from odl_nid.volumes.slabs import cut_into_slabs
from odl_nid.volumes.store import Store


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
) -> dict[str, Any]:
    """Reconstruct a scan of any size into a file, as ``odl-nid reconstruct`` does.

    Parameters are chosen once, on a sample of slices. A volume is then solved in overlapping
    slabs. After an interruption, the same call carries on from the finished ones.

    Parameters
    ----------
    scan : Scan
    output : path
        Ends in ``.tif``, ``.npy``, ``.h5`` or, for a preview, ``.png``.
    method, strength, levels, materials, beam_hardening, choices, noise, effects
        As for `reconstruct`. Your own method must be a `Penalty`, which suits any grid.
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
    family: Any = method
    if not isinstance(method, str):
        if isinstance(method, Functional):
            raise TypeError(
                "a functional is tied to one grid, so give reconstruct_volume a Penalty"
            )
        check_own(method, scan.space)
        family = Own(method, odl.IdentityOperator(scan.space))
    wishes = Wishes.read(effects, tries_all=True)
    request = Request(family, strength, levels, materials, beam_hardening, choices, noise, wishes)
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
    store, inputs = Store(target), list(scan.files)
    if isinstance(choices, str | os.PathLike):
        inputs.append(Path(choices).expanduser())
    for path, endings in wanted:
        # A run that stopped while writing its files may replace those that it wrote.
        ours = path != target and str(path) in (store.read_job() or {}).get("extras", ())
        check_outputs({path: endings}, inputs, overwrite or ours)
    check_outputs({record_path(target): (".json",)}, inputs, True)
    cutting = cut_into_slabs(scan, request, None if memory is None else parse_bytes(memory))
    setup = scan.setup
    for each, dtype in ((target, np.float32), (labels, np.uint8)):
        if each:
            rehearse(each, setup.image_shape, dtype, setup.cell, setup.unit)
    settings = plain(request.settings() | scan.settings())
    source = {"path": str(scan.path), "files": len(scan.files), "notes": _spelt(scan.notes)}
    with store.locked(), recorded(target, source, settings) as record:
        stamps = _stamps(scan)
        job = Job(scan, store, request, settings, cutting, overwrite, Progress(progress))
        record["choices"] = plain(job.plan.choices())
        record["settings"] |= plain(job.scan.settings())
        record["warnings"] = _spelt([*scan.notes, *job.notes], "warning")
        job.solve(client)
        if _stamps(scan) != stamps:
            raise ValueError(f"{scan.path} changed during the run; run the command again")
        store.write_job(job.stored | {"extras": [str(path) for path, _ in wanted[1:]]})
        record |= job.summary()
        record["notes"] = _spelt([*job.pixel_notes(), *job.notes], "info")
        record["effects"] = job.stored.get("instrument", {}).get("fitted", [])
        if figure:
            job.write_report(figure, record["warnings"])
        if labels:
            write_stack(labels, job.stack("labels", np.uint8))
        write_stack(target, job.stack("image", np.float32))
        store.clear()
    return record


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
