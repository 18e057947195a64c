"""The folder in which finished slabs wait until the whole volume is done."""

import json
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from odl_nid._base.files import drafts_of, remove, whole_file
from odl_nid.io.output import write_json
from odl_nid.volumes.slabs import Slab
from odl_nid.volumes.tasks import Solved

# Versions 1 to 4 held no pipeline, and migration.py gives them one.
VERSION = 5


class Store:
    """``OUT.partial/``: ``job.json`` and one ``.npz`` per slab, each whole or absent."""

    def __init__(self, output: Path) -> None:
        self.output, self.folder = output, output.with_name(output.name + ".partial")
        self._job = self.folder / "job.json"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system frees the lock however this process ends."""
        self.folder.mkdir(exist_ok=True)
        # A marker file in place of a lock would keep out a run that resumes on another host.
        lock = FileLock(self.folder / "lock", timeout=0, fallback_to_soft=False)
        try:
            lock.acquire()
        except Timeout:
            raise FileExistsError(f"another run is writing {self.output}") from None
        except (NotImplementedError, OSError):
            warnings.warn(
                "this file system has no locks, so start no second run with this output",
                stacklevel=4,
            )
        try:
            # Drafts are left only by a run that was killed.
            for draft in (*self.folder.glob(".*.part"), *drafts_of(self.output)):
                remove(draft)
            yield
        finally:
            lock.release()
            if not self._job.exists():
                with suppress(OSError):
                    (self.folder / "lock").unlink(missing_ok=True)
                    self.folder.rmdir()

    def read_job(self) -> dict[str, Any] | None:
        if not self._job.exists():
            return None
        try:
            job: dict[str, Any] = json.loads(self._job.read_text(encoding="utf-8"))
            version = job["version"]
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{self._job} is damaged; remove {self.folder} to start again"
            ) from error
        if version not in range(1, VERSION + 1):
            raise ValueError(
                f"{self.folder} has format version {version}, which needs a newer odl_nid"
            )
        return job

    def write_job(self, job: dict[str, Any]) -> None:
        write_json(self._job, {"version": VERSION, **job})

    def _path(self, slab: Slab) -> Path:
        return self.folder / f"slab-{slab.start:06}.npz"

    def has_slabs(self) -> bool:
        return any(self.folder.glob("slab-*.npz"))

    def save(self, slab: Slab, solved: Solved) -> None:
        with whole_file(self._path(slab)) as draft, open(draft, "wb") as stream:
            np.savez(stream, allow_pickle=False, **solved)

    def load(self, slab: Slab, *names: str) -> Solved:
        """Return a finished slab, or only some of its entries."""
        with open(self._path(slab), "rb") as stream, np.load(stream, allow_pickle=False) as file:
            return {name: file[name] for name in file if name in names or not names}

    def input_of(self, slab: Slab) -> str | None:
        """Return the hash of a finished slab's input, or None if it is missing or damaged."""
        try:
            return str(self.load(slab)["input"])
        except (FileNotFoundError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def clear(self) -> None:
        """Remove the slabs before the job, so that none outlives the description of it."""
        for path in (*self.folder.glob("slab-*.npz"), self._job):
            path.unlink(missing_ok=True)
