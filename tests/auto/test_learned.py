"""The learned series, and banks with groups and scales."""

import pickle

import numpy as np
import odl
import pytest
from helpers import BALLS, projections, random_element, relative, write_exchange
from hypothesis import given, strategies as st
from odl.applications import tomo
from scipy import ndimage
from skimage import data as photos

import odl_nid as nid
from odl_nid.auto import default
from odl_nid.functionals._kernels.series_step import add_gradient
from odl_nid.functionals.series import read_series, shipped_series, write_series
from odl_nid.model.noise.grain import find_grain
from odl_nid.phantoms import Ellipse, line_integrals, rasterize


def grid(shape, dtype="float64"):
    return odl.uniform_discr([0] * len(shape), shape, shape, dtype=dtype)


def test_groups_and_scales_follow_their_formula(rng):
    space, filters = grid((12, 8)), rng.normal(size=(4, 3, 3))
    bank = nid.FilterBank(space, filters, nid.PeronaMalik(1.0), [1.0, 0.5], group=2, scale=[1, 2])
    x = random_element(space, rng)
    images = x.data, x.data.reshape(6, 2, 4, 2).mean(axis=(1, 3))
    squares = [
        sum(ndimage.correlate(image, taps, mode="reflect") ** 2 for taps in pair)
        for image, pair in zip(images, filters.reshape(2, 2, 3, 3))
    ]
    assert bank(x) == pytest.approx(np.log1p(squares[0]).sum() + 2 * np.log1p(squares[1]).sum())
    assert pickle.loads(pickle.dumps(bank))(x) == bank(x)


def test_groups_and_scales_have_their_derivatives_on_ragged_grids(rng):
    space = grid((7, 9, 5))
    bank = nid.FilterBank(
        space, rng.normal(size=(4, 3, 3, 3)), nid.PeronaMalik(4.0), group=2, scale=[1, 3]
    )
    nid.check_gradient(bank)
    x, way = random_element(space, rng), random_element(space, rng)
    change = (bank.gradient(x + 1e-5 * way) - bank.gradient(x - 1e-5 * way)) / 2e-5
    assert relative(bank.gradient.derivative(x)(way), change) < 1e-4


@pytest.mark.parametrize("kind", ["picture", "slice", "volume"])
@given(st.tuples(st.integers(4, 36), st.integers(4, 160), st.integers(1, 12)), st.integers(0, 4))
def test_the_fast_step_is_the_public_banks_gradient(kind, shape, step):
    series = shipped_series(kind)
    x = random_element(grid(shape), np.random.default_rng(0))
    expected = nid.LearnedSchedule(x.space, 1.0, kind).at(step).gradient(x).data
    slices = np.ascontiguousarray(np.moveaxis(x.data, -1, 0), np.float32)
    add_gradient(slices, series.banks(step), series.offsets[step], found := np.zeros_like(slices))
    assert relative(np.moveaxis(found, 0, -1), expected) < 1e-4


def test_a_series_is_stored_with_its_version(tmp_path):
    write_series(path := tmp_path / "own.npz", series := shipped_series("slice"))
    np.testing.assert_equal(tuple(read_series(path)), tuple(series))
    np.savez(path, version=4)
    with pytest.raises(ValueError, match="version 4"):
        nid.LearnedSchedule(grid((8, 8)), 1.0, path=path)


def test_the_series_denoises_a_photograph_better_than_tv(rng):
    truth = photos.camera()[100:227, 200:331] / 255
    noisy = truth + rng.normal(0, 0.1, truth.shape)
    learned, tv = (relative(nid.denoise(noisy, method=each), truth) for each in ("learned", "tv"))
    assert learned < 0.95 * tv


@pytest.mark.slow
def test_auto_takes_the_series_for_a_huge_noisy_volume_and_its_slabs_agree(tmp_path, monkeypatch):
    monkeypatch.setattr(default, "LARGE_VOLUME", 50_000)
    path = write_exchange(tmp_path / "s.h5", *projections(50, rows=48, columns=48, noise=0.08))
    records = [
        nid.reconstruct_volume(nid.load_scan(path), tmp_path / f"{k}.npy", **options)
        for k, options in enumerate([{}, {"memory": "9M"}, {"method": "fbp"}])
    ]
    assert [each["choices"]["method"] for each in records] == ["learned", "learned", "fbp"]
    assert records[0]["slabs"] == 1 < records[1]["slabs"]
    truth = nid.to_image(rasterize(BALLS, odl.uniform_discr([-1] * 3, [1] * 3, [48] * 3))) / 24
    whole, cut, fbp = (relative(np.load(each["output"]), truth) for each in records)
    assert cut == pytest.approx(whole, rel=0.1) and whole < 0.4 * fbp


def test_the_command_shows_the_few_passes_of_the_series(tmp_path, run):
    path = write_exchange(tmp_path / "s.h5", *projections(40, rows=6, columns=32, noise=0.05))
    said = run("reconstruct", path, "-o", tmp_path / "v.npy", "--method=learned", "--effects=none")
    assert "method=learned" in said and "passes=2" in said


def test_an_offset_moves_the_blocks(rng):
    filters, values = rng.normal(size=(2, 3, 3)), rng.random((9, 9))
    banks = [
        nid.FilterBank(grid(shape), filters, nid.Huber(1.0), scale=2, offset=offset)
        for shape, offset in (((9, 9), 1), ((10, 10), 0))
    ]
    assert banks[0](values) == pytest.approx(banks[1](np.pad(values, (1, 0), "edge")))
    nid.check_gradient(banks[0])


def test_each_step_of_the_series_has_its_gradient():
    nid.check_gradient(nid.LearnedSchedule(grid((12, 10)), 0.5).at(3))


def test_fine_texture_under_white_noise_is_not_taken_for_grain(rng):
    truth = photos.grass()[:300, :300] / 255
    assert find_grain((truth + rng.normal(0, 0.1, truth.shape))[None]) is None


def test_the_ends_of_a_long_object_do_not_darken_in_a_cone():
    space = odl.uniform_discr([-1] * 3, [1] * 3, [32] * 3, dtype="float32")
    turn, panel = (
        odl.uniform_partition(0, 2 * np.pi, 60),
        odl.uniform_partition([-1] * 2, [1] * 2, [32] * 2),
    )
    geometry = tomo.ConeBeamGeometry(turn, panel, 4, 0)
    data = line_integrals([Ellipse(1.0, (0, 0, 0), (0.8, 0.8, 100))], geometry)
    image = nid.fbp(nid.ray_transform(space, geometry), data).data
    assert np.abs(image[8:24, 10:22, [0, -1]] - 1).max() < 0.05
