"""Files that appear whole or not at all."""

import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FORMAT_VERSION = 1  # of the run record and the HDF5 output
PathLike = str | os.PathLike[str]


def _draft_of(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")


def drafts_of(target: Path) -> list[Path]:
    """Return what runs that were killed while writing ``target`` have left."""
    return list(target.parent.glob(f".{glob.escape(target.name[:100])}.????????.part"))


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a hidden path to write a file or a folder to. It becomes ``path`` if all goes well."""
    target = Path(path)
    draft, former = _draft_of(target), _draft_of(target)
    try:
        yield draft
        for each in filter(Path.is_file, draft.rglob("*")) if draft.is_dir() else [draft]:
            with open(each, "rb+") as stream:
                os.fsync(stream.fileno())
        if draft.is_dir() and target.is_dir():  # No system replaces a full folder in one step.
            os.replace(target, former)
        os.replace(draft, target)
    except OSError as error:
        cause = error.strerror or f"{error}; is the disk full?"
        raise OSError(error.errno, f"cannot write {target}: {cause}") from error
    finally:
        if former.exists() and not target.exists():
            os.replace(former, target)
        remove(draft)
        remove(former)
