"""The backward pass of a learned series, against its forward kernels and finite differences."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from odl_nid.functionals.series import as_text, from_text, read_series, shipped_series, write_series
from odl_nid.solvers.training.numbers import Numbers
from odl_nid.solvers.training.passes import Pass
from odl_nid.solvers.unrolled import Spectrum, radii, run_series

SHAPES = {"slice": (1, 18, 15, 3), "volume": (5, 12, 10, 3)}
STEPS = np.linspace(0, 0.75, 50)
SPECTRUM = Spectrum(STEPS, np.ones(50), 10 / (STEPS + 0.05))


def setting(kind):
    rng, series = np.random.default_rng(0), shipped_series(kind)
    series = series._replace(
        spectrum=rng.normal(0, 0.3, 5),
        pulls=rng.normal(0, 0.05, (len(series.holds), 6)).astype("float32"),
        span=np.array([-2.0, 3.0]),
    )
    data = rng.normal(0, 0.5, SHAPES[kind]).astype("float32")
    data[:, 4:9, 3:] += 2
    return series, data, np.interp(radii(data.shape[1:3]), STEPS, SPECTRUM.trust)[..., None]


@pytest.mark.parametrize("kind", SHAPES)
def test_patches_get_what_whole_images_do(kind):
    series, data, trust = setting(kind)
    x = Pass(series, data, trust, scale=2.0).x
    for k in range(data.shape[-1]):
        whole = run_series(from_text(as_text(series)), 2 * data[..., k], 2.0, SPECTRUM)
        assert 2 * x[..., k] == pytest.approx(whole, abs=2e-3)


@pytest.mark.parametrize("kind", SHAPES)
def test_every_slope_matches_finite_differences(kind):
    series, data, trust = setting(kind)
    numbers, rng = Numbers(series), np.random.default_rng(1)
    for values in numbers.values.values():
        values += rng.normal(0, 0.01, values.shape)
    run = Pass(numbers.series(), data, trust)
    slopes = numbers.slopes(run.series, run.slopes(run.x - data))

    def loss(values, change):
        values += change
        x = Pass(numbers.series(), data, trust).x
        values -= change
        return np.sum((x - data).astype(float) ** 2) / 2

    for name, values in numbers.values.items():
        way = slopes[name] / (np.linalg.norm(slopes[name]) or 1) + rng.normal(
            0, 0.3 / values.size**0.5, values.shape
        )
        difference = (loss(values, 4e-3 * way) - loss(values, -4e-3 * way)) / 8e-3
        assert np.sum(slopes[name] * way) == pytest.approx(difference, rel=0.02, abs=5e-3), name


@pytest.mark.slow
def test_a_short_training_writes_a_series_that_denoises(tmp_path, monkeypatch, rng):
    examples = Path(__file__).parents[2] / "examples"
    monkeypatch.syspath_prepend(examples)
    series = runpy.run_path(str(examples / "train_schedule.py"))["train"]("picture", 5, [])
    write_series(tmp_path / "series.npz", series)
    noise = rng.standard_normal((1, 32, 32), "float32")
    assert run_series(read_series(tmp_path / "series.npz"), noise.copy(), 1.0, None).std() < 0.7
