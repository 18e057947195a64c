"""The JSON record that each run leaves beside its output."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from odl_nid import __version__
from odl_nid._base.files import FORMAT_VERSION, contents_of
from odl_nid.io.output import check_output, write_json

_FORMAT = "odl_nid run record"


def record_path(output: Path) -> Path:
    return output.with_name(output.name + ".json")


def _is_record(path: Path) -> bool:
    try:
        return bool(json.loads(path.read_bytes())["format"] == _FORMAT)
    except (OSError, ValueError, LookupError, TypeError):
        return False


def check_record(output: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output whose record would replace anything but an earlier record."""
    path = record_path(output)
    if check_output(path, (".json",), inputs, True) and not _is_record(path):
        raise FileExistsError(
            f"the run's record would replace {path}, which is another kind of file; move it, or "
            "name another output"
        )


def _write(output: Path, record: dict[str, Any]) -> None:
    path = record_path(output)
    write_json(path, record, contents_of(path) if _is_record(path) else set())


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
        "format": _FORMAT,
        "version": FORMAT_VERSION,
        "odl_nid": __version__,
        "status": "running",
        "started": _now(),
        "input": source,
        "settings": settings,
        "output": str(output),
    }
    if not output.exists():
        _write(output, record)
    try:
        yield record
    except BaseException as error:
        status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        if not output.exists():  # Another run may have finished there meanwhile.
            with suppress(OSError):  # The first error is the one to report.
                _write(output, record | {"status": status, "error": str(error)})
        raise
    record.update(status="finished", finished=_now())
    _write(output, record)


def plain(content: Any) -> Any:
    """Return what ``content`` is after a round trip through JSON."""
    return json.loads(json.dumps(content, default=lambda each: each.item()))
