"""What every noise model, operator and family must do."""

import pickle
import warnings

import numpy as np
import odl
import pytest
from helpers import adjoint_gap, ct_problem, name, parallel, random_element, relative, square
from hypothesis import given, strategies as st
from odl.applications import tomo
from scipy import sparse
from skimage import data as photos

import odl_nid as nid
from odl_nid.methods import METHODS
from odl_nid.phantoms import Ellipse, line_integrals, rasterize

NOISES = {
    nid.noise.Gaussian(): lambda rng, y: y + rng.normal(0, 0.03, y.shape),
    nid.noise.Gaussian(growth=5.0): lambda rng, y: y + rng.normal(0, 0.02 * (1 + 5 * y) ** 0.5),
    nid.noise.Poisson(floor=0.01): lambda rng, y: rng.poisson(300 * y) / 300,
    nid.noise.Multiplicative(floor=0.02): lambda rng, y: y * rng.gamma(200, 1 / 200, y.shape),
    nid.noise.HeavyTailed(scale=0.02): lambda rng, y: y + 0.02 * rng.standard_t(2, y.shape),
    nid.noise.Impulsive(scale=0.02): lambda rng, y: (
        y + rng.normal(0, 0.02, y.shape) + 2 * (rng.random(y.shape) < 0.04)
    ),
    nid.noise.Clipped(high=0.7, scale=0.02): lambda rng, y: np.minimum(
        y + rng.normal(0, 0.02, y.shape), 0.7
    ),
    nid.noise.Transmission(2000): lambda rng, y: rng.poisson(2000 * np.exp(-y)).astype(float),
}
A, G, TRUTH = ct_problem(32, 40, 40)
EXACT = A(TRUTH).data.astype(float).clip(0)


def test_the_contract_covers_every_noise_model():
    assert {name(each) for each in NOISES} == set(nid.noise.__all__)


@pytest.mark.parametrize("model", NOISES, ids=str)
@given(seed=st.integers(0, 2**31))
def test_a_linearisation_has_the_slope_of_the_loss(model, seed):
    rng = np.random.default_rng(seed)
    signal, weights = rng.uniform(0.2, 1, (2, 30))
    data, at, step = NOISES[model](rng, signal), signal + rng.normal(0, 0.01, 30), 1e-6
    working, trust = model.linearised(at, data, weights)
    slope = (model.loss(at + step, data, weights) - model.loss(at - step, data, weights)) / 2 / step
    assert trust.min() >= 0
    # A sample that is cast out gets no weight at all, while its loss keeps a faint slope.
    least = 1e-3 if isinstance(model, nid.noise.Impulsive) else 1e-5
    assert trust * (at - working) == pytest.approx(slope, rel=1e-3, abs=least * np.abs(slope).max())


@pytest.mark.parametrize("model", NOISES, ids=str)
def test_every_noise_model_reconstructs_and_pickles(model, rng):
    data = NOISES[model](rng, EXACT)
    assert relative(nid.reconstruct(A, data, method="tv", noise=model).x, TRUTH) < 0.15
    fit = pickle.loads(pickle.dumps(model.functional(A.range, data)))
    assert fit(A(TRUTH)) < fit(1.3 * A(TRUTH))


@pytest.mark.parametrize("kind", ["Poisson", "Impulsive"])
def test_the_noise_is_found_from_the_data(kind, rng):
    truth = 0.05 + np.repeat(np.repeat(TRUTH.data.astype(float), 2, 0), 2, 1)
    spoil = next(each for model, each in NOISES.items() if name(model) == kind)
    noisy, identity = spoil(rng, truth), odl.IdentityOperator(square(64))
    found, blind = (
        nid.reconstruct(identity, noisy, method="tv", noise=each) for each in ("auto", "gaussian")
    )
    assert found.noise != nid.noise.Gaussian() and any(n.topic == "noise" for n in found.notes)
    assert relative(found.x, truth) < relative(blind.x, truth)


@pytest.mark.parametrize("noise", [0.03, 0.1])
def test_lines_one_pixel_wide_are_no_outliers(noise, rng):
    truth = photos.shepp_logan_phantom()[::6, ::6]
    noisy = truth + rng.normal(0, noise, truth.shape)
    found = nid.reconstruct(odl.IdentityOperator(square(len(truth))), noisy, method="tv")
    assert found.noise == nid.noise.Gaussian()
    assert relative(found.x, truth) < 0.7 * relative(noisy, truth)


def fan(**options):
    angles, reach = odl.uniform_partition(0, 2 * np.pi, 40), 0.45 if options else 2.4
    return tomo.FanBeamGeometry(angles, odl.uniform_partition(-reach, reach, 48), 4, 2, **options)


OPERATORS = {
    "lengths": A,
    "fast": nid.ray_transform(A.domain, parallel(40, 40), model="fast"),
    "fan": nid.ray_transform(A.domain, fan()),
    "curved": nid.ray_transform(A.domain, fan(det_curvature_radius=6)),
    "blur": nid.Blur(A.domain, np.ones((3, 3))),
    "multiple": 5.0 * A,
    "weighted": A.range.element(np.linspace(0.5, 2, 40) * np.ones((40, 1))) @ A,
}


