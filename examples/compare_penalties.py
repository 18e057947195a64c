"""
Comparing penalties
===================

Score a new penalty beside the built-in ones. Every weight and ζ is chosen from the data.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import odl
from _common import arguments

import odl_nid as nid


@dataclass(frozen=True)
class Root(nid.Penalty):
    """Grows like the square root of the gradient. It needs no threshold, since ζ is chosen."""

    def value(self, s2):
        return 4 * ((1 + s2) ** 0.25 - 1)

    def diffusivity(self, s2):
        return (1 + s2) ** -0.75


args = arguments("compare_penalties", size=96)
ct = nid.phantoms.paper_problem(size=args.size, analytic=True)
problems = {"CT": ct}
for name, operator, deviation in (
    ("blur", nid.Blur(ct.truth.space, np.ones((3, 3)), boundary="reflect"), 0.01),
    ("noise", odl.IdentityOperator(ct.truth.space), 0.05),
):
    noise = odl.phantom.white_noise(operator.range, stddev=deviation, seed=0)
    problems[name] = operator, operator(ct.truth) + noise, ct.truth

methods = {"TV": "tv", "Huber": nid.Huber(1), "Perona-Malik": nid.PeronaMalik(1), "Root": Root()}
figure, axes = plt.subplots(len(problems), len(methods), figsize=(11, 8.6), layout="constrained")
print(" " * 6 + "".join(f"{name:>14}" for name in methods))
scores = np.zeros(axes.shape)
for i, (problem, (operator, data, truth)) in enumerate(problems.items()):
    for j, (name, method) in enumerate(methods.items()):
        x = nid.reconstruct(operator, data, method=method).x
        scores[i, j] = nid.metrics.psnr(x, truth)
        title = f"{problem}, {name}: {scores[i, j]:.1f} dB"
        nid.plots.plot_image(x, axes[i, j], vmin=0, vmax=0.5).set_title(title)
    print(f"{problem:6}" + "".join(f"{score:14.2f}" for score in scores[i]))
print(f"Root on average: {scores[:, -1].mean():.1f} dB")
figure.savefig(args.out)
