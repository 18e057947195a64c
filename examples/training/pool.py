"""A pool of unfinished problems. Each update takes two more steps on a few of them."""

import numpy as np
import torch
from training.images import log_uniform
from training.problems import simulate

from odl_nid.functionals.network import BLOCK, State

CELLS = 2, 3, 4
#: The steps that a problem stays in the pool.
LIFETIMES = 4, 6, 8, 8, 12, 16
#: Errors below this count little, in images of a contrast of about 1.
SMALLEST_VARIANCE = 8e-6


def mean(images):
    return images.mean(CELLS, keepdim=True)


def filtered(images, spectrum):
    axes = CELLS if images.shape[2] > 1 else CELLS[1:]
    half = spectrum[..., : images.shape[-1] // 2 + 1]
    return torch.fft.irfftn(torch.fft.rfftn(images, dim=axes) * half, images.shape[axes[0] :], axes)


def solve(side, hold, batch, iterations):
    """Return (H + M + hold)⁻¹ side, by conjugate gradients with a circulant preconditioner."""
    spectral, diagonal = batch["spectral"], batch["local"] + hold
    usual_hold = 1 / mean(1 / hold)
    scaling = ((mean(spectral) + usual_hold) / (mean(spectral) + diagonal)).sqrt()
    inverse = 1 / (spectral + usual_hold)
    found, direction, size, residual = 0, 0, 1, side
    for _ in range(iterations):
        scaled = scaling * filtered(scaling * residual, inverse)
        last_size, size = size, mean(residual * scaled) + 1e-30
        direction = scaled + size / last_size * direction
        product = filtered(direction, spectral) + diagonal * direction
        length = size / (mean(direction * product) + 1e-30)
        found, residual = found + length * direction, residual - length * product
    return found


class DataStep(torch.autograd.Function):
    """`solve`, with the derivative of its exact solution."""

    @staticmethod
    def forward(context, side, hold, batch):
        found = solve(side, hold, batch, 6)
        # The whole batch holds the result, and that circle would never be freed.
        context.batch = {name: batch[name] for name in ("spectral", "local")}
        context.save_for_backward(hold, found)
        return found

    @staticmethod
    def backward(context, gradient):
        hold, found = context.saved_tensors
        adjoint = solve(gradient, hold, context.batch, 5)
        return adjoint, -adjoint * found, None


def advance(network, batch, rng, jitter=0.25):
    """Take one step on a batch, in place, and return each cell's expected log squared error."""
    last, log_freedom = batch["last"], batch["log_freedom"]
    # In a large image, the mean error is not that of each patch.
    wrong = batch["bias"] * torch.tensor(np.float32(rng.lognormal(0, jitter, batch["bias"].shape)))
    variance = batch["variance"] * wrong
    hold = network.weights["hold"].exp() / variance
    slope = batch["side"] - filtered(last, batch["spectral"]) - batch["local"] * last
    fitted = last + DataStep.apply(slope, hold / log_freedom.exp(), batch)
    with torch.no_grad():
        precision = batch["spectral"] + batch["local"]
        passed = mean(precision / (precision + hold))
        noise = mean(precision / (precision + hold) ** 2)
    state = State(fitted, last, batch["earlier"], log_freedom, variance, passed, noise)
    shift = rng.integers(-last.shape[-1] % BLOCK + 1, size=2)
    outcome = network.step(state, rng.integers(8), tuple(shift))
    image = torch.maximum(outcome.image, batch["floor"])
    batch["earlier"] = torch.where(batch["age"] == 0, image, last)
    batch["last"], batch["age"] = image, batch["age"] + 1
    batch["log_freedom"] = outcome.log_freedom - mean(outcome.log_freedom.exp()).log()
    batch["variance"] = mean(outcome.log_variance.detach().clamp(max=0).exp()).clamp(min=2e-6)
    return outcome.log_variance


def loss_of(batch, log_variance):
    """Return the loss, and each problem's mean squared error."""
    squares = (batch["last"] - batch["truth"]) ** 2
    error = 0.85 * mean(squares[..., 3:-3, 3:-3]) + 0.15 * mean(squares)
    loss = (error.mean(1) + SMALLEST_VARIANCE).log().mean()
    # The expected error is to be likely for each cell, and right on average.
    squares = squares.detach() + SMALLEST_VARIANCE / 4
    log_ratio = squares.log() - log_variance
    ratio = torch.where(log_ratio < 3, log_ratio.clamp(max=3).exp(), np.e**3 * (log_ratio - 2))
    miss = (mean(log_variance.clamp(max=2).exp()) / mean(squares)).log()
    honesty = (ratio - log_ratio).mean() + (1 + miss**2).sqrt().mean()
    return loss + 0.05 * honesty, error.detach().mean(1).flatten()


def new_problem(rng, draw, shape, channels):
    """Return a problem at its start, which is the best constant."""
    problem = simulate(rng, draw, shape, channels)
    truth = problem["truth"]
    start = np.zeros_like(truth) + truth.mean((1, 2, 3), keepdims=True)
    spread = truth.var((1, 2, 3), keepdims=True) + 1e-4
    problem |= {
        "last": start,
        "earlier": start,
        "log_freedom": np.zeros_like(truth),
        "variance": spread * log_uniform(rng, 0.5, 4),
        "bias": np.full((1, 1, 1, 1), rng.lognormal(-0.1, 0.35)),
        "age": np.zeros((1, 1, 1, 1)),
        "lifetime": np.full((1, 1, 1, 1), rng.choice(LIFETIMES)),
    }
    return {name: torch.tensor(np.float32(values)) for name, values in problem.items()}


class Pool:
    """Problems of one shape, whose images come from ``draw(rng, shape)``."""

    def __init__(self, rng, draw, shape, channels, batch_size):
        self.rng, self.batch_size = rng, batch_size
        self.new = lambda: new_problem(rng, draw, shape, channels)
        self.problems = [self.new() for _ in range(12 * batch_size)]

    def loss(self, network):
        """Advance some problems, and return the loss with their mean PSNR."""
        chosen = self.rng.choice(len(self.problems), self.batch_size, replace=False)
        batch = {
            name: torch.stack([self.problems[index][name] for index in chosen])
            for name in self.problems[0]
        }
        first, _ = loss_of(batch, advance(network, batch, self.rng))
        second, errors = loss_of(batch, advance(network, batch, self.rng))
        for place, index in enumerate(chosen):
            problem = {name: values[place].detach() for name, values in batch.items()}
            goes_on = problem["age"] < problem["lifetime"] and errors[place] < 1
            self.problems[index] = problem if goes_on else self.new()
        return 0.5 * first + second, -10 * errors.log10().mean().item()
