"""Compiled kernels on disk."""

import errno

import pytest

from odl_nid._base import kernel_cache
from odl_nid._base.jit import kernel


def double(x):
    return 2 * x


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    return tmp_path


def is_loaded(argument=3):
    compiled = kernel(double)
    assert compiled(argument) == 2 * argument
    return bool(sum(compiled.stats.cache_hits.values()))


def test_any_change_of_the_source_compiles_anew(folder, monkeypatch):
    assert [is_loaded(), is_loaded(), is_loaded(1.5), is_loaded()] == [False, True, False, True]
    monkeypatch.setattr(kernel_cache, "source_hash", lambda _: "another")
    assert not is_loaded() and len(list(folder.rglob("*.nbc"))) == 1


def test_a_damaged_file_is_replaced(folder):
    is_loaded()
    (path,) = folder.rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:-50] + bytes(50))
    assert [is_loaded(), is_loaded()] == [False, True]


def test_a_full_disk_costs_only_the_cache(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    assert [is_loaded(), is_loaded()] == [False, False] and not list(folder.rglob("*.nbc"))


def test_only_what_a_kernel_imports_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_PACKAGE", tmp_path)
    (tmp_path / "top.py").write_text("from odl_nid.middle import a")
    (tmp_path / "middle.py").write_text("from odl_nid.bottom import a")
    hashes = []
    for name, text in (("bottom", "a = 1"), ("other", "b = 1"), ("bottom", "a = 2")):
        (tmp_path / f"{name}.py").write_text(text)
        kernel_cache.source_hash.cache_clear()
        kernel_cache._source_and_imports.cache_clear()
        hashes.append(kernel_cache.source_hash(tmp_path / "top.py"))
    assert hashes[0] == hashes[1] != hashes[2]
