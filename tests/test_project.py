"""The layers, the public names, the examples and the manual's code."""

import ast
import doctest
import os
import re
import runpy
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import odl
import pytest
from helpers import projections, write_exchange

import odl_nid as nid
from odl_nid import methods
from odl_nid.cli.arguments import METHODS, SCAN_OPTIONS

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_base",
    "penalties",
    "operators",
    "functionals",
    "solvers",
    "model",
    "estimate",
    "tuning",
    "methods",
    "_stored",
    "auto",
    "evidence",
    "io",
    "scans",
    "runs",
    "pictures",
    "reports",
    "volumes",
    "cli",
]
# Leaf modules, and the lowest layer that each may import.
LEAVES = {
    "metrics": "_base",
    "plots": "_base",
    "checks": "penalties",
    "phantoms": "operators",
    "noise": "model",
    "effects": "model",
}
EXAMPLES = [
    path for path in sorted(ROOT.glob("examples/*.py")) if "_common import" in path.read_text()
]
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in path.read_text()
]


def test_imports_follow_the_layers():
    rank = {name: LAYERS.index(LEAVES.get(name, name)) for name in (*LAYERS, *LEAVES)}
    for path in ROOT.glob("odl_nid/**/*.py"):
        if (home := path.relative_to(ROOT).parts[1].removesuffix(".py")).startswith("__"):
            continue
        home = "volumes" if path.match("_stored/folder.py") else home  # It solves a slice anew.
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("odl_nid."):
                assert rank[node.module.split(".")[1]] <= rank[home], (
                    f"{path} imports {node.module}"
                )
            elif isinstance(node, ast.Import) and home != "cli":
                assert not any(each.name.startswith("odl_nid") for each in node.names), path


def test_imports_have_no_circle():
    imports = {}
    for path in ROOT.glob("odl_nid/**/*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        imports[module] = {node.module for node in nodes}
    assert len(list(TopologicalSorter(imports).static_order())) > len(imports)


def test_public_names_are_documented_and_typed():
    reference, stub = (
        (ROOT / "docs/api.md").read_text(),
        (ROOT / "odl_nid/__init__.pyi").read_text(),
    )
    for name in nid.__all__:
        assert getattr(nid, name).__doc__
        assert re.search(rf"\b{name}\b", reference), name
        assert f"{name} as {name}" in stub


def test_the_command_line_matches_the_library_and_the_manual():
    assert ("auto", *methods.METHODS) == METHODS
    assert set(SCAN_OPTIONS) == set(nid.load_scan.__kwdefaults__)
    manual = (ROOT / "docs/scans.md").read_text()
    assert all(name.replace("_", "-") in manual for name in SCAN_OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in nid.__all__ if ">>>" in getattr(nid, n).__doc__])
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"nid": nid, "np": np, "odl": odl}
    test = doctest.DocTestParser().get_doctest(getattr(nid, name).__doc__, names, name, None, 0)
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted and not outcome.failed


def run_script(path, monkeypatch, *words):
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [str(word) for word in (path, *words)])
    runpy.run_path(str(path), run_name="__main__")


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_examples(path, tmp_path, monkeypatch, capsys):
    if "import torch" in path.read_text():
        pytest.importorskip("torch")
    is_slow = path.stem in ("volume", "board") or re.search(
        r"nid\.(tune|learn)\(", path.read_text()
    )
    run_script(
        path,
        monkeypatch,
        "--size",
        16 if is_slow else 32,
        "--out",
        tmp_path / "figure.png",
    )
    assert float(re.findall(r": (\S+) dB", capsys.readouterr().out)[-1]) > 12
    assert (tmp_path / "figure.png").stat().st_size > 1000


@pytest.mark.slow
def test_every_nid_row_beats_the_papers_psnr():
    table = runpy.run_path(str(ROOT / "examples/paper_table.py"))
    operator, data, truth = nid.phantoms.paper_problem(2)
    rows = table["reconstructions"](operator, data, truth, table["NOISE_DB"], 1200)
    scores = {name: nid.metrics.psnr(x, truth) for name, _, x in rows if "nid" in name}
    assert len(scores) == 6
    assert all(score > table["PAPER"][name][1] for name, score in scores.items()), scores


@pytest.mark.slow
def test_the_papers_table_and_figures(tmp_path, monkeypatch):
    run_script(
        ROOT / "examples/paper_table.py",
        monkeypatch,
        "--out",
        tmp_path,
        "--size",
        32,
        "--iterations",
        20,
        "--harsh",
        "--analytic",
    )
    assert [np.load(path).shape for path in tmp_path.glob("*.npy")] == [(32, 32)] * 8
    run_script(ROOT / "examples/paper_figures.py", monkeypatch, "--out", tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 7


@pytest.mark.slow
def test_the_challenge_entry_finds_the_disc(measured):
    entry = runpy.run_path(str(ROOT / "examples/htc2022.py"))
    arc, whole = (
        nid.load_scan(measured / "htc2022" / name)
        for name in ("ta_subsample73.mat", "htc2022_ta_full.mat")
    )
    assert entry["find_disc"](arc)[0] == pytest.approx(entry["find_disc"](whole)[0], abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_the_manuals_code_runs(path, tmp_path, monkeypatch):
    write_exchange(tmp_path / "scan.h5", *projections(views=16, rows=3, columns=24))
    blocks = re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)
    (script := tmp_path / "page.py").write_text("\n".join(blocks))
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(script))["nid"] is nid


@pytest.mark.slow
def test_a_second_process_compiles_nothing():
    code = "import odl_nid as n; n.reconstruct(*n.phantoms.paper_problem(size=64)[:2])"
    logs = [
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"NUMBA_DEBUG_CACHE": "1"}, text=True
        )
        for _ in range(2)
    ]
    assert "data loaded" in logs[1] and "data saved" not in logs[1]
