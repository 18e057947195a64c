"""Five operators crossed with five kinds of noise, beside TV that knows noise and truth."""

import argparse
import time
import warnings

import numpy as np
import odl
from cases import psnr, random_shapes
from odl.applications import tomo
from operators import Linear, deconvolution, pixels, scene
from scipy import ndimage, sparse
from scipy.optimize import minimize_scalar

import odl_nid as nid
from odl_nid.phantoms import Ellipse, line_integrals, rasterize


def signal(rng):
    """Each operator comes with a truth and its exact data, which are not negative."""
    operator, truth = deconvolution(rng)
    return operator, truth, operator(truth).data


def picture(rng):
    truth = scene(rng, 64) + 0.1
    return odl.IdentityOperator(truth.space), truth, truth.data


def tomography(rng):
    space = odl.uniform_discr([-1, -1], [1, 1], [48, 48], dtype="float32")
    turn = odl.uniform_partition(0, np.pi, int(rng.integers(30, 70)))
    geometry = tomo.Parallel2dGeometry(turn, odl.uniform_partition(-1.1, 1.1, 56))
    shapes = random_shapes(rng, True)
    exact = line_integrals(shapes, geometry)
    return nid.ray_transform(space, geometry), rasterize(shapes, space, 4), exact


def matrix(rng):
    """Each sample is the mean of eight cells, anywhere in the image."""
    truth, rows = scene(rng, 32), int(rng.integers(700, 1500))
    places = np.arange(rows).repeat(8), rng.integers(0, truth.size, 8 * rows)
    means = sparse.csr_array((np.full(8 * rows, 1 / 8, "f"), places), (rows, truth.size))
    products = lambda x: means @ x.ravel(), lambda y: (means.T @ y).reshape(truth.shape)
    operator = Linear(truth.space, odl.rn(rows, "float32"), *products)
    return operator, truth, operator(truth).data


def volume(rng):
    balls = [Ellipse(0.3, (0, 0, 0), rng.uniform(0.7, 0.9, 3))]
    for _ in range(5):
        centre, radii = rng.uniform(-0.4, 0.4, 3), rng.uniform(0.15, 0.4, 3)
        balls.append(Ellipse(rng.uniform(0.1, 0.5), centre, radii))
    values = 0.1 + rasterize(balls, odl.uniform_discr([-1] * 3, [1] * 3, [20] * 3), 3).data
    truth = pixels(20, 20, 20).element(values.astype("f"))
    psf = ndimage.gaussian_filter(np.pad(np.ones((1, 1, 1)), 2), rng.uniform(0.7, 1.1))
    operator = nid.Blur(truth.space, psf, boundary="reflect")
    return operator, truth, operator(truth).data


def deviation(rng, exact):
    return exact.max() * np.exp(rng.uniform(np.log(0.01), np.log(0.05)))


def gaussian(rng, exact):
    """Each kind of noise gives the data and its own true model."""
    return exact + rng.normal(0, deviation(rng, exact), exact.shape), None


def counts(rng, exact):
    photon = exact.max() / np.exp(rng.uniform(np.log(10), np.log(500)))
    return photon * rng.poisson(exact.clip(0) / photon), nid.noise.Poisson(0.05 * photon)


def speckle(rng, exact):
    looks = np.exp(rng.uniform(np.log(10), np.log(200)))
    data = exact * rng.gamma(looks, 1 / looks, exact.shape)
    return data, nid.noise.Multiplicative(0.02 * exact.mean())


def outliers(rng, exact):
    scale = deviation(rng, exact)
    if rng.random() < 0.5:
        return exact + scale * rng.standard_t(2, exact.shape), nid.noise.HeavyTailed(scale, 2)
    data, hit = exact + rng.normal(0, scale, exact.shape), rng.random(exact.shape)
    wild = rng.uniform(-0.5, 1.5, exact.shape) * exact.max()
    return np.where(hit < rng.uniform(0.02, 0.1), wild, data), nid.noise.Impulsive(scale)


def clipped(rng, exact):
    scale, limit = deviation(rng, exact), float(np.percentile(exact, rng.uniform(85, 96)))
    data = np.minimum(exact + rng.normal(0, scale, exact.shape), limit)
    return data, nid.noise.Clipped(high=limit, scale=scale)


OPERATORS = signal, picture, tomography, matrix, volume
NOISES = gaussian, counts, speckle, outliers, clipped


def draw(kind, noise, seed):
    rng = np.random.default_rng([seed, OPERATORS.index(kind), NOISES.index(noise)])
    operator, truth, exact = kind(rng)
    data, model = noise(rng, exact)
    return operator, data.astype("float32"), truth, model


def tuned_tv(operator, data, truth, model):
    """Return the best PSNR of TV with the true data term, over its weight."""
    model = model or nid.noise.Gaussian()
    fit = model.functional(operator.range, data) * operator
    guess = nid.reconstruct(operator, data, method="tv", noise=model, bounds=(0, None))
    epsilon = (1e-3 / float(truth.space.cell_sides.min())) ** 2

    def loss(octaves):
        weight = float(guess.choices["tv_weight"] * 2**octaves)
        tv = nid.TotalVariation(truth.space, weight, epsilon)
        return -psnr(nid.LBFGSSolver(fit + tv, (0, None)).solve(guess.x, 300).x, truth)

    return -minimize_scalar(loss, bounds=(-4, 4), options={"xatol": 0.1}).fun


def crossed(seeds, noises):
    for noise in noises:
        gains = {}
        for kind in OPERATORS:
            for seed in seeds:
                case = draw(kind, noise, seed)
                result = nid.reconstruct(*case[:2])
                gains[kind.__name__, seed] = gain = psnr(result.x, case[2]) - tuned_tv(*case)
                print(f"  {kind.__name__} {seed}: {gain:+.2f} dB with {result.noise}", flush=True)
        worst = min(gains, key=gains.get)
        below = sum(gain < -1 for gain in gains.values())
        print(
            f"{noise.__name__}: {np.mean(list(gains.values())):+.2f} dB against the best TV, least "
            f"{gains[worst]:+.2f} {worst}; {below} of {len(gains)} below −1"
        )


def plain(seeds, _):
    """The Gaussian cases alone. It also runs on an earlier release, for comparison."""
    for kind in OPERATORS:
        cases = [draw(kind, gaussian, seed) for seed in seeds]
        nid.reconstruct(*cases[0][:2])
        began = time.perf_counter()
        scores = [psnr(nid.reconstruct(*case[:2]).x, case[2]) for case in cases]
        print(f"{kind.__name__}: {np.mean(scores):.2f} dB in {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (crossed, plain)}
    by_name = {each.__name__: each for each in NOISES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, nargs=2, default=[100, 104], metavar=("FIRST", "STOP"))
    parser.add_argument("--noises", nargs="+", choices=by_name, default=list(by_name))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in args.parts:
        parts[part](range(*args.seeds), [by_name[name] for name in args.noises])
