import numpy as np
import odl
import pytest
import skimage
from hypothesis import given, settings, strategies as st
from scipy import ndimage
from scipy.io import loadmat

import odl_nid as nid
from odl_nid.estimate.psf_spectrum import signs_against
from odl_nid.metrics import psnr
from odl_nid.model.effects.psf import refitted_psf
from odl_nid.model.problem import Problem


@settings(max_examples=20)
@given(
    shape=st.lists(st.integers(2, 5), min_size=1, max_size=2),
    channels=st.integers(1, 3),
    boundary=st.sampled_from(["unknown", "reflect", "periodic"]),
    seed=st.integers(0, 99),
)
def test_the_true_scene_gives_back_the_true_psf(shape, channels, boundary, seed):
    rng, cells = np.random.default_rng(seed), [400] if len(shape) == 1 else [30, 24]
    space = odl.uniform_discr([0] * len(cells), cells, cells)
    space = space**channels if channels > 1 else space
    true, given = (nid.Blur(space, rng.uniform(1, 3, shape), boundary=boundary) for _ in range(2))
    scene = 50 + rng.normal(size=space.shape)
    data = true(space.element(scene))
    weights = rng.random(given.range.shape) > 0.1
    data = data + given.range.element(100.0 * ~weights)
    found = refitted_psf(Problem.read(given, data, weights, None), scene.ravel())
    assert np.linalg.norm(found - true.psf) < 0.2 * np.linalg.norm(given.psf - true.psf)
    assert found.sum() == pytest.approx(1)


@pytest.mark.slow
def test_a_psf_is_refitted_only_if_its_error_outweighs_the_noise():
    rng, truth = np.random.default_rng(0), skimage.data.camera()[100:196, 200:296] / 255
    psf = ndimage.gaussian_filter(np.pad(np.eye(7), 2), 0.5)
    data = ndimage.convolve(truth, psf / psf.sum()) + rng.normal(0, 1e-3, truth.shape)
    space = odl.uniform_discr([0, 0], truth.shape, truth.shape, dtype="float32")
    noisy = data + rng.normal(0, 0.02, truth.shape)
    assert not nid.reconstruct(nid.Blur(space, psf), noisy, method="tv").choices["refit"]

    wrong = nid.Blur(space, ndimage.gaussian_filter(psf, 0.6))
    result = nid.reconstruct(wrong, data, method="tv")
    kept = nid.reconstruct(wrong, data, choices=result.choices | {"refit": False})
    assert psnr(result.x.data, truth) > psnr(kept.x.data, truth) + 0.1


@pytest.mark.slow
def test_a_doubted_psf_does_not_weigh_the_dark_parts_more(measured):
    file = loadmat(measured / "levin2009/im01_ker01.mat")
    space = odl.uniform_discr([0, 0], file["y"].shape, file["y"].shape, dtype="float32")
    result = nid.reconstruct(nid.Blur(space, file["f"][::-1, ::-1]), file["y"], method="tv")
    assert result.choices["refit"] and result.noise == nid.noise.Gaussian()


@pytest.mark.parametrize("width", [0.8, 1.5])
def test_fine_texture_casts_no_doubt_on_an_exact_psf(width, rng):
    truth = skimage.data.gravel()[200:296, 100:196] / 255
    psf = ndimage.gaussian_filter(np.pad([[1.0]], 5), width)
    data = ndimage.convolve(truth, psf / psf.sum()) + rng.normal(0, 1e-3, truth.shape)
    space = odl.uniform_discr([0, 0], truth.shape, truth.shape, dtype="float32")
    assert not nid.reconstruct(nid.Blur(space, psf), data, method="tv").choices["refit"]


@pytest.mark.parametrize("shape", [(4000,), (128, 128), (32, 32, 32)])
def test_the_spectrum_shows_a_psf_that_is_too_wide_or_has_other_nulls(shape, rng):
    sizes = np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), axis=0)
    scene = np.fft.ifftn(np.fft.fftn(rng.normal(size=shape)) / (sizes + 1e-3)).real
    box = np.pad(np.ones([3] * len(shape)), 3)
    picture = ndimage.convolve(scene, box / box.sum()) + rng.normal(0, 1e-3, shape)
    exact = signs_against(picture, box)
    assert exact.filled_nulls < 0.01 and exact.excess_variance < 0.05
    assert 0.13 < signs_against(picture, ndimage.gaussian_filter(box, 0.7)).excess_variance < 0.55
    assert signs_against(picture, np.ones([4] * len(shape))).filled_nulls > 0.01
