"""
A network layer
===============

Eight gradient steps as PyTorch layers, whose lengths are trained. It needs PyTorch.
"""

import odl
import torch
from _common import arguments, compare
from odl.contrib.torch import OperatorModule

import odl_nid as nid

args = arguments("network_layer", size=48)
X = odl.uniform_discr([-1, -1], [1, 1], [args.size] * 2, dtype="float32")
truth = odl.phantom.shepp_logan(X, modified=True)
diffusion = OperatorModule(nid.NID(X, nid.PeronaMalik(2.0), X.cell_volume / 8).gradient)
lengths = torch.full((8,), 0.2, requires_grad=True)


def network(x):
    for length in lengths:
        x = x - length * diffusion(x)
    return x


torch.manual_seed(0)
clean, optimiser = torch.from_numpy(truth.data)[None], torch.optim.Adam([lengths], lr=0.1)
for _ in range(30):
    optimiser.zero_grad()
    (network(clean + 0.05 * torch.randn_like(clean)) - clean).square().mean().backward()
    optimiser.step()
noisy = clean + 0.05 * torch.randn_like(clean)
compare(truth, {"noisy": noisy[0], "trained steps": network(noisy)[0]}, args.out)
