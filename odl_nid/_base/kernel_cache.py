"""Keeping compiled kernels on disk, safely for upgrades, full disks and shared machines.

numba's own cache looks only at a kernel's own file, although the kernel has its callees compiled
in. It also numbers its entries in an index, which two processes can get crossed.
"""

import hashlib
import pickle
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from odl_nid._base.files import whole_file

_DIGEST = hashlib.sha256().digest_size
_PACKAGE = Path(__file__).parents[1]


@cache
def _source_and_imports(path: Path) -> tuple[bytes, list[Path]]:
    source = path.read_bytes() if path.is_file() else b""
    modules = re.findall(r"^from odl_nid\.([\w.]+) import", source.decode(), re.MULTILINE)
    stems = [_PACKAGE.joinpath(*module.split(".")) for module in modules]
    return source, [s / "__init__.py" if s.is_dir() else s.with_suffix(".py") for s in stems]


@cache
def source_hash(path: Path) -> str:
    """Return a hash of a file, of all that it imports from this package, and of the compiler."""
    digest, paths = hashlib.sha256(numba.__version__.encode()), [path]
    for each in paths:
        source, imports = _source_and_imports(each)
        digest.update(hashlib.sha256(source).digest())
        paths += [other for other in dict.fromkeys(imports) if other not in paths]
    return digest.hexdigest()[:12]


class _Entries:
    """One file per signature and processor, which begins with its own checksum."""

    def __init__(self, folder: str, name: str, source: Path) -> None:
        self.folder, self.name, self.source = Path(folder), name, source

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self.folder / f"{self.name}.{source_hash(self.source)}.{digest}.nbc"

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
            if source_hash(self.source) not in path.name:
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
        source = Path(function.__code__.co_filename)
        self._cache_file = _Entries(self.cache_path, self._impl.filename_base, source)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # The kernel is compiled, and the next run will do it again.
            super().save_overload(sig, data)
