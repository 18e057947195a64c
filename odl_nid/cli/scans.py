"""``odl-nid info`` and ``odl-nid reconstruct``."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import odl_nid as nid
from odl_nid.cli.arguments import SCAN_OPTIONS
from odl_nid.io.raw import HeaderOnly
from odl_nid.reports.contents import evidence_lines
from odl_nid.volumes.cost import describe_cost


def load(args: Namespace) -> Any:
    scan = nid.load_scan(args.scan, **{name: getattr(args, name) for name in SCAN_OPTIONS})
    if not getattr(args, "quiet", False):
        print(
            *(note.with_flags() for note in scan.notes if note.level == "info"),
            sep="\n",
            flush=True,
        )
    return scan


def describe_choices(choices: dict[str, Any]) -> str:
    """Return the choices that are in use, on one line."""

    def show(value: Any) -> str:
        if isinstance(value, list | tuple):
            return ",".join(map(show, value))
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    return "chosen: " + " ".join(
        f"{name}={show(value)}"
        for name, value in choices.items()
        if value and name != "noise_model"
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


def info(args: Namespace) -> None:
    try:
        print(describe_cost(load(args)))
    except HeaderOnly as error:
        print(*error.notes, sep="\n", flush=True)
        raise


def reconstruct(args: Namespace) -> None:
    scan, passed_on = load(args), ("segment", "report", "memory", "overwrite", "evidence", "dtype")
    with _cluster(args.scheduler) as client:
        record = nid.reconstruct_volume(
            scan,
            args.output,
            client=client,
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
            for name, value in evidence_lines(record["evidence"], scan.setup.unit):
                print(f"{name}: {value}")
        print(f"wrote {args.output} and its record, {Path(args.output)}.json")
