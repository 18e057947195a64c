"""Train a learned schedule, on simulated images or on your own. It needs PyTorch.

    python train_schedule.py volume --out volume.npz [--images A.npy B.tif ...]

The defaults make the shipped series. Together they take about 50 minutes on one core.
"""

import argparse
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from dead_leaves import dead_leaves, dead_leaves_volume
from scipy import fft
from series_gradient import BankGradient
from torch.nn import functional

from odl_nid.functionals.series import Steps, write_series
from odl_nid.io.pictures import read_picture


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
# Three ways in which a flux may change, as polynomials in 1/(1 + s²) that are far from alike.
SHAPES = torch.tensor([[1.0, 0, 0], [2, -3, 0], [3, -12, 10]])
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


class Schedule(torch.nn.Module):
    def __init__(self, kind: str, rng) -> None:
        super().__init__()
        design = self.design = DESIGNS[kind]
        # Each group has directions, a sharpness that sets its threshold, a strength, and a shape.
        self.waves, self.groups = torch.nn.ParameterList(), torch.nn.ParameterList()
        for scale, count in enumerate(design.counts):
            waves = [cosines(design.ndim, design.width, count, rng) for _ in range(design.steps)]
            self.waves.append(torch.tensor(np.array(waves)).float().flatten(2))
            groups = torch.zeros(design.steps, count // design.group, 5)
            groups[..., 0] = torch.linspace(0, 1.2, design.steps)[:, None]
            groups[..., 0] += np.log(2**scale * (0.25 if kind == "picture" else 0.6))
            groups[..., 1] = np.log((0.6, 0.15, 0.04)[scale] / max(count, waves[0][0].size))
            self.groups.append(groups)
        self.momenta = torch.nn.Parameter(torch.zeros(design.steps))
        holds = torch.linspace(2.0, 3.0, design.steps) + 1.0 * (kind != "picture")
        self.holds = torch.nn.Parameter(holds)
        self.start = torch.nn.Parameter(torch.tensor([0.0 if kind == "picture" else 2.0, 0.7]))

    def series(self) -> Steps:
        filters, gains = [], []
        for waves, groups in zip(self.waves, self.groups):
            sharpness, strength = groups[..., :1], groups[..., 1:2]
            sizes = sharpness.exp().repeat_interleave(self.design.group, 1)
            filters.append((waves - waves.mean(2, keepdim=True)) * sizes)
            shape = torch.tensor([1.0, 0, 0]) + groups[..., 2:] @ SHAPES
            gains.append((strength - 2 * sharpness).exp() * shape)
        offsets = torch.arange(self.design.steps)
        return Steps(filters, gains, self.momenta, self.holds.exp(), self.start.exp(), offsets)

    def gradient(self, x, banks: list, offset: int):
        """The coarser scales' blocks begin ``offset`` cells before the image."""
        total = BankGradient.apply(x, *banks[0])
        if len(banks) == 1:
            return total
        axes, shift = tuple(range(1, x.ndim)), offset % 2
        pool = getattr(functional, f"avg_pool{len(axes)}d")
        coarse = pool((x.roll([1] * len(axes), axes) if shift else x)[:, None], 2)[:, 0]
        pull = self.gradient(coarse, banks[1:], offset // 2)
        pull = functional.interpolate(pull[:, None], scale_factor=2)[:, 0]
        return total + (pull.roll([-1] * len(axes), axes) if shift else pull)

    def forward(self, y, trust, frequencies):
        series = self.series()

        def data_step(v, hold):
            if trust.shape[-1] == 1 and hold.ndim == 0:
                return (y + hold * v) / (1 + hold)
            return y + torch.fft.irfft2(torch.fft.rfft2(v - y) * (hold / (trust + hold)))

        x = before = data_step(0 * y, series.start[0] * (frequencies + 1e-6) ** series.start[1])
        banks = zip(*map(zip, series.filters, series.gains))
        for bank, momentum, hold, offset in zip(
            banks, series.momenta, series.holds, series.offsets
        ):
            v = x + momentum * (x - before) - self.gradient(x, bank, int(offset))
            x, before = data_step(v, hold), x
        return x


class Rotated(torch.optim.Optimizer):
    """Adam, along the principal axes of each matrix's gradients (SOAP, arXiv:2409.11321).

    A parameter is a stack of matrices, or else a vector, which gets plain Adam.
    """

    def __init__(self, groups: list[dict]) -> None:
        super().__init__(groups, {"lr": 0.0})
        self.count = 0

    @torch.no_grad()
    def step(self) -> None:
        self.count += 1
        for group in self.param_groups:
            for each in group["params"]:
                each -= group["lr"] * self._direction(each.grad, self.state[each])

    def _direction(self, slope, state: dict):
        def mean(name: str, value, rate: float):
            rate = max(rate, 1 / self.count)
            state[name] = torch.lerp(state.get(name, value), value, rate)
            return state[name]

        momentum = mean("momentum", slope, 0.05)
        if slope.ndim == 1:
            return momentum / (mean("power", slope**2, 0.01).sqrt() + 1e-12)
        moments = mean("left", slope @ slope.mT, 0.01), mean("right", slope.mT @ slope, 0.01)
        if self.count % 20 == 1:
            state["axes"] = [torch.linalg.eigh(each.double())[1].float() for each in moments]
        left, right = state["axes"]
        power = mean("power", (left.mT @ slope @ right) ** 2, 0.01)
        return left @ (left.mT @ momentum @ right / (power.sqrt() + 1e-9)) @ right.mT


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
        return truth, contrasts, truth + noise, np.ones((1, 1)), frequencies
    # A back projection's noise rises with the frequency, until the detector's blur cuts it off.
    blurs = (rng.uniform(0, 1, count) * (rng.random(count) < 0.25)).reshape(-1, *[1] * ndim)
    power = np.maximum(frequencies, 0.01) * (
        0.9 * np.exp(-((2 * np.pi * blurs * frequencies) ** 2)) + 0.1
    )
    seen = frequencies <= 0.5
    noisy = fft.irfft2(seen * (fft.rfft2(truth) + np.sqrt(power) * fft.rfft2(noise)))
    return truth, contrasts, noisy, seen / power, frequencies


def train(kind: str, iterations: int, images: list, seed: int = 0) -> Steps:
    rng, design = np.random.default_rng(seed), DESIGNS[kind]
    draw, size = (dead_leaves, 160) if design.ndim == 2 else (dead_leaves_volume, 40)
    images = images or [draw(rng, size) for _ in range(min(iterations // 20 + 2, 400))]
    model, losses = Schedule(kind, rng), []
    numbers = [*model.groups, model.momenta, model.holds, model.start]
    optimiser = Rotated([{"params": list(model.waves)}, {"params": numbers}])
    for iteration in range(iterations):
        pace = min((iteration + 1) / 100, 1) * (1 - iteration / iterations)
        for group, rate in zip(optimiser.param_groups, RATES):
            group["lr"] = pace * rate
        batch = batch_of(kind, images, rng)
        truth, contrasts, *given = (torch.tensor(each).float() for each in batch)
        errors = ((model(*given) - truth) ** 2).flatten(1).mean(1)
        # The logarithm counts every patch in dB. The floor keeps empty ones from counting most.
        loss = torch.log(errors + FLOORS[kind] * contrasts).mean()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        losses.append(loss.item())
        if iteration % 1000 == 999:
            print(f"{iteration + 1}: {-4.343 * np.mean(losses[-1000:]):.2f} dB", flush=True)
    with torch.no_grad():
        filters, gains, *rest = model.series()
    taps = [design.width] * design.ndim
    filters = [each.unflatten(2, taps).numpy() for each in filters]
    return Steps(filters, [e.numpy() for e in gains], *(e.detach().numpy() for e in rest))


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
    write_series(args.out, train(args.kind, args.iterations or DESIGNS[args.kind].iterations, own))
