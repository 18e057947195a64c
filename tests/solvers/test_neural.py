"""The learned A-NID: its kernel, its file, its denoiser, and the default that it is."""

import pickle
from pathlib import Path

import numpy as np
import odl
import pytest
from helpers import projections, relative
from hypothesis import given, settings, strategies as st
from odl.applications import tomo
from scipy import ndimage

import odl_nid as nid
from odl_nid.functionals import neural
from odl_nid.functionals._kernels.convolution import convolve
from odl_nid.functionals.network import Network, State
from odl_nid.functionals.network_file import read_weights, shipped_weights, write_weights
from odl_nid.metrics import psnr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X = odl.uniform_discr([-1, -1], [1, 1], [48, 48], dtype="float32")
TRUTH = X.element(ndimage.gaussian_filter(odl.phantom.shepp_logan(X, modified=True).data, 0.5))
NOISY = TRUTH + odl.phantom.white_noise(X, 0, 0.08, 0)


def state_of(rng, shape, channel_axes):
    images = [rng.normal(0, 0.3, shape).astype("float32") for _ in range(4)]
    return State(*images, *(np.full([1] * channel_axes, e, "float32") for e in (0.1, 0.5, 0.05)))


@settings(max_examples=20)
@given(st.integers(1, 13), st.integers(1, 13), st.integers(1, 20), st.booleans(), st.booleans())
def test_the_kernel_correlates_as_scipy_does(rows, columns, outputs, rectify, repeat_edge):
    rng = np.random.default_rng(rows)
    features, taps = rng.normal(size=(2, rows, columns, 3)), rng.normal(size=(3, 3, 3, outputs))
    source, mode = np.maximum(features, 0) if rectify else features, "constant"
    mode = "nearest" if repeat_edge else mode
    wanted = [
        sum(ndimage.correlate(source[..., i], taps[None, ..., i, o], mode=mode) for i in range(3))
        for o in range(outputs)
    ]
    found = convolve(features, taps, np.arange(outputs), rectify, repeat_edge)
    assert found == pytest.approx(np.stack(wanted, -1) + np.arange(outputs), abs=1e-4)


@pytest.mark.parametrize("kind", ["slices", "volumes"])
@pytest.mark.slow
def test_numpy_gives_what_pytorch_trained(kind, rng, monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    from training.weights import convolve as in_torch

    weights, state = shipped_weights()[kind], state_of(rng, (1, 1, 3, 21, 18), 5)
    ours = Network(weights, np, convolve).step(state, 5, (3, 1))
    tensors = {name: torch.from_numpy(each) for name, each in weights.items()}
    theirs = Network(tensors, torch, in_torch).step(State(*map(torch.from_numpy, state)), 5, (3, 1))
    assert relative(ours.image, theirs.image.numpy()) < 1e-4


def test_tiles_leave_no_seams(monkeypatch):
    space = odl.uniform_discr([-1, -1], [1, 1], [160, 160], dtype="float32")
    truth = odl.phantom.shepp_logan(space, modified=True)
    noisy, denoise = (
        truth + odl.phantom.white_noise(space, 0, 0.1, 0),
        nid.NeuralDenoiser(space, 0.1),
    )
    whole = psnr(denoise(noisy), truth)
    monkeypatch.setattr(neural, "_TILE_CELLS", 64**2)
    assert psnr(denoise(noisy), truth) == pytest.approx(whole, abs=0.2)


def test_the_weights_file(tmp_path):
    write_weights(path := tmp_path / "own.npz", shipped_weights())
    assert path.stat().st_size < 3e6
    again = pickle.loads(pickle.dumps(nid.NeuralDenoiser(X, 0.08, path=path)))
    assert again(NOISY) == nid.NeuralDenoiser(X, 0.08)(NOISY)
    np.savez(path, format="odl_nid network", version=2)
    with pytest.raises(ValueError, match="version 2"):
        read_weights(path)


def test_the_denoiser_beats_tuned_tv_in_any_unit():
    clean = nid.NeuralDenoiser(X, 0.08)(NOISY)
    tv = [nid.TotalVariation(X).proximal(step)(NOISY) for step in np.geomspace(5e-4, 1e-2, 8)]
    assert psnr(clean, TRUTH) > max(psnr(each, TRUTH) for each in tv) + 0.5
    other = nid.NeuralDenoiser(X, 80.0)(-1000 * NOISY)
    assert relative(other, -1000 * clean) < 1e-3


def test_the_default_knows_its_error():
    result = nid.reconstruct(odl.IdentityOperator(X), NOISY)
    assert result.choices["method"] == "neural"
    assert 1 / 1.3 < result.error.norm() / (result.x - TRUTH).norm() < 1.3


@pytest.mark.parametrize("size, factor", [(9, 1), (32, 1e8), (32, 1e-8)])
def test_tiny_grids_and_odd_units(size, factor):
    space = odl.uniform_discr([-1, -1], [1, 1], [size] * 2, dtype="float32")
    A = nid.ray_transform(space, tomo.parallel_beam_geometry(space, 20))
    truth = space.element(np.pad(np.ones((size - 4, size - 4)), 2))
    g = A(truth) + odl.phantom.white_noise(A.range, 0, 0.01, 0)
    assert psnr(nid.reconstruct(A, factor * g).x, factor * truth) > 35


def test_exact_data_and_a_constant_image():
    A, _, truth = nid.phantoms.paper_problem(size=64)
    blur = nid.Blur(A.domain, np.ones((3, 3)) + np.eye(3), boundary="reflect")
    for operator in A, blur:
        assert psnr(nid.reconstruct(operator, operator(truth)).x, truth) > 40
    for operator in A, odl.IdentityOperator(A.domain):
        image = nid.reconstruct(operator, operator(3 * A.domain.one())).x
        assert image.data == pytest.approx(3, rel=0.01)


def test_a_mask_as_the_operator_is_no_speckle(rng):
    mask = X.element(rng.random(X.shape).round())
    given = nid.reconstruct(odl.MultiplyOperator(mask), mask * NOISY)
    weighted = nid.reconstruct(odl.IdentityOperator(X), mask * NOISY, weights=mask)
    assert given.noise == weighted.noise
    assert psnr(given.x, TRUTH) > psnr(weighted.x, TRUTH) - 1


@pytest.mark.slow
def test_the_command_writes_the_error_and_takes_evidence(tmp_path, rng, run):
    values, _ = projections(40, rows=6, columns=40)
    np.save(tmp_path / "scan.npy", values + rng.normal(0, 0.02, values.shape))
    out, error = tmp_path / "x.npy", tmp_path / "error.npy"
    words = "--angles", "0:180", "--error", error, "--evidence"
    run("reconstruct", tmp_path / "scan.npy", "-o", out, *words)
    assert np.load(error).shape == np.load(out).shape
    assert 0 < np.load(error).mean() < 0.2 * np.load(out).max()
