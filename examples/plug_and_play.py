"""
Plug-and-play
=============

``NeuralDenoiser`` takes the place of a proximal in half-quadratic splitting, with a noise that
falls from step to step. The last picture shows the diffusivity that the network sets.
"""

import matplotlib.pyplot as plt
import numpy as np
import odl
from _common import arguments, compare

import odl_nid as nid

args = arguments("plug_and_play")
truth = nid.phantoms.paper_problem(analytic=True, size=args.size).truth
space, deviation = truth.space, 0.02
A = nid.Blur(space, np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]), boundary="reflect")
g = A(truth) + deviation * odl.phantom.white_noise(space, seed=0)

squares = odl.functionals.L2NormSquared(space)
x = g
for noise in np.geomspace(0.2, 0.03, 8).tolist():
    hold = 0.25 * (deviation / noise) ** 2
    fitted = nid.LBFGSSolver(squares.translated(g) * A + hold * squares.translated(x)).solve(x).x
    denoiser = nid.NeuralDenoiser(space, noise=noise)
    x = denoiser(fitted)

compare(truth, {"blurred": g, "plug-and-play": x}, args.out, spare=1)
spare = plt.gcf().axes[-1]
nid.plots.plot_image(denoiser.diffusivity(fitted), spare, cmap="magma").set_title("diffusivity")
plt.savefig(args.out)
