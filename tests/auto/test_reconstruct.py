import json

import numpy as np
import odl
import pytest
from helpers import BALLS, PENALTIES, SHAPES, ct_problem, least_squares, name, relative, square
from odl.applications import tomo
from scipy import signal

import odl_nid as nid
from odl_nid.metrics import mcc, psnr
from odl_nid.phantoms import Ellipse, add_noise, line_integrals, rasterize

OPERATOR, DATA, TRUTH = ct_problem(48, 40)
BINARY = [SHAPES[0], Ellipse(-0.5, *list(vars(SHAPES[1]).values())[1:]), SHAPES[2]]


def best_tv(operator, data, truth, weights):
    fit = least_squares(operator, data)
    return max(
        psnr(
            nid.LBFGSSolver(fit + nid.TotalVariation(truth.space, float(w), 1e-3), (0, None))
            .solve()
            .x,
            truth,
        )
        for w in weights
    )


def roughness(x):
    return nid.TotalVariation(x.space)(x)


@pytest.mark.slow
def test_the_automatic_result_beats_tuned_tv_and_can_be_carried_on():
    result = nid.reconstruct(OPERATOR, DATA)
    assert result.x in OPERATOR.domain
    assert psnr(result.x, TRUTH) > best_tv(OPERATOR, DATA, TRUTH, np.geomspace(5e-5, 2e-3, 9)) + 1
    assert json.loads(json.dumps(result.choices))["tv_weight"] > 0
    further = nid.LBFGSSolver(result.objective, result.bounds).solve(result.minimiser, 50)
    assert relative(result.to_output(further.x), result.x) < 0.01


@pytest.mark.slow
def test_cell_sharp_data_are_recognised():
    operator, data, truth = nid.phantoms.paper_problem(3, size=64, noise_db=42)
    result = nid.reconstruct(operator, data)
    assert psnr(result.x, truth) > psnr(nid.reconstruct(operator, data, method="tv").x, truth) + 3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fbp", "tv", "nid", "anid", "guided"])
def test_data_times_1000_give_the_result_times_1000(method):
    operator, data, _ = ct_problem(24, 16)
    assert (
        relative(
            nid.reconstruct(operator, 1000 * data, method=method).x,
            1000 * nid.reconstruct(operator, data, method=method).x,
        )
        < 0.01
    )


@pytest.mark.parametrize("method", ["tv", "guided"])
def test_float64_gives_the_same_image_and_keeps_its_spaces(method):
    single, double = (
        nid.reconstruct(*ct_problem(24, 16, dtype=dtype)[:2], method=method)
        for dtype in ("float32", "float64")
    )
    assert double.minimiser.dtype == double.objective.domain.dtype == "float64"
    assert double.objective(double.minimiser) == pytest.approx(double.history[-1].value, rel=1e-4)
    assert relative(double.x, single.x) < 0.02


def test_one_sinogram_in_any_array_type():
    counts = np.round(5000 * DATA.data.clip(0)).astype("uint16")
    images = [
        nid.reconstruct(OPERATOR, each, method="tv").x
        for each in (
            counts,
            counts.astype("float32"),
            counts.astype(float),
            counts.repeat(2, axis=1)[:, ::2],
        )
    ]
    assert all(image == images[0] for image in images)


@pytest.mark.slow
def test_masked_samples_have_no_effect(rng):
    operator, data, _ = ct_problem(24, 24)
    weights = (rng.random(data.shape) > 0.2) * 1.0
    results = [
        nid.reconstruct(operator, np.where(weights, data.data, fill), weights=weights)
        for fill in (0, 1e9, np.nan)
    ]
    assert all(each.x == results[0].x and each.choices == results[0].choices for each in results)


def test_weights_discount_noisy_views(rng):
    deviations = np.where(np.arange(40) % 2, 0.2, 0.005)[:, None]
    data = OPERATOR(TRUTH).data + deviations * rng.standard_normal(DATA.shape)
    plain, weighted = (
        psnr(nid.reconstruct(OPERATOR, data, method="tv", weights=w).x, TRUTH)
        for w in (None, deviations**-2)
    )
    assert weighted > plain + 3


def test_strength_smooths():
    assert np.all(
        np.diff(
            [
                roughness(nid.reconstruct(OPERATOR, DATA, method="tv", strength=s).x)
                for s in (0.2, 1, 5)
            ]
        )
        < 0
    )


@pytest.mark.parametrize("penalty", PENALTIES, ids=name)
def test_a_larger_weight_smooths_more(penalty, rng):
    space = odl.uniform_discr([0, 0], [20, 20], [20, 20])
    fit = least_squares(odl.IdentityOperator(space), 0.4 * rng.standard_normal(space.shape))
    assert np.all(
        np.diff(
            [
                roughness(nid.LBFGSSolver(fit + nid.NID(space, penalty, w)).solve().x)
                for w in (0.02, 0.2, 2)
            ]
        )
        < 0
    )


def test_bounds_support_and_negative_values():
    support = np.hypot(*TRUTH.space.meshgrid) < 0.8
    x = nid.reconstruct(OPERATOR, DATA, method="tv", bounds=(0, 0.7), support=support).x.data
    assert x.max() <= np.float32(0.7) and not x[~support].any()
    assert relative(nid.reconstruct(OPERATOR, -DATA, method="tv").x, -TRUTH) < 0.15


