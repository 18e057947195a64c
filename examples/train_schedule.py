"""Train a learned schedule, on simulated images or on your own. It needs PyTorch.

    python train_schedule.py volume --out volume.npz [--images A.npy B.tif ...]

The defaults make the shipped series. Together they take about half an hour on one core.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import torch
from dead_leaves import dead_leaves, dead_leaves_volume
from scipy import fft
from torch.nn import functional

from odl_nid.functionals.series import Series, write_series
from odl_nid.io.pictures import read_picture

# Dimensions, steps, filters, their width, the group, a patch's side, the batch, and iterations.
DESIGNS = {
    "picture": (2, 6, 48, 5, 4, 48, 3, 7000),
    "slice": (2, 6, 24, 5, 2, 48, 4, 3000),
    "volume": (3, 5, 16, 3, 4, 24, 2, 4500),
}
SCALES = 3
# The range of an image's contrast, in units of the noise.
CONTRASTS = {"picture": (3.5, 40), "slice": (0.6, 40), "volume": (0.35, 20)}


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


class Schedule(torch.nn.Module):
    def __init__(self, kind: str, rng) -> None:
        super().__init__()
        self.ndim, steps, count, width, self.group, *_ = DESIGNS[kind]
        waves = cosines(self.ndim, width, count, rng)
        shape = steps, SCALES, count // self.group
        # Each group has a direction, a gain that sets its threshold, and a strength.
        self.waves = torch.nn.Parameter(
            torch.tensor(np.tile(waves, (*shape[:2], *[1] * waves.ndim))).float()
        )
        sharpness = (
            np.log(0.25 if kind == "picture" else 0.6) + np.linspace(0, 1.2, steps)[:, None, None]
        )
        sharpness = sharpness + np.log(2) * np.arange(SCALES)[:, None] + np.zeros(shape)
        self.sharpness = torch.nn.Parameter(torch.tensor(sharpness).float())
        strength = np.array([0.9, 0.15, 0.04])[:, None] / max(count, width**self.ndim)
        self.strength = torch.nn.Parameter(torch.tensor(np.log(strength) + np.zeros(shape)).float())
        self.momenta = torch.nn.Parameter(torch.zeros(steps))
        self.holds = torch.nn.Parameter(torch.linspace(2.0, 3.0, steps) + 1.0 * (kind != "picture"))
        self.start = torch.nn.Parameter(torch.tensor([0.0 if kind == "picture" else 2.0, 0.7]))

    def series(self) -> Series:
        axes = tuple(range(-self.ndim, 0))
        waves = self.waves - self.waves.mean(axes, keepdim=True)
        gains = self.sharpness.exp().repeat_interleave(self.group, 2)[(..., *[None] * self.ndim)]
        strengths = (self.strength - 2 * self.sharpness).exp()
        return Series(waves * gains, strengths, self.momenta, self.holds.exp(), self.start.exp())

    def gradient(self, x, filters, gains):
        pool = getattr(functional, f"avg_pool{self.ndim}d")
        conv = getattr(functional, f"conv{self.ndim}d")
        back = getattr(functional, f"conv_transpose{self.ndim}d")
        reach, total = filters.shape[-1] // 2, 0
        for scale in reversed(range(SCALES)):
            taps, coarse = filters[scale][:, None], pool(x, 2**scale) if scale else x
            responses = conv(functional.pad(coarse, [reach] * 2 * self.ndim, "replicate"), taps)
            groups = responses.unflatten(1, (-1, self.group))
            gain = gains[scale][(..., None, *[None] * self.ndim)]
            flux = (groups * (gain / (1 + (groups * groups).sum(2, keepdim=True)))).flatten(1, 2)
            total = total + back(flux, taps, padding=reach)
            if scale:
                total = functional.interpolate(total, scale_factor=2)
        return total

    def forward(self, y, trust, frequencies):
        series = self.series()
        known = trust * torch.fft.rfft2(y)

        def data_step(v, hold):
            if trust.shape[-1] == 1 and hold.ndim == 0:
                return (y + hold * v) / (1 + hold)
            return torch.fft.irfft2((known + hold * torch.fft.rfft2(v)) / (trust + hold))

        x = before = data_step(0 * y, series.start[0] * (frequencies + 1e-6) ** series.start[1])
        for filters, gains, momentum, hold in zip(*series[:4]):
            v = x + momentum * (x - before) - self.gradient(x, filters, gains)
            x, before = data_step(v, hold), x
        return x


def batch_of(kind: str, images: list, rng):
    """Return patches, their noisy versions, and how far each frequency of those can be trusted."""
    ndim, *_, side, count, _ = DESIGNS[kind]
    patches = []
    for _ in range(count):
        image = images[rng.integers(len(images))]
        patch = image[tuple(slice(a := rng.integers(n - side + 1), a + side) for n in image.shape)]
        patch = np.flip(patch, np.flatnonzero(rng.random(ndim) < 0.5)).transpose(
            rng.permutation(ndim)
        )
        patches.append(patch * rng.choice([-1, 1]) * np.exp(rng.uniform(*np.log(CONTRASTS[kind]))))
    truth = np.array(patches, "float32")[:, None]
    frequencies = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side))
    noise = rng.normal(size=truth.shape)
    if kind == "picture":
        return truth, truth + noise, np.ones((1, 1)), frequencies
    # A back projection's noise rises with the frequency, until the detector's blur cuts it off.
    blurs = (rng.uniform(0, 1, count) * (rng.random(count) < 0.25)).reshape(-1, *[1] * (ndim + 1))
    power = np.maximum(frequencies, 0.01) * (
        0.9 * np.exp(-((2 * np.pi * blurs * frequencies) ** 2)) + 0.1
    )
    seen = frequencies <= 0.5
    noisy = fft.irfft2(seen * (fft.rfft2(truth) + np.sqrt(power) * fft.rfft2(noise)))
    return truth, noisy, seen / power, frequencies


def train(kind: str, iterations: int, images: list, seed: int = 0) -> Series:
    rng, ndim = np.random.default_rng(seed), DESIGNS[kind][0]
    count = min(iterations // 20 + 2, 160)
    draw = (lambda: dead_leaves(rng, 160)) if ndim == 2 else (lambda: dead_leaves_volume(rng, 40))
    images = images or [draw() for _ in range(count)]
    model, losses = Schedule(kind, rng), []
    numbers = [each for each in model.parameters() if each is not model.waves]
    adam = torch.optim.Adam([{"params": [model.waves]}, {"params": numbers}], betas=(0.9, 0.99))
    pace = torch.optim.lr_scheduler.OneCycleLR(
        adam, [6e-3, 2e-2], iterations, pct_start=0.1, cycle_momentum=False
    )
    # A patch's rim lacks the neighbours that a cell of a whole image has.
    inner = (..., *[slice(4 if ndim == 2 else 2, -4 if ndim == 2 else -2)] * ndim)
    for iteration in range(iterations):
        truth, *given = (torch.tensor(each).float() for each in batch_of(kind, images, rng))
        errors = ((model(*given) - truth)[inner] ** 2).flatten(1).mean(1)
        # The logarithm counts every patch in dB. The floor keeps empty ones from counting most.
        loss = torch.log(errors + (0.02 if kind == "picture" else 1e-3)).mean()
        adam.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        adam.step()
        pace.step()
        losses.append(loss.item())
        if iteration % 250 == 249:
            print(
                f"{iteration + 1}: {-10 / np.log(10) * np.mean(losses[-250:]):.2f} dB", flush=True
            )
    return Series(*(each.detach().numpy() for each in model.series()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=DESIGNS)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--iterations", type=int)
    parser.add_argument("--images", type=Path, nargs="+", default=[], help="clean ones of your own")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    own = [read_picture(path).values.mean(axis=0) for path in args.images]
    own = [(each - each.mean()) / np.ptp(each) for each in own]
    write_series(args.out, train(args.kind, args.iterations or DESIGNS[args.kind][-1], own))
