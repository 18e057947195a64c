"""
Composing objectives
====================

Objectives are plain ODL expressions.
"""

import odl
from _common import arguments, compare

import odl_nid as nid

args = arguments("compose")
A, g, truth = nid.phantoms.paper_problem(size=args.size)
space = A.domain

fit = 0.5 * odl.functionals.L2NormSquared(A.range).translated(g) * A
tv = nid.TotalVariation(space, weight=6e-5, epsilon=0.01)
edges = nid.NID(space, nid.PeronaMalik(threshold=2.0), weight=1.5e-4)

start = nid.fbp(A, g)
smooth = nid.LBFGSSolver(fit + tv, bounds=(0, None)).solve(start)
sharp = nid.LBFGSSolver(fit + 0.25 * tv + edges, bounds=(0, None)).solve(smooth.x)
compare(truth, {"FBP": start, "TV": smooth.x, "then NID": sharp.x}, args.out)
