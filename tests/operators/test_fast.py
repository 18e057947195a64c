"""The fast models and the filtered back projection, against exact line integrals."""

import numpy as np
import odl
import pytest
from helpers import BALLS, SHAPES, adjoint_gap, relative, square
from hypothesis import given, strategies as st
from odl.applications import tomo
from scipy import fft, ndimage

import odl_nid as nid
from odl_nid._base.fft import filter_eight
from odl_nid._base.gaussian import gaussian
from odl_nid._base.transpose import transposed
from odl_nid.phantoms import line_integrals, rasterize
from odl_nid.solvers.unrolled import radii

CONES = {
    "circle": {},
    "helix": {"pitch": 0.8, "offset_along_axis": -0.4},
    "rolled": {"det_axes_init": [(1, 0, 0.1), (-0.1, 0, 1)]},
    "pitched": {"det_axes_init": [(1, 0.15, 0), (-0.015, 0.1, 1)]},
    "mirrored": {"det_axes_init": [(-1, 0, 0), (0, 0, -1)]},
}


def cube(*shape, dtype="float32"):
    return odl.uniform_discr([-1] * 3, [1] * 3, shape, dtype=dtype)


def cone(views, bins, arc=360, shift=0.0, **options):
    detector = odl.uniform_partition([-1.7 + shift, -1.7], [1.7 + shift, 1.7], bins)
    return tomo.ConeBeamGeometry(
        odl.uniform_partition(0, np.deg2rad(arc), views), detector, 6, 3, **options
    )


@given(
    st.lists(st.integers(2, 21), min_size=5, max_size=5),
    st.floats(-0.9, 0.9),
    st.integers(1, 2),
    st.sampled_from(["plane", "stack", *CONES]),
)
def test_adjoints_are_exact(sizes, shift, rays, kind):
    rng, space = np.random.default_rng(sum(sizes)), cube(*sizes[:3], dtype="float64")
    angles = odl.nonuniform_partition(np.sort(rng.uniform(0, 6, 5)))
    detector = odl.uniform_partition([-1 + shift, -1], [1 + shift, 1], sizes[3:])
    if kind == "plane":
        space = odl.uniform_discr([-1, -0.5], [1, 1], sizes[:2])
        geometry = tomo.Parallel2dGeometry(angles, detector.byaxis[0])
    elif kind == "stack":
        geometry = tomo.Parallel3dAxisGeometry(angles, detector)
    else:
        geometry = tomo.ConeBeamGeometry(angles, detector, 4, 1, **CONES[kind])
    assert (
        adjoint_gap(nid.ray_transform(space, geometry, rays_per_bin=rays, model="fast"), rng)
        < 1e-12
    )


@pytest.mark.parametrize("kind", CONES)
def test_the_fast_cone_matches_exact_line_integrals(kind):
    space, geometry = cube(60, 52, 48), cone(9, [41, 37], 220, 0.2, **CONES[kind])
    found = nid.ray_transform(space, geometry, model="fast")(rasterize(BALLS, space, 3))
    assert relative(found, line_integrals(BALLS, geometry)) < 0.03


def test_the_fourier_model_is_as_accurate_as_lengths(rng):
    angles = odl.nonuniform_partition(np.sort(rng.uniform(0, 7, 30)))
    geometry = tomo.Parallel2dGeometry(angles, odl.uniform_partition(-0.7, 1.2, 100))
    image, exact = rasterize(SHAPES, square(96)), line_integrals(SHAPES, geometry)
    fast, lengths = (
        relative(nid.ray_transform(image.space, geometry, model=model)(image), exact)
        for model in ("fast", "lengths")
    )
    assert fast < 1.5 * lengths


@pytest.mark.parametrize("beam", ["parallel", "fan", "mirrored fan", "cone"])
@pytest.mark.parametrize("arc, shift", [(360, 0), (220, 0), (290, 0.1), (360, 1.3), (360, -1.3)])
def test_short_scans_and_offset_axes_are_weighed_rightly(beam, arc, shift):
    angles = odl.uniform_partition(1, 1 + np.deg2rad(arc), 150)
    bins, space, shapes = odl.uniform_partition(-1.7 + shift, 1.7 + shift, 80), square(48), SHAPES
    if beam == "cone":
        space, shapes, geometry = cube(32, 32, 32), BALLS, cone(100, [48, 48], arc, shift)
    elif beam == "parallel":
        geometry = tomo.Parallel2dGeometry(angles, bins)
    else:
        geometry = tomo.FanBeamGeometry(
            angles, bins, 3, 1.5, det_axis_init=(1 if beam == "fan" else -1, 0)
        )
    image, truth = (
        nid.fbp(nid.ray_transform(space, geometry), line_integrals(shapes, geometry)),
        rasterize(shapes, space, 3),
    )
    inside = np.broadcast_to(np.hypot(*space.meshgrid[:2]) < 0.9, space.shape)
    smooth = [ndimage.gaussian_filter(each.data, 1.5)[inside] for each in (image, truth)]
    assert relative(*smooth) < (0.06 if beam == "cone" else 0.025)


@given(st.lists(st.integers(1, 30), min_size=2, max_size=3), st.floats(0.3, 4))
def test_smoothing_and_transposing_match_scipy_and_numpy(shape, sigma):
    values = np.random.default_rng(0).random(shape)
    assert np.array_equal(transposed(values), values.swapaxes(-1, -2))
    assert np.allclose(
        gaussian(values, np.full(len(shape), sigma)), ndimage.gaussian_filter(values, sigma)
    )


@given(st.integers(8, 70), st.integers(8, 70))
def test_eight_planes_are_filtered_as_numpy_does_it(rows, columns):
    shape = fft.next_fast_len(rows, real=True), fft.next_fast_len(columns, real=True)
    planes = np.random.default_rng(0).standard_normal((8, *shape), "float32")
    gains = np.exp(-3 * radii(shape)).astype("float32")
    wanted = np.fft.irfft2(np.fft.rfft2(planes) * gains, shape)
    filter_eight(planes, gains)
    assert relative(planes, wanted) < 1e-6


@pytest.mark.parametrize("shape, bins", [((70, 53, 11), 90), ((64, 64, 8), 37)])
def test_eight_slices_are_back_projected_as_each_is_alone(shape, bins, rng):
    space = odl.uniform_discr([-1, -1, 0], [1, 1, 1], shape, dtype="float32")
    angles = odl.nonuniform_partition(np.sort(rng.uniform(0, 2 * np.pi, 61)))
    detector = odl.uniform_partition([-1.1, 0], [1.0, 1], (bins, shape[2]))
    geometry = tomo.Parallel3dAxisGeometry(angles, detector)
    data = rng.random((61, bins, shape[2]))
    single, double = (
        nid.fbp(nid.ray_transform(each, geometry, model="fast"), data).data
        for each in (space, space.astype("float64"))
    )
    assert relative(single, double) < 1e-5
