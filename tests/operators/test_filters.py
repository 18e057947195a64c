import numpy as np
import odl
import pytest
from helpers import adjoint_gap, random_element, relative
from hypothesis import given, strategies as st
from scipy import ndimage, signal

import odl_nid as nid
from odl_nid.operators.resample import Average, Crop

GRID = odl.uniform_discr([0, 0], [4, 24], [8, 12])


@given(
    shape=st.lists(st.integers(1, 7), min_size=1, max_size=3), sigma=st.sampled_from([0, 0.2, 5])
)
def test_smoothed_gradient_has_an_exact_adjoint(shape, sigma):
    space = odl.uniform_discr([0] * len(shape), [1, 3, 0.5][: len(shape)], shape)
    gradient, rng = nid.SmoothedGradient(space, sigma), np.random.default_rng(0)
    x, y = random_element(space, rng), random_element(gradient.range, rng)
    assert gradient(x).inner(y) == pytest.approx(x.inner(gradient.adjoint(y)), abs=1e-12)


def test_plain_gradient_is_odls(rng):
    x = random_element(GRID, rng)
    assert (nid.SmoothedGradient(GRID)(x) - odl.Gradient(GRID, pad_mode="order0")(x)).norm() < 1e-12


def test_sigma_is_a_length():
    space = odl.uniform_discr(-5, 5, 400)
    steepest = nid.SmoothedGradient(space, 0.5)(space.element(lambda x: 1.0 * (x > 0)))[
        0
    ].data.max()
    assert steepest == pytest.approx(1 / (0.5 * (2 * np.pi) ** 0.5), rel=1e-3)


@pytest.mark.parametrize("size", [(1, 1), (2, 3), (4, 4), (7, 6), (8, 12), (2, 3, 2), (4, 3, 5)])
@pytest.mark.parametrize(
    "boundary, mode", [("unknown", None), ("reflect", "reflect"), ("periodic", "wrap")]
)
def test_blur_is_a_true_convolution(size, boundary, mode, rng):
    space = GRID if len(size) == 2 else odl.uniform_discr([0, 0, 0], [1, 2, 3], [6, 7, 8])
    psf, x = rng.random(size), random_element(space, rng)
    blur = nid.Blur(space, psf, boundary=boundary)
    expected = (
        ndimage.convolve(x.data, psf, mode=mode) if mode else signal.convolve(x.data, psf, "valid")
    )
    assert relative(blur(x), expected / psf.sum()) < 1e-12
    assert adjoint_gap(blur, rng) < 1e-11
    assert adjoint_gap(nid.Blur(space**3, psf, boundary=boundary), rng) < 1e-11


@pytest.mark.parametrize(
    "psf, words",
    [
        (np.zeros((3, 3)), "empty"),
        (np.zeros((0, 3)), "empty"),
        ([[np.nan]], "not finite"),
        (np.ones((9, 3)), "larger"),
        (np.ones(3), "dimensions"),
    ],
)
def test_bad_psfs_are_refused(psf, words):
    with pytest.raises(ValueError, match=words):
        nid.Blur(GRID, psf)


def test_average_and_crop(rng):
    average = Average(GRID)
    x = random_element(average.domain, rng)
    assert relative(average(x), x.data.reshape(8, 2, 12, 2).mean(axis=(1, 3))) < 1e-14
    assert adjoint_gap(Average(GRID**2), rng) < 1e-12
    assert adjoint_gap(Crop(GRID, [1, 2], [0, 3]), rng) < 1e-12


@pytest.mark.parametrize("boundary", ["unknown", "reflect"])
def test_a_complex_image_is_blurred_and_restored_part_by_part(boundary):
    space = odl.uniform_discr([0, 0], [1, 1], [16, 16], dtype="complex64")
    box, turn = np.pad(np.ones((8, 8), "float32"), 4), complex(np.exp(0.7j))
    blur, plain = (
        nid.Blur(each, np.ones((3, 3)), boundary=boundary) for each in (space, space.real_space)
    )
    blurred = blur(turn * box)
    assert np.allclose(blurred.data, turn * plain(box).data, atol=1e-6)
    assert np.abs(nid.reconstruct(blur, blurred, method="tv").x.data - turn * box).mean() < 0.02


def test_the_gradient_of_a_complex_image_is_that_of_its_parts(rng):
    space = odl.uniform_discr([0, 0], [1, 1], [6, 5], dtype="complex128")
    values, turn = rng.random(space.shape), complex(np.exp(0.7j))
    gradient, plain = (nid.SmoothedGradient(each, 0.1) for each in (space, space.real_space))
    for found, real in zip(gradient(turn * values), plain(values)):
        assert np.allclose(found.data, turn * real.data)
