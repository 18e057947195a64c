"""The folder in which finished slabs wait until the whole volume is done."""

import json
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from odl_nid._base.checksum import checksum
from odl_nid._base.files import drafts_of, remove, whole_file
from odl_nid.io.output import write_json
from odl_nid.io.writers import Stack
from odl_nid.volumes.draft import Draft
from odl_nid.volumes.slabs import Slab
from odl_nid.volumes.tasks import Solved

# Versions 1 to 4 held no pipeline, and _stored/folder.py gives them one.
VERSION = 5


class Store:
    """``OUT.partial/``: ``job.json``, the image's draft, and one ``.npz`` per finished slab."""

    def __init__(self, output: Path, ending: str, like: Stack) -> None:
        self.output, self.folder = output, output.with_name(output.name + ".partial")
        self._job = self.folder / "job.json"
        self._draft, self._layout = self.folder / "image.draft", (ending, like)

    @cached_property
    def draft(self) -> Draft:
        return Draft(self._draft, *self._layout)

    def bytes_held(self) -> int:
        """Return the room on the disk that the image has taken already."""
        return 512 * getattr(self._draft.stat(), "st_blocks", 0) if self._draft.exists() else 0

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
        """The slab counts as finished once its own file is there, after its slices."""
        rest = dict(solved)
        self.draft.write(slab.start, image := rest.pop("image"))
        with whole_file(self._path(slab)) as draft, open(draft, "wb") as stream:
            np.savez(stream, allow_pickle=False, checksum=checksum(image), **rest)

    def load(self, slab: Slab, *names: str) -> Solved:
        """Return a finished slab, or only some of its entries."""
        with open(self._path(slab), "rb") as stream, np.load(stream, allow_pickle=False) as file:
            solved = {name: file[name] for name in file if name in names or not names}
        if "image" not in solved and ("image" in names or not names):
            solved["image"] = self.draft.read(slab.start, slab.stop)
        return solved

    def fill_draft(self, slabs: Iterable[Slab]) -> None:
        """Copy in the slabs of versions 1 to 4, which hold their own slices."""
        for slab in slabs:
            if not self.load(slab, "checksum"):
                self.draft.write(slab.start, self.load(slab, "image")["image"])

    def input_of(self, slab: Slab) -> str | None:
        """Return the hash of a finished slab's input, or None if it is missing or damaged."""
        try:
            solved = self.load(slab)
            is_whole = "checksum" not in solved or solved["checksum"] == checksum(solved["image"])
            return str(solved["input"]) if is_whole else None
        except (FileNotFoundError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def clear(self) -> None:
        """Remove the slabs before the job, so that none outlives the description of it."""
        vars(self).pop("draft", None)
        for path in (*self.folder.glob("slab-*.npz"), self._draft, self._job):
            path.unlink(missing_ok=True)
