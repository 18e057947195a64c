import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import odl
import pytest
from helpers import (
    BALLS,
    SHAPES,
    adjoint_gap,
    ct_problem,
    least_squares,
    parallel,
    random_element,
    relative,
    square,
)
from hypothesis import given, strategies as st
from odl import nonuniform_partition, uniform_partition
from odl.applications import tomo

import odl_nid as nid
from odl_nid.phantoms import Ellipse, line_integrals, rasterize

UNEVEN = nonuniform_partition([-0.4, 0.1, 0.15, 0.9, 2.0, 2.9, 4.4])
PLANE = odl.uniform_discr([-0.9, -0.8], [1.1, 0.75], [9, 14])
BOX = odl.uniform_discr([-0.9, -0.8, -1], [1.1, 0.75, 0.9], [7, 6, 11])
PANEL = uniform_partition([-1.7, -1.51], [2.03, 1.6], [9, 13])
GEOMETRIES = {
    "parallel": tomo.Parallel2dGeometry(UNEVEN, uniform_partition(-1.03, 1.4, 13)),
    "moved": tomo.Parallel2dGeometry(
        UNEVEN, uniform_partition(-1, 1.4, 13), det_axis_init=(1, 0.2), translation=(0.1, 0.2)
    ),
    "fan": tomo.FanBeamGeometry(UNEVEN, uniform_partition(-2, 2.5, 15), 3, 2),
    "stack": tomo.Parallel3dAxisGeometry(UNEVEN, PANEL),
    "tilted": tomo.Parallel3dAxisGeometry(UNEVEN, PANEL, axis=(0.3, 1, 0.5)),
    "cone": tomo.ConeBeamGeometry(UNEVEN, PANEL, 3, 1),
    "helix": tomo.ConeBeamGeometry(UNEVEN, PANEL, 3, 1, pitch=0.7),
}


def slow_matrix(space, geometry):
    """Clip every ray to every cell."""
    bins = geometry.det_partition.points()
    places = bins[:, 0] if space.ndim == 2 else tuple(bins.T)
    points = np.concatenate([geometry.det_point_position(a, places) for a in geometry.angles])[
        :, None
    ]
    ways = np.concatenate([geometry.det_to_src(a, places) for a in geometry.angles])[:, None]
    with np.errstate(divide="ignore"):
        ends = np.array(
            [(space.points() + side * space.cell_sides - points) / ways for side in (-0.5, 0.5)]
        )
    return np.maximum(ends.max(axis=0).min(axis=-1) - ends.min(axis=0).max(axis=-1), 0)


@pytest.mark.parametrize("dtype, tolerance", [("float32", 1e-5), ("float64", 1e-11)])
@pytest.mark.parametrize("kind", GEOMETRIES)
def test_weights_are_intersection_lengths_and_the_adjoint_is_exact(kind, dtype, tolerance, rng):
    geometry = GEOMETRIES[kind]
    space = (PLANE if geometry.ndim == 2 else BOX).astype(dtype)
    operator, x = nid.ray_transform(space, geometry), random_element(space, rng)
    assert (
        relative(operator(x).data.ravel(), slow_matrix(space, geometry) @ x.data.ravel())
        < tolerance
    )
    assert adjoint_gap(operator, rng) < tolerance
    assert relative(pickle.loads(pickle.dumps(operator.adjoint)).adjoint(x), operator(x)) == 0


@given(nx=st.integers(1, 75), ny=st.integers(1, 75), views=st.integers(2, 8))
def test_any_grid_with_symmetric_views(nx, ny, views):
    rng, space = np.random.default_rng(0), odl.uniform_discr([-1, -1], [1, 1], [nx, ny])
    geometry = tomo.Parallel2dGeometry(
        uniform_partition(0, 2 * np.pi, 4 * views), uniform_partition(-1.317, 1.317, 6)
    )
    operator, x = nid.ray_transform(space, geometry), random_element(space, rng)
    assert relative(operator(x).data.ravel(), slow_matrix(space, geometry) @ x.data.ravel()) < 1e-9
    assert adjoint_gap(operator, rng) < 1e-11


@pytest.mark.parametrize("kind", ["parallel", "fan", "stack", "cone", "helix"])
def test_exact_line_integrals_of_off_centre_shapes(kind):
    geometry = GEOMETRIES[kind]
    shapes, cells = (SHAPES, [200, 150]) if geometry.ndim == 2 else (BALLS, [60, 50, 90])
    space = odl.uniform_discr([-0.9] * geometry.ndim, [1.0] * geometry.ndim, cells)
    assert (
        relative(
            nid.ray_transform(space, geometry)(rasterize(shapes, space, 2)),
            line_integrals(shapes, geometry),
        )
        < 0.03
    )


@pytest.mark.parametrize("ndim, axis", [(2, None), (3, (0, 0, 1)), (3, (1, 0, 0))])
def test_rays_along_cell_edges_count_once(ndim, axis, rng):
    space = odl.uniform_discr([-2] * ndim, [2] * ndim, [4] * ndim)
    angles, edges = (
        nonuniform_partition(np.arange(4) * np.pi / 2),
        uniform_partition([-2.5] * (ndim - 1), [2.5] * (ndim - 1), [5] * (ndim - 1)),
    )
    geometry = (
        tomo.Parallel2dGeometry(angles, edges)
        if ndim == 2
        else tomo.Parallel3dAxisGeometry(angles, edges, axis=axis)
    )
    operator, x = nid.ray_transform(space, geometry), random_element(space, rng)
    assert operator(x).data.reshape(4, -1).sum(axis=1) == pytest.approx(x.data.sum())
    across = np.array([0.5, 1, 1, 1, 0.5])
    assert operator(space.one()).data[1] == pytest.approx(
        4 * (across if ndim == 2 else np.outer(across, across))
    )