@pytest.mark.parametrize("key", OPERATORS)
def test_every_operator_has_its_adjoint_pickles_and_is_inverted(key, rng):
    operator = OPERATORS[key]
    assert adjoint_gap(operator, rng) < 1e-4
    clean = pickle.loads(pickle.dumps(operator))(TRUTH)
    data = clean + 0.005 * float(clean.data.max()) * random_element(operator.range, rng)
    assert relative(nid.reconstruct(operator, data, method="tv").x, TRUTH) < 0.1


def test_a_curved_detector_gives_the_chords_of_a_disc():
    geometry = fan(det_curvature_radius=6)
    disc = rasterize([Ellipse(1, (0, 0), (0.8, 0.8))], square(128))
    chords = 2 * np.sqrt(np.maximum(0.64 - (4 * np.sin(geometry.det_grid.points()[:, 0])) ** 2, 0))
    assert relative(nid.ray_transform(disc.space, geometry)(disc).data[7], chords) < 0.02


def test_a_complex_image_is_projected_part_by_part(rng):
    operator = nid.ray_transform(square(32, "complex64"), A.geometry)
    x = random_element(operator.domain, rng)
    assert relative(operator(x).data.imag, A(x.data.imag)) < 1e-5
    assert adjoint_gap(operator, rng) < 1e-4


def test_a_multiple_and_an_offset_change_nothing():
    plain = nid.reconstruct(A, G, method="tv").x
    moved = nid.reconstruct(5.0 * A + A.range.one(), 5 * G + 1, method="tv").x
    assert relative(moved, plain) < 0.01


def test_a_back_end_of_ones_own_is_used_as_it_is():
    class Thrice(nid.CpuProjector):
        def call_forward(self, x, out=None, **_):
            return 3 * super().call_forward(x)

        def call_backward(self, y, out=None, **_):
            return 3 * super().call_backward(y)

    operator = tomo.RayTransform(A.domain, A.geometry, impl=Thrice)
    assert relative(nid.reconstruct(operator, 3 * G.data, method="tv").x, TRUTH) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.linalg.aslinearoperator])
def test_matrices(form, rng):
    truth = np.kron(np.eye(2), np.ones((6, 6)))
    matrix = rng.normal(size=(110, 144))
    data = matrix @ truth.ravel() + rng.normal(0, 0.05, 110)
    assert (
        relative(nid.reconstruct(form(matrix), data, shape=(12, 12), method="tv").x, truth) < 0.05
    )


def test_a_nonlinear_operator(rng):
    class Counts(odl.Operator):
        def _call(self, x):
            return np.exp(-A(x).data)

        def derivative(self, x):
            return -self(x) @ A

    data = rng.poisson(1e4 * np.exp(-EXACT)) / 1e4
    assert relative(nid.reconstruct(Counts(A.domain, A.range), data, method="tv").x, TRUTH) < 0.1


def test_bounds_win_over_reused_choices():
    choices = nid.reconstruct(A, G, method="tv").choices
    assert choices["nonnegative"]
    assert nid.reconstruct(A, -G, choices=choices, bounds=(-2, 0)).x.data.min() < -0.8


@pytest.mark.slow
@pytest.mark.parametrize("method", [each for each in METHODS if each not in ("fbp", "adapted")])
@pytest.mark.parametrize("views", [12, 40])
def test_every_family_beats_fbp_and_repeats_from_its_choices(method, views):
    operator, data, truth = ct_problem(32, views, 26)
    result = nid.reconstruct(operator, data, method=method)
    assert result.choices["method"] == method
    assert relative(result.x, truth) < 0.7 * relative(nid.fbp(operator, data), truth)
    assert relative(nid.reconstruct(operator, data, choices=result.choices).x, result.x) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("family", ["anid", "guided", "texture"])
def test_the_default_beats_tv_where_another_family_would(family, rng):
    if family == "anid":  # Its edges follow the cells.
        *problem, truth = nid.phantoms.paper_problem(size=96)
    elif family == "guided":
        shapes = [Ellipse(1, (0, 0), (0.8, 0.6), 0.4), Ellipse(-0.5, (0.2, 0), (0.3, 0.2), 1)]
        exact = line_integrals(shapes, geometry := parallel(24, 80))
        problem = nid.ray_transform(square(64), geometry), exact + rng.normal(0, 0.01, exact.shape)
        truth = nid.phantoms.rasterize(shapes, square(64), 4)
    else:
        truth = picture = photos.camera()[60:156, 200:296] / 255
        problem = odl.IdentityOperator(square(96)), picture + rng.normal(0, 0.04, picture.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        default, named = (nid.reconstruct(*problem, method=each).x for each in ("auto", "tv"))
    assert nid.metrics.psnr(default, truth) > nid.metrics.psnr(named, truth)


def test_a_large_hole_is_filled_smoothly(rng):
    ramp, known = np.add.outer(*[np.linspace(0, 0.5, 48)] * 2), np.ones((48, 48), bool)
    known[14:34, 14:34] = False
    noisy = np.where(known, ramp + rng.normal(0, 0.01, ramp.shape), 9)
    assert np.abs(nid.denoise(noisy, mask=known, method="tv") - ramp)[~known].max() < 0.03
