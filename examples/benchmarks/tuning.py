"""`nid.tune` from the data alone, beside the same search against the truth, and `nid.learn`."""

import argparse
import time
from itertools import product

import numpy as np
import odl
from cases import psnr, random_shapes
from odl.applications import tomo
from scipy import ndimage

import odl_nid as nid
from odl_nid.phantoms import rasterize

SIZE = 48
SQUARE = odl.uniform_discr([-1, -1], [1, 1], [SIZE, SIZE], dtype="float32")
EPSILON = 0.01


def scene(rng):
    return rasterize(random_shapes(rng, True), SQUARE, 4).data


def scanner(views, first=0.0, space=SQUARE):
    turn = odl.uniform_partition(first, first + np.pi, views)
    bins = odl.uniform_partition(-1.2, 1.2, round(1.2 * space.shape[0]))
    return nid.ray_transform(space, tomo.Parallel2dGeometry(turn, bins))


def instrument(rng):
    """Return a scan, a blur or neither."""
    kind = rng.integers(3)
    if kind == 0:
        return scanner(int(rng.integers(12, 50)))
    psf = ndimage.gaussian_filter(np.pad(np.ones((1, 1)), 3), rng.uniform(0.8, 1.4))
    return nid.Blur(SQUARE, psf, boundary="reflect") if kind == 1 else odl.IdentityOperator(SQUARE)


def tgv(rng):
    """Each problem gives the operator, the truth, the builder and a start without its weight."""
    gradient = nid.SmoothedGradient(SQUARE)
    space = odl.ProductSpace(SQUARE, gradient.range)
    u, v = odl.ComponentProjection(space, 0), odl.ComponentProjection(space, 1)
    first, second = gradient * u - v, nid.SymmetrisedGradient(gradient.range) * v

    def build(weight, ratio):
        slopes = nid.TotalVariation(space, weight, EPSILON, operator=first)
        return slopes + nid.TotalVariation(space, weight * ratio, 100 * EPSILON, operator=second)

    waves = ndimage.gaussian_filter(rng.standard_normal(SQUARE.shape), 6)
    truth = scene(rng) + 0.1 * (waves - waves.min()) / waves.std()
    return instrument(rng) * u, truth, build, {"ratio": 0.08}


class Frames(odl.Operator):
    """One scan for each frame of a film, whose first axis is time."""

    def __init__(self, film, scans, back=False):
        samples = odl.rn((len(scans), *scans[0].range.shape), "float32", weighting=1.0)
        super().__init__(*((samples, film) if back else (film, samples)), linear=True)
        self.film, self.scans, self.back = film, scans, back

    def _call(self, x):
        if not self.back:
            return np.stack([scan(frame).data for scan, frame in zip(self.scans, x.data)])
        first = self.scans[0]
        gain = first.domain.cell_volume / first.range.weighting.const / self.film.cell_volume
        frames = [scan.adjoint(views).data for scan, views in zip(self.scans, x.data)]
        return (gain * np.stack(frames)).astype("float32")

    @property
    def adjoint(self):
        return Frames(self.film, self.scans, not self.back)


def dynamic(rng):
    """The unit of time is drawn too."""
    frames, duration, views = 6, 10 ** rng.uniform(-1, 0.5), int(rng.integers(4, 10))
    film = odl.uniform_discr([0, -1, -1], [duration, 1, 1], [frames, 32, 32], dtype="float32")
    plane = odl.uniform_discr([-1, -1], [1, 1], [32, 32], dtype="float32")
    shapes, drift = random_shapes(rng, False), rng.uniform(-0.7, 0.7, 2)
    still, moving = (rasterize(each, plane, 4).data for each in (shapes[:-4], shapes[-4:]))
    truth = np.stack([still + ndimage.shift(moving, k * drift, order=1) for k in range(frames)])
    scans = [scanner(views, k * np.pi / views / frames, plane) for k in range(frames)]

    def build(weight, pace):
        return nid.TotalVariation(film, weight, EPSILON, axis_weights=(pace, 1, 1))

    return Frames(film, scans), truth.clip(0), build, {"pace": 1.0}


