"""Train a learned schedule, on simulated images or on your own.

    python train_schedule.py volume --out volume.npz [--images A.npy B.tif ...]

The defaults are the sizes and the numbers of batches of the shipped series.
"""

import argparse
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dead_leaves import dead_leaves, dead_leaves_volume
from scipy import fft

from odl_nid.functionals.series import Steps, write_series
from odl_nid.io.pictures import read_picture
from odl_nid.solvers.training.numbers import Numbers
from odl_nid.solvers.training.optimiser import Rotated
from odl_nid.solvers.training.passes import Pass


class Design(NamedTuple):
    ndim: int
    steps: int
    #: The filters of each scale. Coarse ones cost little, so there are more of them.
    counts: tuple[int, ...]
    width: int
    group: int
    #: A patch's side, the patches in a batch, and the batches.
    side: int
    batch: int
    iterations: int
    #: The range of an image's contrast, in units of the noise.
    contrasts: tuple[float, float]


DESIGNS = {
    "picture": Design(2, 10, (32, 32, 16), 5, 2, 48, 4, 18_000, (3.5, 40)),
    "slice": Design(2, 8, (20, 32, 32), 5, 2, 64, 3, 6000, (0.6, 40)),
    "volume": Design(3, 8, (12, 48, 24), 3, 2, 24, 2, 12_000, (0.4, 25)),
}
# The least error that counts, over the contrast.
FLOORS = {"picture": 0.01, "slice": 0.004, "volume": 0.002}
RATES = (0.02, 0.03)  # for the filters, and for the other numbers


def cosines(ndim: int, width: int, count: int, rng) -> np.ndarray:
    """Return the smoothest waves of zero mean, and random mixtures of them if more are needed."""
    basis = fft.idct(np.eye(width), norm="ortho")
    orders = sorted(itertools.product(range(width), repeat=ndim), key=lambda k: np.dot(k, k))[1:]
    waves = np.array([np.prod(np.meshgrid(*basis[list(k)], indexing="ij"), axis=0) for k in orders])
    mixes = (
        rng.normal(size=(max(count - len(waves), 0), len(waves)))
        / np.arange(2, len(waves) + 2) ** 0.5
    )
    mixes /= np.linalg.norm(mixes, axis=1, keepdims=True)
    return np.concatenate([waves, np.tensordot(mixes, waves, 1)])[:count]


def untrained(kind: str, rng) -> Steps:
    """Return Perona and Malik's diffusion of cosines, whose thresholds fall from step to step."""
    design, filters, gains = DESIGNS[kind], [], []
    for scale, count in enumerate(design.counts):
        waves = np.array(
            [cosines(design.ndim, design.width, count, rng) for _ in range(design.steps)]
        )
        sharpness = np.exp(np.linspace(0, 1.2, design.steps)) * 2**scale
        sharpness *= 0.25 if kind == "picture" else 0.6
        strength = (0.6, 0.15, 0.04)[scale] / max(count, waves[0, 0].size)
        filters.append((waves.T * sharpness).T.astype("float32"))
        gains.append(np.zeros((design.steps, count // design.group, 3), "float32"))
        gains[-1][..., 0] = strength / sharpness[:, None] ** 2
    holds = np.exp(np.linspace(2.0, 3.0, design.steps) + (kind != "picture"))
    start = np.exp([0.0 if kind == "picture" else 2.0, 0.7])
    return Steps(filters, gains, np.zeros(design.steps), holds, start, np.arange(design.steps))


def batch_of(kind: str, images: list, rng):
    """Return patches with their contrasts, their noisy versions, and how far each frequency of
    those can be trusted.
    """
    design, patches = DESIGNS[kind], []
    ndim, side, count = design.ndim, design.side, design.batch
    contrasts = np.exp(rng.uniform(*np.log(design.contrasts), count))
    for contrast in contrasts:
        image = images[rng.integers(len(images))]
        patch = image[tuple(slice(a := rng.integers(n - side + 1), a + side) for n in image.shape)]
        patch = np.flip(patch, np.flatnonzero(rng.random(ndim) < 0.5)).transpose(
            rng.permutation(ndim)
        )
        patches.append((patch - patch.mean()) * rng.choice([-1, 1]) * contrast)
    truth = np.array(patches, "float32")
    frequencies = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side))
    noise = rng.standard_normal(truth.shape, "float32")
    if kind == "picture":
        return truth, contrasts, truth + noise, np.ones((1, 1, 1))
    # A back projection's noise rises with the frequency, until the detector's blur cuts it off.
    blurs = (rng.uniform(0, 1, count) * (rng.random(count) < 0.25)).reshape(-1, *[1] * ndim)
    power = np.maximum(frequencies, 0.01) * (
        0.9 * np.exp(-((2 * np.pi * blurs * frequencies) ** 2)) + 0.1
    )
    seen = frequencies <= 0.5
    noisy = fft.irfft2(seen * (fft.rfft2(truth) + np.sqrt(power) * fft.rfft2(noise)))
    return truth, contrasts, noisy, (seen / power).reshape(count, *seen.shape)


def as_batch(patches: np.ndarray) -> np.ndarray:
    """Return (planes, rows, columns, patches)."""
    planes = patches.reshape(len(patches), -1, *patches.shape[-2:])
    return np.ascontiguousarray(np.moveaxis(planes, 0, -1), "float32")


def train(kind: str, iterations: int, images: list, seed: int = 0) -> Steps:
    rng, design = np.random.default_rng(seed), DESIGNS[kind]
    draw, size = (dead_leaves, 160) if design.ndim == 2 else (dead_leaves_volume, 40)
    images = images or [draw(rng, size) for _ in range(min(iterations // 20 + 2, 400))]
    numbers, losses = Numbers(untrained(kind, rng)), []
    optimiser = Rotated(numbers.values)
    for iteration in range(iterations):
        truth, contrasts, noisy, trust = batch_of(kind, images, rng)
        truth, noisy = (as_batch(each) for each in (truth, noisy))
        run = Pass(numbers.series(), noisy, np.moveaxis(trust, 0, -1))
        misses = run.x - truth
        # The logarithm counts every patch in dB. The floor keeps empty ones from counting most.
        errors = np.mean(misses**2, axis=(0, 1, 2)) + FLOORS[kind] * contrasts
        slopes = numbers.slopes(run.series, run.slopes(misses / errors.astype("float32")))
        pace = min((iteration + 1) / 100, 1) * (1 - iteration / iterations)
        optimiser.step(slopes, {name: pace * RATES["waves" not in name] for name in slopes})
        losses.append(np.log10(errors).mean())
        if iteration % 1000 == 999 or iteration + 1 == iterations:
            print(f"{iteration + 1}: {-10 * np.mean(losses[-1000:]):.2f} dB", flush=True)
    return numbers.series()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=DESIGNS)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--iterations", type=int)
    parser.add_argument("--images", type=Path, nargs="+", default=[], help="clean ones of your own")
    args = parser.parse_args()
    own = [read_picture(path).values.mean(axis=0) for path in args.images]
    own = [(each - each.mean()) / np.ptp(each) for each in own]
    write_series(args.out, train(args.kind, args.iterations or DESIGNS[args.kind].iterations, own))
