"""PSFs as other programs store them, and a photograph's gamma."""

import numpy as np
import odl
import pytest
import tifffile
from PIL import Image, ImageCms, PngImagePlugin
from scipy import ndimage
from skimage import data as photos

import odl_nid as nid
from odl_nid.auto.balance import noise_levels
from odl_nid.estimate.bands import bands_in
from odl_nid.io.pictures import read_picture
from odl_nid.metrics import psnr
from odl_nid.pictures.gamma import has_gamma
from odl_nid.pictures.psfs import centred, gaussian_psf, resampled_psf

TRUTH = photos.camera()[80:336:4, 160:416:4] / 255
SHAKE = np.eye(7)[[0, 1, 3, 3, 4, 6, 5]] / 7


@pytest.mark.parametrize("psf", [gaussian_psf([1.3], (40, 40)), np.pad(SHAKE, (5, 4))])
def test_a_psf_in_the_corner_is_centred_and_no_other_is_moved(psf):
    notes = []
    assert np.array_equal(centred(psf, notes.append), psf) and not notes
    assert np.array_equal(centred(np.fft.ifftshift(psf), notes.append), psf) and notes
    for plain in (np.ones((3, 3)), np.eye(5), SHAKE):
        assert centred(plain, notes.append) is plain


def test_a_psf_of_finer_pixels_is_resampled(tmp_path, run, rng):
    fine, own = gaussian_psf([3.0], (99, 99)), gaussian_psf([1.5], (99, 99))
    found = resampled_psf(fine, (0.5, 0.5))
    assert found / found.sum() == pytest.approx(own / own.sum(), abs=2e-3)
    blurred = ndimage.convolve(TRUTH, own / own.sum()) + rng.normal(0, 0.01, TRUTH.shape)
    for name, values, size in (("a.tif", blurred, 0.2), ("psf.tif", fine, 0.1)):
        stated = {"resolution": (1 / size,) * 2, "metadata": {"unit": "um"}}
        tifffile.imwrite(tmp_path / name, values.astype("float32"), imagej=True, **stated)
    words = "--psf", tmp_path / "psf.tif", "--method", "tv", "-o", tmp_path / "b.tif"
    run("deblur", tmp_path / "a.tif", *words)
    assert psnr(tifffile.imread(tmp_path / "b.tif"), TRUTH) > psnr(blurred, TRUTH) + 1


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [1.0, 2.2])
def test_a_gamma_is_found_only_where_there_is_one(gamma, rng):
    stored = ndimage.convolve(TRUTH**gamma, SHAKE) ** (1 / gamma) + rng.normal(
        0, 0.004, TRUTH.shape
    )
    assert has_gamma(stored[None], SHAKE, 1.0) == (gamma > 1)
    if gamma > 1:
        right, wrong = (
            nid.deblur(stored, SHAKE, method="tv", gamma=each, effects="none")
            for each in (gamma, 1)
        )
        assert psnr(right, TRUTH) > psnr(wrong, TRUTH) + 2


def test_demosaiced_colours_are_not_taken_for_unequal_channels(rng):
    noise = rng.normal(0, 0.05, (3, *TRUTH.shape))
    noise[::2] = ndimage.gaussian_filter(noise[::2], 1, axes=(1, 2))
    operator = odl.IdentityOperator(odl.rn(TRUTH.shape) ** 3)
    assert noise_levels(operator, TRUTH + noise, None) is None


@pytest.mark.slow
def test_a_files_own_gamma_is_read(tmp_path, run, rng):
    stored = ndimage.convolve(TRUTH**2.2, SHAKE) ** (1 / 2.2) + rng.normal(0, 0.004, TRUTH.shape)
    colour = Image.fromarray(np.uint8(255 * TRUTH)).convert("RGB")
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for name, content, gamma in (("a.jpg", profile, 2.2), ("b.png", b"broken", None)):
        colour.save(tmp_path / name, icc_profile=content)
        assert read_picture(tmp_path / name).gamma == gamma
    (chunks := PngImagePlugin.PngInfo()).add(b"gAMA", (45455).to_bytes(4))
    Image.fromarray(np.uint16(65535 * stored.clip(0, 1))).save(tmp_path / "c.png", pnginfo=chunks)
    np.save(tmp_path / "psf.npy", SHAKE)
    words = "--psf", tmp_path / "psf.npy", "--method", "tv", "-o", tmp_path / "d.png"
    assert "gamma: 2.2 is stated" in run("deblur", tmp_path / "c.png", *words)
    assert read_picture(tmp_path / "d.png").gamma == 2.2


SCENES = "camera", "brick", "text", "page", "checkerboard", "coins"


@pytest.mark.parametrize("name", SCENES)
def test_a_scenes_lines_are_no_bands(name, rng):
    scene = getattr(photos, name)()[:256, :256] / 255
    noisy = scene + rng.normal(0, 0.03, scene.shape)
    assert not bands_in(noisy).any() and not bands_in(scene).any()


@pytest.mark.parametrize("name", SCENES)
def test_bands_are_found(name, rng):
    scene = getattr(photos, name)()[:256, :256] / 255
    noisy = scene + rng.normal(0, 0.03, scene.shape)
    bands = np.add.outer(*(rng.normal(0, 0.02, count) for count in scene.shape))
    assert np.std(bands_in(noisy + bands) - bands) < 0.7 * bands.std()


def test_denoising_takes_off_the_bands(rng):
    truth = photos.camera()[80:400:2, 160:480:2] / 255
    noisy = truth + rng.normal(0, 0.03, truth.shape) + rng.normal(0, 0.04, len(truth))
    with pytest.warns(UserWarning, match="bands"):
        fitted = nid.denoise(noisy, method="tv")
    assert psnr(fitted, truth) > psnr(nid.denoise(noisy, method="tv", effects="none"), truth) + 1
