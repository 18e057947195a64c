"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FORMAT_VERSION = 1  # of the run record and the HDF5 output
PathLike = str | os.PathLike[str]


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a hidden path to write to, which becomes ``path`` if the block ends without error."""
    target = Path(path)
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        yield draft
        with open(draft, "rb+") as stream:
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        cause = error.strerror or f"{error}; is the disk full?"
        raise OSError(error.errno, f"cannot write {target}: {cause}") from error
    finally:
        draft.unlink(missing_ok=True)
