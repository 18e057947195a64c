"""The automatic choice on operators that no constant was fitted on, and a user's own penalty."""

import argparse
from itertools import product

import numpy as np
import odl
from cases import analytic_case, best_tv, psnr, random_shapes
from scipy import fft, ndimage
from scipy.optimize import minimize
from skimage import data as photos, img_as_float32
from skimage.restoration import denoise_tv_chambolle
from timing import interleaved

import odl_nid as nid
from odl_nid.phantoms import Problem, rasterize


class Linear(odl.Operator):
    """A matrix given by its products, between spaces whose cells weigh 1."""

    def __init__(self, domain, range_, forward, back):
        super().__init__(domain, range_, linear=True)
        self.forward, self.back = forward, back

    def _call(self, x):
        return self.range.element(np.ascontiguousarray(self.forward(x.data), "float32"))

    @property
    def adjoint(self):
        return Linear(self.range, self.domain, self.back, self.forward)


def pixels(*shape):
    return odl.uniform_discr([0] * len(shape), shape, shape, dtype="float32")


def scene(rng, size):
    square = odl.uniform_discr([-1, -1], [1, 1], [size, size])
    return pixels(size, size).element(
        rasterize(random_shapes(rng, True), square, 4).data.astype("f")
    )


def fourier(rng):
    truth, steps = scene(rng, 48), fft.fftfreq(48)
    mask = (rng.random((48, 48)) < rng.uniform(0.12, 0.3)) | (
        np.hypot(steps[:, None], steps) < 0.08
    )

    def back(y):
        full = np.zeros(mask.shape, complex)
        full[mask] = [1, 1j] @ y.reshape(2, -1)
        return fft.ifft2(full, norm="ortho").real

    def forward(x):
        return np.r_[(values := fft.fft2(x, norm="ortho")[mask]).real, values.imag]

    return Linear(truth.space, odl.rn(2 * mask.sum(), "float32"), forward, back), truth


def inpainting(rng):
    truth, mask = scene(rng, 48), rng.random((48, 48)) < rng.uniform(0.25, 0.7)

    def back(y):
        return np.bincount(np.flatnonzero(mask), y, mask.size).reshape(mask.shape)

    return Linear(truth.space, odl.rn(mask.sum(), "float32"), lambda x: x[mask], back), truth


def downsampling(rng):
    truth, k = scene(rng, 60), int(rng.integers(2, 4))
    operator = Linear(
        truth.space,
        odl.rn((60 // k,) * 2, "float32"),
        lambda x: x.reshape(60 // k, k, -1, k).mean(axis=(1, 3)),
        lambda y: y.repeat(k, 0).repeat(k, 1) / k**2,
    )
    return operator, truth


def _matrix(matrix, truth):
    samples, matrix = odl.rn(len(matrix), "float32"), matrix.astype("float32")
    products = lambda x: matrix @ x.ravel(), lambda y: (y @ matrix).reshape(truth.shape)
    return Linear(truth.space, samples, *products), truth


def dense(rng):
    return _matrix(rng.normal(size=(rng.integers(250, 600), 32 * 32)) / 32, scene(rng, 32))


def deconvolution(rng):
    steps = rng.random(12)[np.searchsorted(np.sort(rng.random(11)), np.linspace(0, 1, 400))]
    blur = ndimage.gaussian_filter1d(np.eye(400), rng.uniform(2, 6))
    return _matrix(blur, pixels(400).element(steps.astype("float32")))


def draw(kind, seed):
    operator, truth = kind(rng := np.random.default_rng([seed, len(kind.__name__)]))
    noise = rng.normal(0, np.exp(rng.uniform(np.log(0.005), np.log(0.05))), operator.range.shape)
    return Problem(operator, operator(truth) + operator.range.element(noise.astype("f")), truth)


def any_operator(seeds):
    for kind in (fourier, inpainting, downsampling, dense, deconvolution):
        problems = (draw(kind, seed) for seed in seeds)
        gains = np.array([psnr(nid.reconstruct(*p[:2]).x, p.truth) - best_tv(p) for p in problems])
        print(
            f"{kind.__name__}: {gains.mean():+.2f} dB against the best TV, least "
            f"{gains.min():+.2f} "
            f"(seed {seeds[gains.argmin()]}); {np.sum(gains < -1)} below −1",
            flush=True,
        )


class Fair(nid.Penalty):
    def value(self, s2):
        return 2 * (np.sqrt(s2) - np.log1p(np.sqrt(s2)))

    def diffusivity(self, s2):
        return 1 / (1 + np.sqrt(s2))


class Root(nid.Penalty):
    def value(self, s2):
        return 4 * ((1 + s2) ** 0.25 - 1)

    def diffusivity(self, s2):
        return (1 + s2) ** -0.75


def best_with(penalty, problem, choices):
    """Tune the weight and ζ against the truth, from TV, for each stencil."""
    operator, data, truth = problem
    fit = 0.5 * odl.functionals.L2NormSquared(operator.range).translated(data) * operator
    start = nid.reconstruct(operator, data, method="tv").x

    def loss(point, stencil):
        flux, zeta = 2.0**point * [choices["own_weight"] * choices["zeta"], choices["zeta"]]
        term = nid.NID(truth.space, penalty, flux / zeta, stencil=stencil) * float(zeta)
        return -psnr(nid.LBFGSSolver(fit + term, (0, None)).solve(start, 120).x, truth)

    options = {"initial_simplex": [[0, 0], [0.7, 0], [0, 1.5]], "maxfev": 24}
    runs = (
        minimize(loss, [0, 0], each, "Nelder-Mead", options=options)
        for each in ("forward", "symmetric")
    )
    return -min(each.fun for each in runs)


def own_penalty(seeds):
    problems = {
        "paper": nid.phantoms.paper_problem(seeds[0], size=96),
        "30 views": analytic_case(1, seeds[0]),
        "inpainting": draw(inpainting, seeds[0]),
    }
    for penalty, (name, problem) in product((Fair(), Root()), problems.items()):
        result = nid.reconstruct(*problem[:2], method=penalty)
        ours, best = psnr(result.x, problem.truth), best_with(penalty, problem, result.choices)
        print(f"{type(penalty).__name__}, {name}: {ours:.2f} dB, tuned {best:.2f}", flush=True)


def proximal(_):
    """The peer gets the iterations that bring it as near to the exact answer as we come."""
    image = img_as_float32(photos.camera()) + np.random.default_rng(0).normal(0, 0.1, (512, 512))
    image, space = image.astype("float32"), pixels(512, 512)
    tv = nid.TotalVariation(space, 0.1, 1e-12)
    exact = nid.TotalVariation(space.astype("float64"), 0.1, 1e-12).proximal(1.0)(image).data
    for tol in (1e-2, 3e-3):
        error = np.linalg.norm((ours := tv.proximal(1.0, tol))(image).data - exact)

        def peer(count):
            return denoise_tv_chambolle(image, 0.1, eps=0, max_num_iter=count)

        count = 50
        while np.linalg.norm(peer(int(1.5 * count)) - exact) > error:
            count = int(1.5 * count)
        times = interleaved(lambda f=ours: f(image), lambda n=count: peer(n), rounds=1)
        print(
            f"error {error / np.linalg.norm(exact):.1e}: {times[0]:.3f} s, scikit-image over "
            f"{times[1]:.2f} s, {times[1] / times[0]:.0f}x"
        )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (any_operator, own_penalty, proximal)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, nargs=2, default=[100, 120], metavar=("FIRST", "STOP"))
    args = parser.parse_args()
    for part in args.parts:
        parts[part](range(*args.seeds))
