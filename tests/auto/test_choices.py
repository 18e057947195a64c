"""Reused choices, windows, a user's own method, and arrays in and out."""

import json
import runpy
from pathlib import Path

import numpy as np
import odl
import pytest
from helpers import SHAPES, ct_problem, projections, relative, square, write_exchange
from scipy import ndimage
from skimage import data as photos

import odl_nid as nid
from odl_nid.methods import tv
from odl_nid.model.noise.grain import find_grain
from odl_nid.model.problem import tomography
from odl_nid.phantoms import rasterize

ROOT = Path(__file__).parents[2]
SCENE = 0.2 + 0.5 * rasterize(SHAPES, square(64)).data


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tv", "anid", "guided", "texture", nid.Tukey(3.0)], ids=str)
def test_choices_give_the_same_image_again(method):
    A, g, truth = ct_problem()
    first = nid.reconstruct(A, g, method=method)
    again = nid.reconstruct(A, g, method=method, choices=json.loads(json.dumps(first.choices)))
    assert again.x == first.x and relative(first.x, truth) < 0.12


def test_unfit_choices_are_named():
    A, g, _ = ct_problem(16)
    choices = nid.reconstruct(A, g, method="tv").choices
    with pytest.warns(UserWarning, match="like scan"):
        nid.reconstruct(A, 1e4 * g, choices=choices)
    for change, cause in (
        ({"tv_weight": -1}, "tv_weight"),
        ({"colour": 1}, "colour"),
        ({"method": "own"}, "as method again"),
    ):
        with pytest.raises(ValueError, match=cause):
            nid.reconstruct(A, g, choices=choices | change)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ct", "noise", "blur"])
def test_windows_and_coarse_grids_choose_about_as_well(kind, monkeypatch, rng):
    A, g, truth = ct_problem(96, 200, 28)
    if kind != "ct":
        A = (
            nid.Blur(A.domain, np.ones((3, 3)))
            if kind == "blur"
            else odl.IdentityOperator(A.domain)
        )
        g = A(truth).data + rng.normal(0, 0.05, A.range.shape)
    whole = relative(nid.reconstruct(A, g, method="tv").x, truth)
    monkeypatch.setattr(tv, "WINDOW", 52)
    monkeypatch.setattr(tomography, "COARSEST", 40)
    assert relative(nid.reconstruct(A, g, method="tv").x, truth) < 1.15 * whole


