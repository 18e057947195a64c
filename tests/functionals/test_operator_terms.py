"""NID with any operator, weighted axes and four of them, and penalties from a value or a spline."""

import pickle

import numpy as np
import odl
import pytest
from hypothesis import given, settings, strategies as st

import odl_nid as nid

GRID = odl.uniform_discr([0, 0], [2, 1], [6, 5])
GRADIENT = nid.SmoothedGradient(GRID)
PAIRS = odl.ProductSpace(GRID, GRADIENT.range)
U, V = odl.ComponentProjection(PAIRS, 0), odl.ComponentProjection(PAIRS, 1)
FILM = odl.uniform_discr([0] * 4, [1, 2, 3, 1], [3, 4, 2, 3])
MATRIX = np.random.default_rng(0).normal(size=(7, 30))
FLAT = odl.MatrixOperator(MATRIX) * odl.FlatteningOperator(GRID)
SOFT = nid.Huber(3.0)
TERMS = {
    "field": nid.NID(PAIRS, SOFT, operator=GRADIENT * U - V),
    "bends": nid.NID(PAIRS, SOFT, operator=nid.SymmetrisedGradient(GRADIENT.range) * V),
    "matrix": nid.NID(GRID, [SOFT, nid.AcarVogel(1.0)], [1, 2], operator=FLAT),
    "unlike parts": nid.NID(GRID, SOFT, operator=odl.BroadcastOperator(GRADIENT, FLAT)),
    "weighted axes": nid.NID(GRID, SOFT, axis_weights=(0.0, 2.0)),
    "four axes": nid.NID(FILM, SOFT, axis_weights=(3, 1, 1, 0.5), stencil="symmetric"),
}


def noise(space, seed=0):
    return odl.phantom.white_noise(space, seed=seed)


@pytest.mark.parametrize("name", TERMS)
def test_gradient_hessian_and_proximal(name):
    term = pickle.loads(pickle.dumps(TERMS[name])) if "axes" in name else TERMS[name]
    x, way = noise(term.domain), noise(term.domain, 1)
    nid.check_gradient(term, x)
    change = (term.gradient(x + 1e-6 * way) - term.gradient(x - 1e-6 * way)) / 2e-6
    assert (term.gradient.derivative(x)(way) - change).norm() < 1e-4 * change.norm()
    point = term.proximal(0.01)(x)
    assert (point - x + 0.01 * term.gradient(point)).norm() < 1e-6 * x.norm()


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_the_gradient_as_an_operator_changes_nothing(dtype):
    space = GRID.astype(dtype)
    x, penalty = noise(space), nid.PeronaMalik(2.0)
    plain, general = (
        nid.NID(space, penalty),
        nid.NID(space, penalty, operator=odl.Gradient(space, pad_mode="order0")),
    )
    assert general(x) == pytest.approx(plain(x))
    assert (general.gradient(x) - plain.gradient(x)).norm() < 1e-10


def test_values_by_hand():
    x = noise(GRID)
    assert TERMS["matrix"](x) == pytest.approx(
        sum(
            w * p.value((MATRIX @ x.data.ravel()) ** 2).sum() / 2
            for w, p in ((1, SOFT), (2, nid.AcarVogel(1.0)))
        )
    )
    film, weights = noise(FILM).data, (3, 1, 0, 0.5)
    s2 = sum(
        (w * np.diff(film, axis=k, append=film.take([-1], k)) / FILM.cell_sides[k]) ** 2
        for k, w in enumerate(weights)
    )
    expected = SOFT.value(s2).sum() * FILM.cell_volume / 2
    assert nid.NID(FILM, SOFT, axis_weights=weights)(film) == pytest.approx(expected)


def test_a_term_with_an_operator_is_not_merged_into_the_gradients():
    g = noise(GRID)
    blend = nid.AdaptiveNID(nid.TotalVariation(GRID, 0.1, 1.0), TERMS["matrix"], omega=0.5)
    objective = odl.functionals.L2NormSquared(GRID).translated(g) + blend + TERMS["weighted axes"]
    x = nid.LBFGSSolver(objective).solve(max_iter=3000, tol=1e-9).x
    assert objective.gradient(x).norm() < 1e-5 * g.norm()


def test_the_symmetrised_gradient():
    bends, (x, y) = nid.SymmetrisedGradient(GRADIENT.range), GRID.meshgrid
    nid.check_adjoint(bends)
    assert bends(GRADIENT(1 + 2 * x - 3 * y)).norm() < 1e-12
    inner = [part.data[1, 1] for part in bends(GRADIENT(x**2 + 5 * x * y - 2 * y**2))]
    assert inner == pytest.approx([2, -4, 5 * 2**0.5])


def test_bad_operators_are_refused():
    with pytest.raises(ValueError, match="acts on"):
        nid.NID(FILM, SOFT, operator=GRADIENT)
    with pytest.raises(TypeError, match="linear"):
        nid.NID(GRID, SOFT, operator=odl.PowerOperator(GRID, 2))
    with pytest.raises(ValueError, match="2 axes"):
        nid.NID(GRID, SOFT, axis_weights=(1, 1, 1))


@pytest.mark.parametrize("threshold", [1e-5, 1.0, 1e4])
@pytest.mark.parametrize("kind", [nid.PeronaMalik, nid.GemanMcClure, nid.Huber])
def test_a_penalty_needs_only_its_value(kind, threshold):
    exact, s = kind(threshold), np.append(0, threshold * np.geomspace(1e-9, 1e3, 50))
    derived = nid.Penalty.from_value(lambda s2: exact.value(s2) + threshold**2)
    assert derived.diffusivity(s**2) == pytest.approx(exact.diffusivity(s**2), abs=1e-6)
    nid.check_penalty(derived, s[s > 1e-3 * threshold])


def test_a_value_with_a_corner_is_refused():
    with pytest.raises(ValueError, match="round it off"):
        nid.Penalty.from_value(np.sqrt).diffusivity(np.ones(1))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.01, 5), min_size=1, max_size=6))
def test_a_spline_meets_its_points(fluxes):
    knots = 0.3 * 2.0 ** np.arange(len(fluxes))
    penalty = nid.SplinePenalty(knots, fluxes)
    assert penalty.flux([*knots, 1e3]) == pytest.approx([*fluxes, fluxes[-1]])
    nid.check_penalty(penalty)