def test_boundary_nodes_keep_the_adjoint_exact(rng):
    geometry = tomo.Parallel2dGeometry(
        uniform_partition(0, np.pi, 7, nodes_on_bdry=True), uniform_partition(-1, 1, 9)
    )
    assert (
        adjoint_gap(
            nid.ray_transform(
                odl.uniform_discr([-1, -1], [1, 1], [6, 7], nodes_on_bdry=True), geometry
            ),
            rng,
        )
        < 1e-11
    )


def test_several_rays_average_a_finer_detector(rng):
    x = random_element(PLANE, rng)
    fine = nid.ray_transform(PLANE, parallel(5, 21))(x).data.reshape(5, 7, 3).mean(axis=2)
    assert relative(nid.ray_transform(PLANE, parallel(5, 7), rays_per_bin=3)(x), fine) < 1e-9


def test_it_is_a_back_end_of_odl(rng):
    operator = tomo.RayTransform(PLANE, GEOMETRIES["fan"], impl=nid.CpuProjector)
    x, out = random_element(PLANE, rng), operator.range.element()
    operator(x, out=out)
    assert out == nid.ray_transform(PLANE, GEOMETRIES["fan"])(x)
    assert adjoint_gap(operator, rng) < 1e-11


@pytest.mark.parametrize("invert", [lambda operator, data: tomo.fbp_op(operator)(data), nid.fbp])
@pytest.mark.parametrize("kind", ["parallel", "fan", "stack", "cone"])
def test_filtered_back_projection_recovers_a_ball(kind, invert):
    ndim, turn = 2 + (kind in ("stack", "cone")), uniform_partition(0, 2 * np.pi, 90)
    detector = uniform_partition([-2] * (ndim - 1), [2] * (ndim - 1), [80] * (ndim - 1))
    geometry = type(GEOMETRIES[kind])(turn, detector, *([8, 4] if kind in ("fan", "cone") else []))
    space = odl.uniform_discr([-1] * ndim, [1] * ndim, [24] * ndim)
    operator = nid.ray_transform(space, geometry)
    image = invert(
        operator,
        operator.range.element(line_integrals([Ellipse(1, [0.1] * ndim, [0.6] * ndim)], geometry)),
    )
    assert image.data[(slice(10, 16),) * ndim].mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    "space, geometry, words",
    [
        (PLANE, tomo.FanBeamGeometry(UNEVEN, uniform_partition(-1, 1, 5), 0.3, 2), "source inside"),
        (
            BOX,
            tomo.Parallel3dEulerGeometry(uniform_partition([0, 0], [1, 1], [2, 2]), PANEL),
            "Euler",
        ),
    ],
)
def test_unsupported_geometries_are_refused(space, geometry, words):
    with pytest.raises(NotImplementedError, match=words):
        nid.ray_transform(space, geometry)


def test_degrees_given_as_radians_warn():
    with pytest.warns(UserWarning, match="degrees"):
        nid.ray_transform(
            square(8),
            tomo.Parallel2dGeometry(
                nonuniform_partition(np.arange(180)), uniform_partition(-1, 1, 8)
            ),
        )


def test_results_repeat_across_thread_counts_and_concurrent_callers():
    operator, data, truth = ct_problem(size=200)
    gradient = (
        least_squares(operator, data) + nid.TotalVariation(operator.domain, stencil="symmetric")
    ).gradient
    before, expected = nid.get_num_threads(), gradient(truth)
    try:
        for count in (1, 3):
            nid.set_num_threads(count)
            with ThreadPoolExecutor(4) as pool:
                assert all(each == expected for each in pool.map(gradient, [truth] * 12))
    finally:
        nid.set_num_threads(before)


def test_stacks_of_different_sizes_share_working_memory_safely(rng):
    jobs = []
    for size, slices, dtype in ((40, 24, "float32"), (64, 8, "float64"), (20, 16, "float32")):
        space = odl.uniform_discr([-1] * 3, [1] * 3, (size, size, slices), dtype=dtype)
        detector = uniform_partition([-1, -1], [1, 1], [size, slices])
        geometry = tomo.Parallel3dAxisGeometry(uniform_partition(0, np.pi, 30), detector)
        operator, x = nid.ray_transform(space, geometry), space.element(rng.random(space.shape))
        normal = operator.adjoint * operator
        jobs.append((normal, x, normal(x).copy()))
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda job: job[0](job[1]) == job[2], jobs * 8))


def test_a_used_objective_gives_the_same_value_in_a_spawned_worker():
    operator, data, truth = ct_problem(size=64)
    space = operator.domain
    objective = least_squares(operator, data) + nid.AdaptiveNID(
        nid.TotalVariation(space, 1e-3), nid.NID(space, nid.PeronaMalik(2), 1e-3)
    )
    nid.LBFGSSolver(objective).solve(max_iter=3)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply_async(objective, [truth]).get(120) == objective(truth)
