"""The network's first weights, its convolution in PyTorch, and the optimiser."""

import numpy as np
import torch
from torch.nn import functional

from odl_nid.functionals.network import SCALES

FILTERS = 64, 48, 32
FEATURES = 48, 80, 96


def convolve(features, kernel, bias=None, rectify=False, repeat_edge=False):
    """The convolution that a `Network` asks for."""
    features = functional.relu(features) if rectify else features
    planes = features.reshape(-1, *features.shape[-3:]).permute(0, 3, 1, 2)
    padding = len(kernel) // 2
    if repeat_edge:
        planes, padding = functional.pad(planes, [padding] * 4, "replicate"), 0
    planes = planes.contiguous(memory_format=torch.channels_last)
    found = functional.conv2d(planes, kernel.permute(3, 2, 0, 1), bias, padding=padding)
    return found.permute(0, 2, 3, 1).reshape(*features.shape[:-1], -1)


def first_weights(rng):
    """Return weights for slices, with which a step is a mild diffusion by random filters."""

    def kernel(width, inputs, outputs, gain=0.6):
        return rng.normal(0, gain / (width * inputs**0.5), (width, width, inputs, outputs))

    linear = np.array([[0.25, 0], [0.75, 0.75], [0, 0.25]])
    weights = {"hold": np.array(-0.8), "freedom": kernel(1, 4, FEATURES[0], 0.2)}
    for scale, (filters, features) in enumerate(zip(FILTERS, FEATURES)):
        of_image = kernel(3, 4, filters, 0.5 * 1.4**scale)
        of_image *= np.outer([0.6, 1.6, 0.6], [0.6, 1.6, 0.6])[..., None, None]
        edges = kernel(1, filters, features, 1.6)
        weights |= {
            f"filters{scale}": of_image,
            f"change_filters{scale}": kernel(3, 8, filters, 0.3),
            f"spread{scale}": 0.4 * 0.5**scale * np.flip(of_image, (0, 1)).swapaxes(2, 3),
            f"edges{scale}": edges,
            f"edges{scale}_bias": -0.3 * edges.sum((0, 1, 2)),
            f"channels{scale}": np.zeros_like(edges),
            f"told{scale}": rng.normal(0, 0.2, (3, features)),
            f"diffusivity{scale}": kernel(1, features, filters, 0.06),
            f"diffusivity{scale}_bias": np.full(filters, 0.5),
        }
        for name in f"encode{scale}", f"decode{scale}":
            weights |= {name: kernel(3, features, features), f"{name}_bias": np.zeros(features)}
        if scale:
            weights[f"down{scale}"] = kernel(1, 4 * FEATURES[scale - 1], features)
        if scale < SCALES - 1:
            weights[f"up{scale}"] = kernel(1, FEATURES[scale + 1], 4 * features)
            weights[f"enlarge{scale}"] = np.einsum("ia,jb->ijab", linear, linear).reshape(
                3, 3, 1, 4
            )
    return weights | {"maps": kernel(1, FEATURES[0], 16, 0.06), "maps_bias": np.zeros(16)}


def for_volumes(weights):
    """Return weights for volumes that at first treat each slice as these do."""
    weights = dict(weights)
    for scale in range(SCALES):
        for name, axis in ("filters", 2), ("change_filters", 2), ("spread", 3):
            flat = weights[f"{name}{scale}"]
            weights[f"{name}{scale}"] = np.concatenate([0 * flat, flat, 0 * flat], axis)
        weights[f"across{scale}"] = np.zeros((1, 1, FEATURES[scale], FEATURES[scale]))
    return weights


class Soap:
    """Adam in the eigenbases of each kernel's gradients (Vyas et al., arXiv:2409.11321).

    A kernel has three factors: its taps, its inputs and its outputs.
    """

    MOMENTUM, MEMORY, RENEWAL = 0.95, 0.99, 20

    def __init__(self, tensors):
        self.tensors, self.count = list(tensors), 0
        self.states = []
        for tensor in self.tensors:
            shape = (1, 1, tensor.numel())
            if tensor.ndim > 1:
                shape = (tensor.numel() // tensor.shape[-2:].numel(), *tensor.shape[-2:])
            axes = [axis for axis in range(3) if shape[axis] > 1]
            self.states.append(
                {
                    "mean": torch.zeros(shape),
                    "square": torch.zeros(shape),
                    "moments": {axis: torch.zeros(shape[axis], shape[axis]) for axis in axes},
                    "bases": {axis: torch.eye(shape[axis]) for axis in axes},
                    "count": 0,
                }
            )

    @torch.no_grad()
    def step(self, rate, decay):
        for tensor, state in zip(self.tensors, self.states):
            if tensor.grad is None:
                continue
            gradient, tensor.grad = tensor.grad.reshape(state["mean"].shape), None
            state["count"] += 1
            count = state["count"]
            if count % 2:
                for axis, moment in state["moments"].items():
                    rows = gradient.movedim(axis, 0).flatten(1)
                    moment.addmm_(rows, rows.T, beta=self.MEMORY, alpha=1 - self.MEMORY)
            if count % self.RENEWAL == 1:
                self._renew(state)
            gradient = _rotated(gradient, state["bases"])
            state["mean"].lerp_(gradient, 1 - self.MOMENTUM)
            state["square"].lerp_(gradient.square(), 1 - self.MEMORY)
            unbiased = (1 - self.MEMORY**count) ** 0.5 / (1 - self.MOMENTUM**count)
            move = state["mean"] / state["square"].sqrt().add_(1e-9)
            move = _rotated(move, {axis: basis.T for axis, basis in state["bases"].items()})
            tensor.mul_(1 - rate * decay).sub_(move.reshape(tensor.shape), alpha=rate * unbiased)

    @staticmethod
    def _renew(state):
        """Move to the present eigenbases, and take Adam's averages along."""
        changes = {}
        for axis, moment in state["moments"].items():
            basis = torch.linalg.eigh(moment.double())[1].float()
            changes[axis], state["bases"][axis] = state["bases"][axis].T @ basis, basis
        state["mean"] = _rotated(state["mean"], changes)
        state["square"] = _rotated(state["square"], {k: v.square() for k, v in changes.items()})


def _rotated(tensor, bases):
    for axis, basis in bases.items():
        if axis == 0:
            tensor = (basis.T @ tensor.flatten(1)).reshape(tensor.shape)
        else:
            tensor = basis.T @ tensor if axis == 1 else tensor @ basis
    return tensor
