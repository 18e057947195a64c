"""The JSON record that each run leaves beside its output."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from odl_nid import __version__
from odl_nid._base.files import FORMAT_VERSION
from odl_nid.io.output import write_json


def record_path(output: Path) -> Path:
    return output.with_name(output.name + ".json")


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@contextmanager
def recorded(
    output: Path, source: dict[str, Any], settings: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    """Yield the record to fill in, and write it with the status that the block ends in.

    While an earlier output is still in place, its record is left alone.
    """
    record = {
        "format": "odl_nid run record",
        "version": FORMAT_VERSION,
        "odl_nid": __version__,
        "status": "running",
        "started": _now(),
        "input": source,
        "settings": settings,
        "output": str(output),
    }
    replacing = output.exists()
    if not replacing:
        write_json(record_path(output), record)
    try:
        yield record
    except BaseException as error:
        status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        if not replacing:
            with suppress(OSError):  # The first error is the one to report.
                write_json(record_path(output), record | {"status": status, "error": str(error)})
        raise
    record.update(status="finished", finished=_now())
    write_json(record_path(output), record)


def plain(content: Any) -> Any:
    """Return what ``content`` is after a round trip through JSON."""
    return json.loads(json.dumps(content, default=lambda each: each.item()))
