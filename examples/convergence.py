"""
Convergence as the noise falls
==============================

The paper's theorem: if the weight falls with the noise δ, and more slowly than δ², the
minimisers tend to the truth. Here it is proportional to δ.
"""

import numpy as np
import odl
from _common import arguments, compare
from odl.applications import tomo

import odl_nid as nid

args = arguments("convergence", size=48)
X = odl.uniform_discr([-1, -1], [1, 1], [args.size] * 2)
A = nid.ray_transform(X, tomo.parallel_beam_geometry(X, num_angles=args.size))
truth, noise = odl.phantom.shepp_logan(X, modified=True), odl.phantom.white_noise(A.range, seed=0)
regulariser = 0.2 * nid.TotalVariation(X) + nid.NID(X, nid.PeronaMalik(2.0))

x, images, errors, levels = X.zero(), {}, [], np.geomspace(1e-1, 1e-4, 7)
for delta in levels.tolist():
    fit = 0.5 * odl.functionals.L2NormSquared(A.range).translated(A(truth) + delta * noise) * A
    x = nid.LBFGSSolver(fit + 0.02 * delta * regulariser, (0, None)).solve(x).x
    errors.append((x - truth).norm() / truth.norm())
    images[f"δ = {delta:.0e}"] = x
shown = dict(list(images.items())[::3])
compare(truth, shown, args.out, ("noise δ", "relative error", {"NID": (levels, errors)}))