@pytest.mark.slow
def test_info_estimates_and_preview_draws(tmp_path, run):
    path = write_exchange(tmp_path / "scan.h5", *projections(rows=3))
    assert "estimate: about" in run("info", path)
    run("preview", path, "-o", tmp_path / "sheet.png")
    assert (tmp_path / "sheet.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_functional_gets_its_weight_whatever_its_scale():
    A, g, truth = ct_problem()
    edges = nid.NID(A.domain, nid.Huber(1.0))
    errors = [
        relative(nid.reconstruct(A, g, method=f).x, truth)
        for f in (edges, 1e6 * edges * 1e-3, "tv")
    ]
    assert max(errors[:2]) < 1.15 * errors[2]


def test_unfit_methods_are_named():
    A, g, _ = ct_problem(16)
    for method, cause in (
        (nid.Huber, "not the class"),
        (3, "a name, a Penalty or a Functional"),
        (nid.TotalVariation(square(8)), "is on"),
        (odl.functionals.IndicatorNonnegativity(A.domain), "no gradient"),
        (odl.functionals.ZeroFunctional(A.domain), "gradient is zero"),
    ):
        with pytest.raises((TypeError, ValueError), match=cause):
            nid.reconstruct(A, g, method=method)


@pytest.mark.slow
def test_low_fourier_coefficients_do_not_spoil_the_choice(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/benchmarks")
    names = runpy.run_path(str(ROOT / "examples/benchmarks/operators.py"))
    for seed in range(3):
        A, g, truth = names["draw"](names["fourier"], seed)
        assert relative(nid.reconstruct(A, g, method="tv").x, truth) < 0.7 * relative(
            A.adjoint(g), truth
        )


@pytest.mark.slow
def test_denoise_follows_scikit_image_and_fills_holes(rng):
    clean = np.stack([SCENE, 1 - SCENE, SCENE / 2], axis=-1)
    noisy = clean + rng.normal(0, 0.04, clean.shape)
    image = nid.denoise(np.uint8(255 * noisy.clip(0, 1) + 0.5), channel_axis=-1)
    assert image.dtype == float and relative(image, clean) < 0.3 * relative(noisy, clean)
    noisy[5, 7] = np.nan
    with pytest.warns(UserWarning, match="1 values"):
        image = nid.denoise(noisy[..., 0].astype("float32"), method="tv")
    assert image.dtype == "float32" and image[5, 7] == pytest.approx(0.2, abs=0.03)


def test_a_psfs_background_is_taken_off(rng):
    spot = ndimage.gaussian_filter(np.pad([[1.0]], 10), 1.5)
    blurred = ndimage.convolve(SCENE, spot, mode="nearest") + rng.normal(0, 0.004, SCENE.shape)
    with pytest.warns(UserWarning, match="background of (9|10)"):
        image = nid.deblur(blurred, rng.poisson(100.5 + 5e4 * spot), method="tv")
    assert relative(image, SCENE) < 0.6 * relative(blurred, SCENE)


@pytest.mark.slow
def test_grain_is_measured_and_not_mistaken_for_texture(rng):
    scene, white = np.kron(SCENE, np.ones((2, 2))), rng.normal(size=(128, 128))
    shared = ndimage.gaussian_filter(white, 0.8)
    noisy = scene + 0.08 * scene**0.5 * shared / shared.std()
    grain = find_grain(noisy[None])
    assert grain.blurs[0] == pytest.approx(0.8, abs=0.15)
    assert np.median(grain.variance / (0.08**2 * scene)) == pytest.approx(1, abs=0.3)
    best = min(relative(ndimage.gaussian_filter(noisy, s), scene) for s in (0.8, 1.1, 1.5, 2))
    assert relative(nid.denoise(noisy), scene) < 0.79 * best
    for name in ("camera", "gravel", "moon", "coins", "brick", "grass"):
        image = getattr(photos, name)() / 255
        assert find_grain((image + rng.normal(0, 0.03, image.shape))[None]) is None, name


def test_a_trained_bank_denoises(tmp_path, monkeypatch, rng):
    monkeypatch.syspath_prepend(ROOT / "examples")
    names = runpy.run_path(str(ROOT / "examples/train_filter_bank.py"))
    names["write_bank"](path := tmp_path / "bank.json", *names["train"](8, 30, 3, 0, []))
    noisy = (space := square(64)).element(np.float32(SCENE + rng.normal(0, 0.05, SCENE.shape)))
    fit = 0.5 * odl.functionals.L2NormSquared(space).translated(noisy)
    banks = (nid.FilterBank.trained(space, 0.05, path=each) for each in (None, path))
    shipped, brief = (
        relative(nid.LBFGSSolver(fit + bank).solve(noisy, 40).x, SCENE) for bank in banks
    )
    assert shipped < 0.35 * relative(noisy, SCENE) and shipped < brief < relative(noisy, SCENE)


@pytest.mark.slow
def test_guided_tv_leaves_no_more_speckles_in_a_volume_than_tv(tmp_path):
    porous = runpy.run_path(str(Path(__file__).parents[2] / "examples/benchmarks/porous.py"))
    truth, density, _ = porous["save_porous"](tmp_path / "scan.h5", 192, 16, 170, 15_000, seed=5)
    scan = nid.load_scan(tmp_path / "scan.h5", center=95.5, tilt=0)
    guided, tv = (
        scan.image(nid.reconstruct(scan, method=method, effects="none").x) / density - truth
        for method in ("guided", "tv")
    )
    assert np.sum(guided[truth == 1] > 0.25) <= np.sum(tv[truth == 1] > 0.25)
    assert np.std(guided) < np.std(tv)
