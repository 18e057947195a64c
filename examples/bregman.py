"""
Bregman iterations
==================

Each round replaces the regulariser by its Bregman distance, and wins back lost contrast.
"""

import odl
from _common import arguments, compare

import odl_nid as nid

args = arguments("bregman", size=96)
A, g, truth = nid.phantoms.paper_problem(size=args.size)
fit = 0.5 * odl.functionals.L2NormSquared(A.range).translated(g) * A
tv = nid.TotalVariation(A.domain, weight=1e-3)

x, subgradient, images = A.domain.zero(), A.domain.zero(), []
for _ in range(6):
    x = nid.LBFGSSolver(fit + tv.bregman(x, subgradient)).solve(x, max_iter=150).x
    subgradient = subgradient - fit.gradient(x)
    images.append(x)
compare(truth, {"round 1": images[0], "round 3": images[2], "round 6": x}, args.out)
