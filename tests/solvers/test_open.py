"""Step rules, callbacks and expressions of one's own, and PyTorch's spaces."""

import numpy as np
import odl
import pytest
from odl.applications import tomo

import odl_nid as nid

X = odl.uniform_discr([0, 0], [2, 1], [8, 6])
G, P, B = (odl.phantom.white_noise(X, seed=k) for k in range(3))
FIT = 0.5 * odl.functionals.L2NormSquared(X).translated(G)
SMOOTH = FIT + nid.TotalVariation(X, 0.05, 1.0)


class Halving(nid.StepRule):
    def step(self, ray):
        t = 1e3
        while t >= ray.shortest:
            if ray.value(t := min(t / 2, ray.longest)) < ray.value(0) + 0.3 * t * ray.slope(0):
                return t
        return None


@pytest.mark.parametrize("solver", [nid.Solver, nid.BBWolfeSolver, nid.LBFGSSolver])
def test_a_rule_of_ones_own(solver, tmp_path):
    expected = nid.LBFGSSolver(SMOOTH, (0, None)).solve().x
    for max_iter in (3, 500):
        own = solver(SMOOTH, (0, None), rule=Halving())
        result = own.solve(max_iter=max_iter, checkpoint=tmp_path / "state.npz")
    assert result.converged and (result.x - expected).norm() < 1e-5


def test_only_a_callback_that_needs_it_gets_the_step():
    seen, defaults = [], []
    result = nid.Solver(SMOOTH).solve(callback=lambda x, step: seen.append((SMOOTH(x), step.value)))
    nid.Solver(SMOOTH).solve(callback=lambda x, step=7: defaults.append(step))
    assert len(seen) == result.iterations and np.allclose(*zip(*seen)) and set(defaults) == {7}


def test_a_bregman_distance_of_a_stretched_and_shifted_term():
    term = (nid.TotalVariation(X, 0.05, 1.0) * 2.0).translated(P)
    result = nid.LBFGSSolver(FIT + term.bregman(B, P)).solve()
    plain = nid.LBFGSSolver(FIT + term - odl.functionals.QuadraticForm(vector=P)).solve()
    assert (result.x - plain.x).norm() < 1e-5
    assert result.history[-1].value == pytest.approx((FIT + term.bregman(B, P))(result.x))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scan", "blur", "identity", "channels"])
def test_pytorch_spaces_give_what_numpys_do(kind):
    torch, images = pytest.importorskip("torch"), []
    for impl in ("numpy", "pytorch"):
        grid = odl.uniform_discr([-1, -1], [1, 1], [20, 20], dtype="float32", impl=impl)
        space = grid**2 if kind == "channels" else grid
        if kind == "scan":
            A = nid.ray_transform(space, tomo.parallel_beam_geometry(space, num_angles=12))
        else:
            A = nid.Blur(space, np.ones((3, 3))) if kind == "blur" else odl.IdentityOperator(space)
        square = np.pad(np.ones((8, 8), "float32"), 6)
        truth = space.element([square, square] if kind == "channels" else square)
        noise = np.random.default_rng(0).normal(
            0,
            0.02,
            (2,) * (kind == "channels") + (A.range[0] if kind == "channels" else A.range).shape,
        )
        g = A(truth) + A.range.element(noise.astype("float32"))
        tv = nid.TotalVariation(space, 1e-3)
        fit = 0.5 * odl.functionals.L2NormSquared(A.range).translated(g) * A
        found = [
            tv.gradient(truth),
            tv.proximal(0.1)(truth),
            nid.LBFGSSolver(fit + tv, (0, None)).solve(max_iter=5).x,
            nid.reconstruct(A, g, method="tv").x,
            nid.reconstruct(A, g, method=tv).x,
            nid.tune(A, g, lambda w, tv=tv: w * tv, {"w": 1.0}, max_solves=5).x,
        ]
        assert all(each in space for each in found)
        images.append([nid.metrics.psnr(each, 2 * truth) for each in found])
    assert images[1] == pytest.approx(images[0], abs=0.01)
    with pytest.raises(TypeError, match="CPU"):
        nid.metrics.psnr(torch.zeros(3, device="meta"), np.zeros(3))
