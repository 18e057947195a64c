"""The evidence against what is known of simulated objects, and the page that shows it."""

import json
import os
import pickle
import re
import shlex
import shutil
import subprocess

import numpy as np
import pytest
from helpers import ct_problem, projections, write_exchange
from hypothesis import given, strategies as st
from scipy import ndimage

import odl_nid as nid
from odl_nid.evidence.planting import crossing, shape_of
from odl_nid.phantoms import Ellipse

ROD = Ellipse(1, (0, 0), (0.85, 0.85))


@given(size=st.floats(2, 12), ndim=st.sampled_from([2, 3]))
def test_a_planted_pore_has_its_volume(size, ndim):
    filled = shape_of("pore", size, np.ones(ndim), np.random.default_rng(0))
    assert filled.sum() == pytest.approx(np.pi / (2 * ndim) * size**ndim, rel=0.08)


def test_a_crossing_lies_between_the_sizes_tried():
    assert crossing({1: 0.2, 4: 0.8}, 0.5) == pytest.approx(2)
    assert crossing({1: 0.6, 4: 0.8}, 0.5) == 1 and crossing({1: 0.2, 4: 0.3}, 0.5) == np.inf


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:detail was lost")
def test_the_smallest_pore_foretells_a_true_one():
    A, g, _ = ct_problem(64, 60, 24, shapes=[ROD])
    result = nid.reconstruct(A, g, method="tv")
    evidence = nid.assess(result)
    assert evidence.smallest_pore < evidence.fewer_views[0.25]
    shares = []
    for factor in (0.6, 1.7):
        places = [(x, y) for x in (-0.4, 0, 0.4) for y in (-0.4, 0, 0.4)]
        pores = [Ellipse(-1, at, [factor * evidence.smallest_pore / 2] * 2) for at in places]
        _, exact, true = ct_problem(64, 60, 200, shapes=pores)
        change = nid.reconstruct(A, g + exact, choices=result.choices).x - result.x
        shares.append(change.inner(true) / true.inner(true))
    assert shares[0] < 0.5 < shares[1]


@pytest.mark.slow
def test_fbps_noise_map_is_its_scatter():
    images = [nid.fbp(*ct_problem(48, 60, 24, seed=k)[:2]).data for k in range(30)]
    evidence = nid.assess(nid.reconstruct(*ct_problem(48, 60, 24)[:2], method="fbp"))
    assert evidence.noise == pytest.approx(np.std(images, axis=0, ddof=1).mean(), rel=0.15)
    assert evidence.stands_out > evidence.smallest_pore


@pytest.mark.slow
def test_the_porosity_lies_within_its_bar():
    pores = [Ellipse(-1, at, (0.14, 0.14)) for at in ((0.3, 0.2), (-0.4, 0), (0, -0.45))]
    A, g, _ = ct_problem(48, 48, 32, shapes=[ROD, *pores])
    porosity, solid = nid.assess(nid.reconstruct(A, g, method="tv", levels=[0, 1])).fractions
    assert porosity.low < 3 * (0.14 / 0.85) ** 2 < porosity.high < porosity.low + 0.03
    assert solid.value == pytest.approx(1 - porosity.value)


@pytest.mark.slow
def test_lost_detail_is_warned_of_and_mapped(rng):
    A, _, rod = ct_problem(64, 64, shapes=[ROD])
    grain = ndimage.gaussian_filter(rng.normal(size=(64, 64)), 1.3) * rod.data
    g = A(rod.data + grain).data + rng.normal(0, 0.02, A.range.shape)
    assert not [n for n in nid.reconstruct(A, g, method="tv").notes if n.level == "warning"]
    with pytest.warns(UserWarning, match="detail was lost.*strength"):
        result = nid.reconstruct(A, g, method="tv", strength=8)
    missing = rod.data + grain - result.x.data
    assert np.corrcoef(nid.assess(result).left_out_map.ravel(), missing.ravel())[0, 1] > 0.4


def test_a_pickled_result_says_why_it_cannot_be_assessed():
    result = pickle.loads(pickle.dumps(nid.reconstruct(*ct_problem()[:2], method="fbp")))
    with pytest.raises(ValueError, match="pickled"):
        nid.assess(result)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder, (values, degrees) = tmp_path_factory.mktemp("page"), projections(40, 6, 40)
    flux = np.random.default_rng(0).normal(0, 0.04, (40, 1, 1))
    path = write_exchange(folder / "<img src=x onerror='a'> $b.h5", values + flux, degrees)
    scan = nid.load_scan(path, rows=slice(1, 5), pixel_size=0.5, length_unit="<b>")
    options = {"method": "tv", "evidence": True, "report": folder / "page.html"}
    return folder, nid.reconstruct_volume(scan, folder / "out.npy", **options)


@pytest.mark.slow
def test_the_page_is_whole_and_keeps_names_as_text(page):
    text = (page[0] / "page.html").read_text()
    assert "&lt;img src=x" in text and "<img src=x" not in text and "<b>" not in text
    assert all(each.startswith("data:") for each in re.findall(r'(?:src|href)="([^"]*)', text))
    assert all(words in text for words in ("Three cuts", "flux: ", "smallest pore"))
    assert json.loads((page[0] / "out.npy.json").read_text())["evidence"]["smallest_pore"] > 0


@pytest.mark.slow
def test_the_pages_command_repeats_the_run(page, run):
    before = np.load(page[0] / "out.npy")
    words = shlex.split(page[1]["command"])[1:]
    run(*(each for each in words if not each.startswith(("--evidence", "--report"))), "--overwrite")
    assert np.array_equal(np.load(page[0] / "out.npy"), before)


@pytest.mark.slow
def test_the_slider_works_in_a_browser(page, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    probe = """<script>onload = () => {
        slider.value = 20;
        slider.dispatchEvent(new Event("input"));
        const broken = [...document.images].filter(each => !each.naturalWidth).length;
        document.title = broken + " broken, " + getComputedStyle(fbp).clipPath;
    }</script>"""
    (copy := tmp_path / "page.html").write_text((page[0] / "page.html").read_text() + probe)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = [*(f"--{each}" for each in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run([browser, *words, copy.as_uri()], capture_output=True, timeout=120)
    assert "<title>0 broken, inset(0px 80% 0px 0px)" in shown.stdout.decode()
