"""Files that appear whole or not at all."""

import errno
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

FORMAT_VERSION = 1  # of the run record and the HDF5 output
PathLike = str | os.PathLike[str]
Contents = set[tuple[str, int, int]]
#: What file browsers leave in folders.
LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")
_PLAIN = {0x2212: "-", 0x2013: "-", 0xA0: " ", 0xFEFF: None, 0x200B: None, 0x1A: None, 0: None}


def plain_text(path: Path) -> str:
    """Return a file's text, with the signs and spaces that word processors use made plain."""
    from bs4 import UnicodeDammit

    decoded = UnicodeDammit(path.read_bytes(), user_encodings=["utf-8", "cp1252", "latin-1"])
    return (decoded.unicode_markup or "").translate(_PLAIN)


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


def contents_of(path: PathLike) -> Contents:
    """Return the name, size and time of each file at or under ``path``."""
    place = Path(path).expanduser()
    files = place.rglob("*") if place.is_dir() else [place]
    found = ((each, each.stat()) for each in files if each.is_file() and each.name not in LITTER)
    return {(str(each), status.st_size, status.st_mtime_ns) for each, status in found}


def _free_name(target: Path) -> Path:
    stem, dot, endings = target.name.partition(".")
    names = (target.with_name(f"{stem}-{number}{dot}{endings}") for number in count(2))
    return next(name for name in names if not name.exists())


@contextmanager
def writing(target: Path) -> Iterator[None]:
    """Name the file in any error of the system."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or f"{error}; is the disk full?"
        raise OSError(error.errno, f"cannot write {target}: {cause}") from error


@contextmanager
def whole_file(path: PathLike, replaces: Contents | None = None) -> Iterator[Path]:
    """Yield a hidden path to write a file or a folder to. It becomes ``path`` if all goes well.

    ``replaces`` is what was at ``path`` before the work. Anything saved there since is kept, and
    the new file then gets another name, which an error gives.
    """
    target = Path(path)
    draft, former = _draft_of(target), _draft_of(target)
    try:
        with writing(target):
            yield draft
            for each in filter(Path.is_file, draft.rglob("*")) if draft.is_dir() else [draft]:
                with open(each, "rb+") as stream:
                    os.fsync(stream.fileno())
            if replaces is not None and contents_of(target) - replaces:
                os.replace(draft, other := _free_name(target))
                text = f"something else was saved there meanwhile, so the result is {other}"
                raise FileExistsError(errno.EEXIST, text)
            if draft.is_dir() and target.is_dir():  # No system replaces a full folder in one step.
                os.replace(target, former)
            os.replace(draft, target)
    finally:
        if former.exists() and not target.exists():
            os.replace(former, target)
        remove(draft)
        remove(former)
