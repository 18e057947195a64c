"""Train the network of ``method="neural"``, on simulated images or on your own.

    python train_network.py slices --minutes 100 --out weights.npz
    python train_network.py volumes --minutes 40 --start weights.npz --out weights.npz

The weights for volumes begin as those for slices. Each run uses one core, and saves its progress
to OUT every few minutes. To train on, give that file as ``--start``. It needs the ``train`` extra.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from training.images import simulated
from training.pool import Pool
from training.weights import Soap, convolve, first_weights, for_volumes

from odl_nid.functionals.network import Network
from odl_nid.functionals.network_file import read_weights, write_weights
from odl_nid.io.pictures import read_picture

# The shape of a patch, its channels, the problems in a batch, and the share of the updates.
BATCHES = {
    "slices": [((1, 54, 54), 1, 4, 0.72), ((1, 70, 70), 1, 3, 0.2), ((1, 45, 45), 3, 2, 0.08)],
    "volumes": [((8, 30, 30), 1, 2, 0.7), ((6, 54, 54), 1, 1, 0.3)],
}
RATE, DECAY, WARM_UP, COOLING = 1.5e-3, 0.02, 100, 0.85
AVERAGED = 300  # updates
BETWEEN_SAVES = 120  # seconds


def patch_of(images, rng, shape):
    """Return a part of one of the user's images, with values from 0 to 1."""
    fitting = [each for each in images if np.all(np.greater_equal(each.shape, shape))]
    if not fitting:
        raise ValueError(f"no image has {shape} slices, rows and columns, or more")
    image = fitting[rng.integers(len(fitting))]
    corner = rng.integers(np.subtract(image.shape, shape) + 1)
    return image[tuple(slice(a, a + n) for a, n in zip(corner, shape))]


def read_image(path):
    grey = read_picture(path).values.mean(axis=0).astype(float)
    return ((grey - grey.min()) / np.ptp(grey)).reshape(-1, *grey.shape[-2:])


def starting_weights(stored, kind, rng):
    if kind in stored:
        return stored[kind]
    of_slices = stored.get("slices") or first_weights(rng)
    return for_volumes(of_slices) if kind == "volumes" else of_slices


def train(weights, pools, shares, seconds, rate, rng):
    """Yield the recent weights' mean, the updates and the PSNR, now and then and at the end."""
    network, optimiser = Network(weights, torch, convolve), Soap(weights.values())
    began = saved = time.process_time()
    updates, scores = 0, []
    mean = {name: tensor.detach().numpy().copy() for name, tensor in weights.items()}
    while (done := (time.process_time() - began) / seconds) < 1:
        loss, score = pools[rng.choice(len(pools), p=shares)].loss(network)
        loss.backward()
        updates += 1
        if torch.nn.utils.clip_grad_norm_(weights.values(), 2.0).isfinite():
            pace = min(updates / WARM_UP, 1) * min((1 - done) / COOLING + 0.01, 1)
            optimiser.step(rate * pace, DECAY)
            scores.append(score)
        for name, tensor in weights.items():
            tensor.grad = None
            mean[name] += (tensor.detach().numpy() - mean[name]) / min(updates, AVERAGED)
        if time.process_time() - saved > BETWEEN_SAVES:
            yield mean, updates, np.mean(scores[-1000:])
            saved = time.process_time()
    yield mean, updates, np.mean(scores[-1000:])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=list(BATCHES))
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--minutes", type=float, default=100, help="of one core")
    parser.add_argument("--start", type=Path, help="weights to train on from")
    parser.add_argument("--images", type=Path, nargs="+", help="clean pictures or stacks")
    parser.add_argument("--rate", type=float, default=RATE)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.out.exists():
        read_weights(args.out)  # Nothing but weights is replaced.
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    rng = np.random.default_rng(args.seed)
    draw = partial(patch_of, list(map(read_image, args.images))) if args.images else simulated
    pools = [Pool(rng, draw, *batch[:3]) for batch in BATCHES[args.kind]]
    shares = [batch[3] for batch in BATCHES[args.kind]]
    stored = dict(read_weights(args.start)) if args.start else {}
    weights = {
        name: torch.tensor(np.array(values, "float32"), requires_grad=True)
        for name, values in starting_weights(stored, args.kind, rng).items()
    }
    for mean, updates, score in train(weights, pools, shares, 60 * args.minutes, args.rate, rng):
        stored[args.kind] = mean
        write_weights(args.out, stored)
        print(f"{updates} updates: {score:.2f} dB", flush=True)


if __name__ == "__main__":
    main()
