"""``odl-nid info``, ``odl-nid plan`` and ``odl-nid reconstruct``."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import odl_nid as nid
from odl_nid._base.files import whole_file
from odl_nid._base.memory import parse_bytes
from odl_nid._base.notes import Note
from odl_nid._base.progress import Progress
from odl_nid.auto.pipeline import Pipeline
from odl_nid.auto.request import Request
from odl_nid.cli.arguments import SCAN_OPTIONS
from odl_nid.io.output import check_output
from odl_nid.io.raw import HeaderOnly
from odl_nid.model.effects.wishes import Wishes
from odl_nid.reports.contents import evidence_lines
from odl_nid.scans.described import load_options
from odl_nid.scans.load import Question, open_scan
from odl_nid.volumes.cost import describe_cost
from odl_nid.volumes.job import plan_in
from odl_nid.volumes.slabs import cut_into_slabs


def _opened(args: Namespace, options: dict[str, Any], is_known: bool, may_stay_open: str) -> Any:
    """Return the scan. A question that may stay open is printed, and any other stops the run."""
    try:
        return open_scan(
            {"path": args.scan, **(nid.load_scan.__kwdefaults__ or {}), **options}, is_known
        )
    except Question as asked:
        if any(each.topic not in may_stay_open for each in asked.questions):
            raise
        questions = (Note("question", each.text) for each in asked.questions)
        return replace(asked.scan, notes=(*asked.scan.notes, *questions))


def load(args: Namespace, may_stay_open: str = "") -> tuple[Any, Pipeline | None]:
    """Return the scan and any pipeline. Options that are given win over its geometry.

    ``may_stay_open`` names the options whose questions are no reason to stop.
    """
    if "shifts" in (getattr(args, "effects", None) or "").split(","):
        may_stay_open += " center"  # The views' mean shift is the axis.
    options = {name: getattr(args, name) for name in SCAN_OPTIONS}
    pipeline = Pipeline.load(args.pipeline) if getattr(args, "pipeline", None) else None
    if pipeline:
        defaults = nid.load_scan.__kwdefaults__ or {}
        given = {name: value for name, value in options.items() if value != defaults[name]}
        options = load_options(pipeline, given)
    scan = _opened(
        args, options, bool(pipeline and options.get("center") is not None), may_stay_open
    )
    if pipeline:
        own = scan._pipeline([], {})
        pipeline.geometry |= {name: own.geometry[name] for name in given if name in own.geometry}
        if {"repair", "remove_stripes"} & given.keys():
            raise ValueError(
                "a pipeline lists its own steps, so edit those instead of giving --no-repair or "
                "--remove-stripes"
            )
    if not getattr(args, "quiet", False):
        print(
            *(note.with_flags() for note in scan.notes if note.level == "info"),
            sep="\n",
            flush=True,
        )
    return scan, pipeline


def describe_choices(choices: dict[str, Any]) -> str:
    """Return the choices that are in use, on one line."""

    def show(value: Any) -> str:
        if isinstance(value, list | tuple):
            return ",".join(map(show, value))
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    return "chosen: " + " ".join(
        f"{name}={show(value)}"
        for name, value in choices.items()
        if value and name not in ("noise_model", "series")
    )


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask: install odl_nid with its 'distributed' extra"
        ) from None
    logging.getLogger("distributed.client").disabled = True  # Errors are told in one line.
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {address}") from error
    with client:
        try:
            yield client
        except KilledWorker as error:
            raise MemoryError(
                "a slab killed several Dask workers; give --memory their limit"
            ) from error
        except Exception as error:
            if client.status == "running" and not client.scheduler_comm.closed():
                raise
            raise OSError(
                f"the Dask scheduler at {address} was lost; run the command again to go on"
            ) from error


def recipe_options(args: Namespace) -> dict[str, Any]:
    """Return the keywords that say how to reconstruct."""
    options = {
        n: getattr(args, n)
        for n in ("method", "strength", "levels", "materials", "choices", "noise")
    }
    effects = [] if args.effects is None else args.effects.split(",")
    if args.paganin:
        effects = [word for word in effects or ["auto"] if word != "fringes"]
        effects.append(nid.effects.Fringes(*args.paganin))
    options["effects"] = effects or None
    given = args.beam_hardening
    return options | {
        "beam_hardening": nid.BeamHardening(*given) if isinstance(given, list) else given
    }


def request_of(args: Namespace, pipeline: Pipeline | None) -> Request:
    options = recipe_options(args)
    options["effects"] = Wishes.read(options["effects"], tries_all=True)
    return Request(**options, pipeline=pipeline)


def plan(args: Namespace) -> None:
    scan, pipeline = load(args)
    before = check_output(args.output, (".json",), scan.files, args.overwrite)
    request = request_of(args, pipeline)
    cutting = cut_into_slabs(scan, request, args.memory and parse_bytes(args.memory))
    written = plan_in(cutting, scan, request, Progress(not args.quiet))
    with whole_file(args.output, before) as draft:
        draft.write_text(written.pipeline._as_text(), encoding="utf-8")
    if not args.quiet:
        names = [step["name"] for step in written.pipeline.steps]
        remarks = (e for e in written.notes if e.level == "info" and e.topic not in names)
        print(*(each.with_flags() for each in remarks), written.pipeline, sep="\n")
        print(f"wrote {args.output}")


def info(args: Namespace) -> None:
    try:
        print(describe_cost(load(args, "angles direction center")[0]))
    except HeaderOnly as error:
        print(*error.notes, sep="\n", flush=True)
        raise


def reconstruct(args: Namespace) -> None:
    scan, pipeline = load(args)
    passed_on = ("segment", "error", "report", "memory", "overwrite", "evidence", "dtype")
    with _cluster(args.scheduler) as client:
        record = nid.reconstruct_volume(
            scan,
            args.output,
            client=client,
            pipeline=pipeline
            and (args.pipeline if pipeline == Pipeline.load(args.pipeline) else pipeline),
            progress=not args.quiet,
            **recipe_options(args),
            **{name: getattr(args, name) for name in passed_on},
        )
    if not args.quiet:
        for note in record["notes"]:
            print(note)
        print(describe_choices(record["choices"]))
        print(f"samples left out: {record['samples_left_out']}")
        if args.evidence:
            for name, value in evidence_lines(record["evidence"], scan._sizes.unit):
                print(f"{name}: {value}")
        print(f"wrote {args.output} and its record, {Path(args.output)}.json")
