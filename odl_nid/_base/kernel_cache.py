"""Keeping compiled kernels on disk, safely for upgrades, full disks and shared machines.

numba's own cache looks only at a kernel's own file, although the kernel has its callees compiled
in. It also numbers its entries in an index, which two processes can get crossed.
"""

import hashlib
import pickle
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from odl_nid._base.files import whole_file

_DIGEST = hashlib.sha256().digest_size


@cache
def source_hash() -> str:
    """Return a hash of the package's whole source, and of the compiler's version."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:12]


class _Entries:
    """One file per signature and processor, which begins with its own checksum."""

    def __init__(self, folder: str, name: str) -> None:
        self.folder, self.name = Path(folder), name

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self.folder / f"{self.name}.{source_hash()}.{digest}.nbc"

    def _log(self, what: str, key: Any) -> None:
        if numba.config.DEBUG_CACHE:
            print(f"[cache] data {what} {self._path(key)}")

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            content = self._path(key).read_bytes()
            if hashlib.sha256(content[_DIGEST:]).digest() == content[:_DIGEST]:
                self._log("loaded from", key)
                return pickle.loads(content[_DIGEST:])
        return None

    def save(self, key: Any, data: Any) -> None:
        for path in self.folder.glob(f"{self.name}.*.nbc"):
            if source_hash() not in path.name:
                path.unlink(missing_ok=True)
        content = dumps(data)
        with whole_file(self._path(key)) as draft:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
        self._log("saved to", key)

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.name}.*.nbc"):
            path.unlink(missing_ok=True)


class KernelCache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Entries(self.cache_path, self._impl.filename_base)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # The kernel is compiled, and the next run will do it again.
            super().save_overload(sig, data)