def test_levels_are_estimated_and_give_labels():
    result = nid.reconstruct(OPERATOR, DATA, materials=3, method="tv")
    assert result.choices["levels"] == pytest.approx([0, 0.5, 1], abs=0.04)
    assert np.mean(result.labels == np.rint(2 * TRUTH.data)) > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("arc", [np.pi, np.pi / 2])
def test_air_offset_and_beam_hardening_are_fitted_from_the_scan(arc):
    operator, data, truth = ct_problem(48, 24, noise_db=50, shapes=BINARY, arc=arc)
    hardened = (np.sqrt(1 + 4 * 0.8 * data.data) - 1) / (2 * 0.8) + 0.01
    result = nid.reconstruct(operator, hardened, materials=2, beam_hardening="auto", method="tv")
    air, linear, quadratic = result.choices["beam_hardening"]
    assert air == pytest.approx(0.01, abs=2e-3)
    assert quadratic / linear == pytest.approx(0.8, abs=0.35)
    assert mcc(result.labels, truth.data > 0.25) > 0.95


def test_beam_hardening_from_a_calibration_scan():
    mask = TRUTH.data > 0.25
    lengths = OPERATOR(mask.astype("float32")).data
    hardened = (np.sqrt(1 + 1.2 * lengths) - 1) / 0.6 + 0.02
    corrected = nid.BeamHardening.fit(OPERATOR, hardened, mask)(hardened)
    assert relative(corrected / corrected.sum(), lengths / lengths.sum()) < 1e-3


@pytest.mark.parametrize("shape", [(2000,), (100, 90), (8, 300), (30, 3, 40), (20, 21, 22)])
def test_noise_estimate(shape, rng):
    smooth = sum(
        np.sin(np.linspace(0, 5, n)).reshape([-1] + [1] * k) for k, n in enumerate(shape[::-1])
    )
    assert nid.estimate_noise(smooth + 0.05 * rng.standard_normal(shape)) == pytest.approx(
        0.05, rel=0.12
    )


@pytest.mark.parametrize("rule", ["held-out", "sure", "discrepancy"])
def test_rules_work_on_ones_own_functional(rule, rng):
    data = OPERATOR(TRUTH).data + 0.03 * rng.standard_normal(DATA.shape)
    own = odl.functionals.L2NormSquared(TRUTH.space**2) * nid.SmoothedGradient(TRUTH.space)
    weight = nid.choose_weight(OPERATOR, data, own, rule=rule, noise=0.03)
    images = [
        nid.LBFGSSolver(least_squares(OPERATOR, data.astype("float32")) + factor * weight * own)
        .solve()
        .x
        for factor in (1, 1 / 30, 30)
    ]
    assert psnr(images[0], TRUTH) > max(psnr(x, TRUTH) for x in images[1:])
    if rule == "discrepancy":
        assert np.std(OPERATOR(images[0]).data - data) == pytest.approx(0.03, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("size", [(4, 6), (5, 5)])
def test_a_crop_of_a_blurred_scene_neither_shifts_nor_rings(size, rng):
    scene = rasterize(SHAPES, square(72)).data + 0.2
    psf = np.tril(np.ones(size))
    full = signal.convolve(scene, psf / psf.sum())[size[0] // 2 :, size[1] // 2 :]
    crop = np.s_[14:54, 16:56]
    picture = full[crop] + 0.003 * rng.standard_normal((40, 40))
    x = nid.reconstruct(nid.Blur(square(40), psf), picture).x.data
    border = np.pad(np.zeros((32, 32), bool), 4, constant_values=True)
    assert psnr(x, scene[crop]) > psnr(picture, scene[crop]) + 5
    assert psnr(x[border], scene[crop][border]) > psnr(picture[border], scene[crop][border])


@pytest.mark.slow
@pytest.mark.parametrize("cone", [False, True])
def test_volumes(cone):
    space = odl.uniform_discr([-1] * 3, [1] * 3, [16, 16, 24], dtype="float32")
    turn, reach = odl.uniform_partition(0, (1 + cone) * np.pi, 16), 1 + 0.3 * cone
    detector = odl.uniform_partition([-reach] * 2, [reach] * 2, [20, 24])
    geometry = (
        tomo.ConeBeamGeometry(turn, detector, 10, 2)
        if cone
        else tomo.Parallel3dAxisGeometry(turn, detector)
    )
    operator, data = (
        nid.ray_transform(space, geometry),
        add_noise(line_integrals(BALLS, geometry), 28, 0),
    )
    truth = rasterize(BALLS, space, 4)
    assert (
        psnr(nid.reconstruct(operator, data, method="guided").x, truth)
        > psnr(nid.fbp(operator, data), truth) + 3
    )


def test_empty_data_give_an_empty_image():
    assert not nid.reconstruct(ct_problem(8, 8)[0], np.zeros((8, 10))).x.data.any()


@pytest.mark.parametrize(
    "options, words",
    [
        ({"data": np.zeros((3, 4))}, r"shape \(3, 4\), but \(40, 60\)"),
        ({"data": DATA.data * np.nan}, "NaN"),
        ({"weights": -np.ones(DATA.shape)}, "negative"),
        ({"strength": -1}, "strength must be positive"),
        ({"method": "magic"}, "method must be one of"),
        ({"levels": [0, 1], "materials": 2}, "not both"),
        ({"bounds": (1, 0)}, "lower bound"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        nid.reconstruct(OPERATOR, **{"data": DATA, **options})
