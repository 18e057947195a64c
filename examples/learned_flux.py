"""
A learned flux
==============

The flux is fitted to four noisy images, and drawn beside Perona and Malik's best.
"""

import numpy as np
import odl
from _common import arguments, compare

import odl_nid as nid

args, knots = arguments("learned_flux", size=48), np.geomspace(0.05, 30, 10)
X = odl.uniform_discr([-1, -1], [1, 1], [args.size] * 2, dtype="float32")
A, truth = odl.IdentityOperator(X), odl.phantom.shepp_logan(X, modified=True) + 0.1
*pairs, (_, g, _) = [(A, truth + odl.phantom.white_noise(X, 0, 0.05, k), truth) for k in range(5)]


def spline(fluxes):
    return nid.NID(X, nid.SplinePenalty(knots, fluxes))


def classic(weight, threshold):
    return nid.NID(X, nid.PeronaMalik(threshold), weight)


terms = {"Perona-Malik": classic(**nid.learn(classic, pairs, {"weight": 3e-3, "threshold": 1.0}))}
terms["learned"] = spline(**nid.learn(spline, pairs, {"fluxes": np.full(10, 2e-3)}))
fit = 0.5 * odl.functionals.L2NormSquared(X).translated(g)
images = {name: nid.LBFGSSolver(fit + R, (0, None)).solve(g).x for name, R in terms.items()}
s = np.geomspace(0.01, 40, 200)
fluxes = {name: (s, R.weights[0] * R.penalties[0].flux(s)) for name, R in terms.items()}
compare(truth, images, args.out, ("gradient magnitude", "flux", fluxes))