def second_order(rng):
    gradient = nid.SmoothedGradient(SQUARE)
    bends = nid.SymmetrisedGradient(gradient.range) * gradient

    def build(weight, ratio, rounding):
        slopes = nid.TotalVariation(SQUARE, weight, rounding**2)
        return slopes + nid.TotalVariation(SQUARE, weight * ratio, 1.0, operator=bends)

    truth = ndimage.gaussian_filter(scene(rng), rng.uniform(0.3, 1.2))
    return instrument(rng), truth, build, {"ratio": 0.02, "rounding": 0.1}


def spectral(rng):
    space, views, shapes = SQUARE**2, int(rng.integers(8, 20)), scene(rng)
    scans = odl.DiagonalOperator(scanner(views), scanner(views, np.pi / views / 2))
    gradient = nid.SmoothedGradient(SQUARE)

    def build(weight, balance, apart):
        joint = odl.DiagonalOperator(gradient, balance * gradient)
        second = gradient * odl.ComponentProjection(space, 1)
        shared = nid.TotalVariation(space, weight, EPSILON, operator=joint)
        return shared + nid.TotalVariation(space, weight * apart, EPSILON, operator=second)

    truth = np.stack([shapes, rng.uniform(0.2, 0.6) * np.sqrt(shapes.clip(0))])
    return scans, truth, build, {"balance": 1.0, "apart": 0.3}


def diffusion(rng):
    def build(weight, rounding, share, threshold):
        penalty = nid.PeronaMalik(threshold)
        edges = nid.NID(SQUARE, penalty, 2 * weight * share / threshold, stencil="symmetric")
        return nid.TotalVariation(SQUARE, weight, rounding**2) + edges

    return instrument(rng), scene(rng), build, {"rounding": 0.1, "share": 1.0, "threshold": 2.0}


KINDS = tgv, dynamic, second_order, spectral, diffusion


def draw(seed):
    """Each start is off by up to five times, and the weight's by up to ten."""
    rng = np.random.default_rng(seed)
    A, truth, build, start = KINDS[seed % len(KINDS)](rng)
    truth = truth.astype("float32")
    whole = [truth, A.domain[1].zero()] if KINDS[seed % len(KINDS)] is tgv else truth
    exact = A(A.domain.element(whole))
    level = 10 ** rng.uniform(-2.1, -1.2)
    g = exact + level * odl.phantom.white_noise(A.range, seed=seed)
    pull = A.adjoint(g - exact).norm() / A.domain.one().norm() * 2 / SIZE
    start = {name: value * 5 ** rng.uniform(-1, 1) for name, value in start.items()}
    return A, g, truth, build, {"weight": pull * 10 ** rng.uniform(-1, 1), **start}


def score(x, truth):
    """TGV's image is the first part of its solution."""
    is_nested = isinstance(x.space, odl.ProductSpace) and not x.space.is_power_space
    return psnr(x[0] if is_nested else x, truth)


def from_data(seeds):
    losses, solves = [], []
    for seed in seeds:
        (A, g, truth, build, start), began = draw(seed), time.perf_counter()
        ours, seconds = nid.tune(A, g, build, start), time.perf_counter() - began
        best = nid.tune(A, g, build, start, truth=truth)
        losses.append(score(best.x, truth) - score(ours.x, truth))
        solves.append(ours.solves)
        print(
            f"{seed} {KINDS[seed % len(KINDS)].__name__}: {score(ours.x, truth):.2f} dB, "
            f"{losses[-1]:.2f} below the truth's choice; {ours.solves} solves in {seconds:.0f} s",
            flush=True,
        )
    print(f"{np.mean(losses):.2f} dB below on average, {max(losses):.2f} at most")
    print(f"at most {max(solves)} solves")


