"""
Total generalised variation
===========================

TGV from two operators on the space of images u and fields v, with both weights tuned.
"""

import numpy as np
import odl
from _common import arguments, compare

import odl_nid as nid

args = arguments("tgv", size=64)
X = odl.uniform_discr([-1, -1], [1, 1], [args.size] * 2, dtype="float32")
x, y = X.meshgrid
truth = X.element(np.float32(0.4 + 0.2 * x + (x**2 + y**2 < 0.4) * (0.2 - 0.5 * y)))
g = truth + odl.phantom.white_noise(X, stddev=0.05, seed=0)

gradient = nid.SmoothedGradient(X)
pairs = odl.ProductSpace(X, gradient.range)
u, v = odl.ComponentProjection(pairs, 0), odl.ComponentProjection(pairs, 1)
slopes, bends = gradient * u - v, nid.SymmetrisedGradient(gradient.range) * v


def tgv(weight, ratio):
    first = nid.TotalVariation(pairs, weight, operator=slopes)
    return first + nid.TotalVariation(pairs, weight * ratio, operator=bends)


tv = nid.tune(odl.IdentityOperator(X), g, lambda w: nid.TotalVariation(X, w), {"w": 1e-3})
tuned = nid.tune(u, g, tgv, start={"weight": 1e-3, "ratio": 0.05})
compare(truth, {"noisy": g, "TV": tv.x, "TGV": tuned.x[0]}, args.out)
