"""Train the filters and weights of a `FilterBank` with the Perona-Malik penalty.

The bank learns to denoise: the minimiser of ½‖f − noisy‖² + Σ_k γ_k Σ log(1 + (W_k f)²), in units
of the noise, should be near the clean image. Its derivative comes from the implicit function
theorem. The defaults made the bank that the package ships, from simulated images only.
"""

import argparse
from pathlib import Path

import numpy as np
from dead_leaves import dead_leaves
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from skimage import color, io, util

from odl_nid.functionals._kernels.correlation import Taps
from odl_nid.functionals.trained import write_bank

SIDE, PATCH = 7, 96
COUNT = PATCH * (PATCH - SIDE)  # Responses per patch. Those that wrap round a row are masked.
VALID = (np.arange(COUNT) % PATCH <= PATCH - SIDE).astype("float32")
SCORED = np.pad(np.ones((PATCH - 12,) * 2, "float32"), 6).ravel()


class Denoiser:
    def __init__(self, filters: np.ndarray, weights: np.ndarray) -> None:
        self.taps = Taps(filters.astype("float32"), [PATCH, 1], COUNT)
        self.gains = (2 * weights[:, None] * VALID).astype("float32")
        self.room = self.taps.new_responses()
        self.inner = self.room[: len(filters), self.taps.inner]

    def respond(self, x):
        self.taps.respond(x, self.room)
        return self.inner.copy()

    def plus_transpose(self, x, factors, responses):
        np.multiply(factors, responses, out=self.inner)
        self.taps.add_transpose(self.room, x)
        return x

    def solve(self, noisy, x, steps):
        """Nonlinear conjugate gradients, with step lengths from the quadratic majoriser."""
        z, way, before = self.respond(x), 0, None
        for _ in range(steps):
            conduct = self.gains / (1 + z * z)
            slope = self.plus_transpose(x - noisy, conduct, z)
            turn = 0 if before is None else max(slope @ (slope - before) / (before @ before), 0)
            way, before = turn * way - slope, slope
            change = self.respond(way)
            step = -1.2 * (slope @ way) / (way @ way + np.vdot(conduct * change, change))
            x = x + step * way
            z += step * change
        return x, z

    def derivatives(self, x, z, pull, steps):
        """Return the derivatives of ⟨pull, minimiser⟩ by the filters and the weights'
        logarithms.
        """
        soft = 1 / (1 + z * z)
        flux, bend = self.gains * soft * z, self.gains * soft * (2 * soft - 1)
        adjoint, way, size = np.zeros_like(x), pull, pull @ pull
        for _ in range(steps):
            image = self.plus_transpose(way.copy(), bend, self.respond(way))
            if (curvature := way @ image) < 0.1 * (way @ way):  # Not quite at a minimum.
                break
            adjoint, pull = adjoint + size / curvature * way, pull - size / curvature * image
            size, before = pull @ pull, size
            way = pull + size / before * way
        seen = self.respond(adjoint)
        shifted = [sliding_window_view(each, COUNT)[self.taps.offsets] for each in (x, adjoint)]
        return -(bend * seen) @ shifted[0].T - flux @ shifted[1].T, -np.sum(flux * seen, axis=1)


def patches(rng: np.random.Generator, count: int, paths: list[Path]):
    images = [util.img_as_float32(io.imread(path)) for path in paths]
    images = [color.rgb2gray(each[..., :3]) if each.ndim == 3 else each for each in images]
    if any(min(each.shape) < PATCH for each in images):
        raise SystemExit(f"every image needs at least {PATCH}×{PATCH} pixels")
    for _ in range(count):
        image = images[rng.integers(len(images))] if images else dead_leaves(rng, PATCH)
        top, left = rng.integers(np.array(image.shape) - PATCH + 1)
        patch = np.rot90(image[top : top + PATCH, left : left + PATCH], rng.integers(4))
        clean = (patch - patch.mean()).ravel() / np.float32(rng.uniform(0.04, 0.13))
        yield clean, clean + rng.standard_normal(clean.size, "float32")


def train(count: int, steps: int, pool: int, seed: int, paths: list[Path]):
    rng = np.random.default_rng(seed)
    line = fft.dct(np.eye(SIDE), axis=0, norm="ortho")
    order = np.argsort(np.hypot(*np.indices((SIDE, SIDE))).ravel(), kind="stable")[1:]
    basis = np.kron(line, line)[order]  # Without the constant, so every filter has zero mean.
    start = np.eye(len(basis))[np.linspace(0, len(basis) - 1, count).round().astype(int)]
    # Each row: a filter's shape in the basis, and the logarithms of its norm and its weight.
    shapes = start + 0.02 * rng.normal(size=start.shape)
    values = np.c_[shapes, np.full(count, 0.7), np.full(count, -3.0)]
    pairs = list(patches(rng, pool, paths))
    latest, mean, square, spread, scores = [noisy for _, noisy in pairs], 0, 0, 0, []
    for step in range(1, steps + 1):
        shapes = values[:, :-2] = values[:, :-2] / np.linalg.norm(values[:, :-2], axis=1)[:, None]
        norms, weights = np.exp(values[:, -2:].T)
        filters = (norms[:, None] * shapes @ basis).reshape(-1, SIDE, SIDE)
        denoiser, (clean, noisy) = Denoiser(filters, weights), pairs[k := rng.integers(pool)]
        latest[k], z = denoiser.solve(noisy, latest[k], 40 if latest[k] is noisy else 22)
        error = SCORED * (latest[k] - clean)
        scores.append(np.sqrt(error @ error / SCORED.sum()))
        by_taps, by_weights = denoiser.derivatives(latest[k], z, error / scores[-1], 16)
        by_shapes = norms[:, None] * by_taps @ basis.T
        by_norms = np.sum(by_shapes * shapes, axis=1)
        slope = np.c_[by_shapes - by_norms[:, None] * shapes, by_norms, by_weights]
        if step > 20:
            slope = np.clip(slope, -4 * spread, 4 * spread)
        # Adam, with a rate that falls to zero.
        mean, square = 0.9 * mean + 0.1 * slope, 0.99 * square + 0.01 * slope**2
        spread = np.sqrt(square / (1 - 0.99**step)) + 1e-12
        values -= 0.008 * np.cos(np.pi / 2 * step / steps) ** 2 * mean / spread
        if step % 1000 == 0:
            print(f"step {step}: error {np.mean(scores[-1000:]):.4f} of the noise", flush=True)
    return filters, weights


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*", type=Path, help="default: simulated ones")
    parser.add_argument("--out", type=Path, default="bank.json")
    parser.add_argument("--filters", type=int, default=32)
    parser.add_argument("--steps", type=int, default=16_000)
    parser.add_argument("--patches", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    write_bank(args.out, *train(args.filters, args.steps, args.patches, args.seed, args.images))