def not_convex(seeds):
    """Perona-Malik, NID 2 and A-NID in turn, each solved afresh with the parameters found."""

    def perona_malik(weight, threshold):
        return nid.NID(SQUARE, nid.PeronaMalik(threshold), weight / threshold, stencil="symmetric")

    def shifted(weight, threshold):
        levels = threshold * np.array([0, 0.1, 0.3])
        return nid.NID.from_levels(SQUARE, levels, weight, construction="shifted")

    def adaptive(weight, threshold):
        tv = nid.TotalVariation(SQUARE, weight, EPSILON, stencil="symmetric")
        return nid.AdaptiveNID(tv, perona_malik(weight, threshold))

    rows = []
    for seed in seeds[:20]:
        rng, build = np.random.default_rng(seed), (perona_malik, shifted, adaptive)[seed % 3]
        A, truth = instrument(rng), SQUARE.element(scene(rng))
        noise = 10 ** rng.uniform(-2.1, -1.2) * odl.phantom.white_noise(A.range, seed=seed)
        g, pull = A(truth) + noise, A.adjoint(noise).norm() / SIZE
        start = {"weight": pull * 3 ** rng.uniform(-1, 1), "threshold": 2 * 3 ** rng.uniform(-1, 1)}
        ours, best = nid.tune(A, g, build, start), nid.tune(A, g, build, start, truth=truth)
        fit = 0.5 * odl.functionals.L2NormSquared(A.range).translated(g) * A
        first, fresh = (
            nid.LBFGSSolver(fit + build(**each), ours.bounds).solve(ours.x0).x
            for each in (start, ours.parameters)
        )
        rows.append([psnr(x, truth) - psnr(ours.x, truth) for x in (fresh, best.x, first)])
        print(seed, build.__name__, np.round(rows[-1], 2), flush=True)
    fresh, best, first = np.transpose(rows)
    print(f"a fresh solve differs by {np.abs(fresh).max():.2f} dB at most")
    print(f"{best.mean():.2f} dB below the truth's choice, and {first.max():.2f} below the start")


def grid(seeds):
    """Octaves about the truth's choice, for the problems with two parameters."""
    for seed in [each for each in seeds if KINDS[each % len(KINDS)] in (tgv, dynamic)][:5]:
        A, g, truth, build, start = draw(seed)
        tuned, scores = nid.tune(A, g, build, start, truth=truth), []
        fit = 0.5 * odl.functionals.L2NormSquared(A.range).translated(g) * A
        for octaves in product((-2, -1, -0.5, 0, 0.5, 1, 2), repeat=2):
            values = {n: v * 2.0**k for (n, v), k in zip(tuned.parameters.items(), octaves)}
            solver = nid.LBFGSSolver(fit + build(**values), tuned.bounds)
            scores.append(score(solver.solve(tuned.x, 300).x, truth))
        print(f"{seed}: tuned {score(tuned.x, truth):.2f} dB, the grid's best {max(scores):.2f}")


def flux(seeds):
    """Perona and Malik's penalty is tuned against the truth of each image that it is scored on."""
    rng, A = np.random.default_rng(seeds[0]), odl.IdentityOperator(SQUARE)
    truths = [scene(rng) for _ in range(16)]
    pairs = [(A, truth + rng.normal(0, 0.05, truth.shape), truth) for truth in truths]
    knots = np.geomspace(0.05, 20, 10)

    def spline(fluxes):
        return nid.NID(SQUARE, nid.SplinePenalty(knots, fluxes), stencil="symmetric")

    def classic(weight, threshold):
        return nid.NID(SQUARE, nid.PeronaMalik(threshold), weight / threshold, stencil="symmetric")

    learned = spline(**nid.learn(spline, pairs[:8], {"fluxes": np.full(10, 2e-3)}))
    ours, peer = [], []
    for _, g, truth in pairs[8:]:
        fit = 0.5 * odl.functionals.L2NormSquared(SQUARE).translated(g.astype("float32"))
        ours.append(psnr(nid.LBFGSSolver(fit + learned, (0, None)).solve(g).x, truth))
        tuned = nid.tune(A, g, classic, {"weight": 4e-3, "threshold": 1.0}, truth=truth)
        peer.append(psnr(tuned.x, truth))
    print(f"the learned flux: {np.mean(ours):.2f} dB; Perona-Malik: {np.mean(peer):.2f} dB")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (from_data, not_convex, grid, flux)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, nargs=2, default=[100, 130], metavar=("FIRST", "STOP"))
    args = parser.parse_args()
    for part in args.parts:
        parts[part](range(*args.seeds))
