import h5py
import numpy as np
import odl
import pytest
from helpers import projections, relative, write_exchange
from hypothesis import given, strategies as st
from odl.applications import tomo

import odl_nid as nid
from odl_nid._base.medians import column_medians
from odl_nid.phantoms import Ellipse, line_integrals


@pytest.fixture
def load(tmp_path):
    def load(values, angles, **options):
        np.save(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.npy", values)
        return nid.load_scan(path, angles=angles, **options)

    return load


def tv_image(scan):
    return scan.image(
        nid.reconstruct(
            scan.operator, scan.data, weights=scan.weights, support=scan.support, method="tv"
        ).x
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "views, arc, center", [(120, 180, 44.2), (200, 360, 52.7), (200, 360, 16.0), (20, 180, 50.4)]
)
def test_the_axis_is_found_in_transmission_and_attenuation(views, arc, center, load):
    attenuation, degrees = projections(views, columns=96, center=center, arc=arc)
    first, second = load(attenuation, degrees), load(np.exp(-attenuation), degrees)
    assert first.center == second.center == pytest.approx(center, abs=0.6)
    assert relative(first.sinogram, second.sinogram) < 1e-5
    assert not first._sizes.cut


def test_dead_samples_are_counted_and_harmless(tmp_path):
    path = write_exchange(tmp_path / "scan.h5", *projections())
    clean = tv_image(nid.load_scan(path))
    with h5py.File(path, "r+") as file:
        file["exchange/data"][3, 0, 10:14] = [0, 50, np.nan, np.inf]
        file["exchange/data_white"][:, 0, 30] = 100
    scan = nid.load_scan(path)
    assert scan.left_out == 4 + 30
    assert relative(tv_image(scan), clean) < 0.05


def test_counts_without_flats_are_normalised_by_the_air_of_each_view(load):
    attenuation, degrees = projections()
    scan = load(np.linspace(3000, 4000, 30)[:, None, None] * np.exp(-attenuation), degrees)
    assert relative(scan.sinogram, attenuation[:, 0]) < 0.01
    assert scan.weights.min() < 0.6 * scan.weights.max()


def test_stripes_are_removed_on_request(load):
    clean, degrees = projections(90, columns=160)
    striped = clean.copy()
    striped[..., [60, 95]] += 0.15
    errors = [
        np.abs(
            (
                load(striped, degrees, remove_stripes=choice, repair=False).sinogram - clean[:, 0]
            ).mean(axis=0)
        )[[60, 95]].max()
        for choice in (False, True)
    ]
    assert errors[1] < errors[0] / 5


@pytest.mark.parametrize("method", ["fbp", "tv"])
def test_an_object_wider_than_the_detector_leaves_no_rim(method, load):
    scan = load(
        *projections(
            60, shapes=[Ellipse(0.3, (0, 0), (1.5, 1.3)), Ellipse(0.2, (0.2, 0), (0.2, 0.3))]
        ),
        center=19.5,
    )
    image = scan.image(nid.reconstruct(scan.operator, scan.data, method=method).x)
    radius = np.hypot(*np.meshgrid(*[np.linspace(-1, 1, 40)] * 2))
    assert (
        image[(radius > 0.9) & (radius < 0.98)].mean()
        < 1.25 * image[(radius > 0.55) & (radius < 0.7)].mean()
    )


@pytest.mark.parametrize(
    "columns, unit, options", [(40, 1, {}), (80, 1, {"size": 30}), (80, 0.1, {"bin": 2})]
)
def test_attenuation_is_physical_at_any_resolution_and_unit(columns, unit, options, load):
    scan = load(
        *projections(columns=columns, shapes=[Ellipse(0.5, (0, 0), (0.7, 0.7))]),
        pixel_size=unit * 2 / columns,
        **options,
    )
    assert tv_image(scan)[12:18, 12:18].mean() * unit == pytest.approx(0.5, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 24])
def test_a_magnification_of_seven_gives_the_true_size(rows, load):
    turn, ndim = odl.uniform_partition(0, 2 * np.pi, 40), 2 + (rows > 1)
    detector = odl.uniform_partition(
        [-7, -4.2][: ndim - 1], [7, 4.2][: ndim - 1], [40, rows][: ndim - 1]
    )
    geometry = (tomo.ConeBeamGeometry if rows > 1 else tomo.FanBeamGeometry)(turn, detector, 10, 60)
    data = line_integrals([Ellipse(1, [0.1] * ndim, [0.4] * ndim)], geometry)
    scan = load(
        data.swapaxes(1, -1),
        geometry.angles,
        pixel_size=0.35,
        source_distance=10,
        detector_distance=60,
    )
    assert scan.space.cell_sides == pytest.approx(0.05)
    assert np.sum(tv_image(scan) > 0.5) * 0.05**ndim == pytest.approx(
        np.pi * 0.4**2 if ndim == 2 else 4 / 3 * np.pi * 0.4**3, rel=0.06
    )


@given(st.integers(1, 40), st.integers(1, 20))
def test_column_medians_are_numpys(rows, columns):
    values = np.random.default_rng(rows).normal(size=(rows, columns)).astype("float32")
    assert np.array_equal(column_medians(values), np.median(values, axis=0))
