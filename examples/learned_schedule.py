"""
Learning A-NID's schedules
==========================

ω and ζ are fitted to eight scans of 14 views, and scored on eight others beside the ones that
``paper_table.py`` sets by hand. For each schedule, both weights are chosen against the truth.
"""

import matplotlib.pyplot as plt
import numpy as np
import odl
from _common import arguments, compare

import odl_nid as nid

args = arguments("learned_schedule", size=32)
X = odl.uniform_discr([-1, -1], [1, 1], [args.size] * 2, dtype="float32")
A = nid.ray_transform(X, odl.applications.tomo.parallel_beam_geometry(X, num_angles=14))
steps = args.size**2 // 34
BY_HAND = {"floor": 0.22, "handover": 400, "first_zeta": 0.3, "last_zeta": 1.0}


def scan(seed):
    """Return the operator, the data and the truth for a head whose inner ellipses are moved."""
    rng, shapes = np.random.default_rng(seed), odl.phantom.shepp_logan_ellipsoids(2, modified=True)
    for shape in shapes[2:]:
        shape[3:5] += rng.uniform(-0.1, 0.1, 2)
    truth = odl.phantom.ellipsoid_phantom(X, shapes)
    exact = A(truth)
    return A, exact + odl.phantom.white_noise(A.range, 0, 0.01 * exact.data.max(), seed), truth


def schedules(floor, handover, first_zeta, last_zeta):
    omega = nid.Sigmoid(1.0, floor, midpoint=handover, width=handover / 8)
    zeta = nid.Sigmoid(first_zeta, last_zeta, midpoint=1.375 * handover, width=0.15 * handover)
    return {"omega": omega, "zeta": zeta}


def anid(tv, edges, **numbers):
    """``edges`` keeps the last flux's height, wherever ζ puts its peak."""
    numbers = BY_HAND | numbers
    sharp = nid.NID(X, nid.PeronaMalik(0.3), edges / numbers["last_zeta"], stencil="symmetric")
    smooth = nid.TotalVariation(X, tv, 0.3, stencil="symmetric")
    return nid.AdaptiveNID(smooth, sharp, **schedules(**numbers))


training, unseen = [scan(k) for k in range(8)], [scan(k) for k in range(8, 16)]
weights = nid.learn(anid, training, {"tv": 1e-4, "edges": 3e-3}, steps=steps // 2, max_iter=100)
hand_set, ranges = weights | BY_HAND, {"floor": (0.01, 1), "handover": (20, 500)}
learned = nid.learn(anid, training, hand_set, ranges=ranges, steps=steps, max_iter=100)

images, n = {}, np.arange(1000)
for name, parameters in {"hand-set": hand_set, "learned": learned}.items():
    scores = []
    for _, g, truth in unseen:
        fit = 0.5 * odl.functionals.L2NormSquared(A.range).translated(g) * A
        images[name] = nid.LBFGSSolver(fit + anid(**parameters), (0, None)).solve(max_iter=1500).x
        scores.append(nid.metrics.psnr(images[name], truth))
    print(f"{name}, on average: {np.mean(scores):.2f} dB")

compare(truth, images, args.out, spare=1)
for style, name, parameters in ("--", "hand-set", hand_set), ("-", "learned", learned):
    curves = schedules(**{each: parameters[each] for each in BY_HAND})
    for colour, symbol, curve in zip(("C0", "C1"), "ωζ", curves.values()):
        plt.plot(n, [curve(each) for each in n], colour + style, label=f"{symbol}, {name}")
plt.xlabel("iteration")
plt.legend(fontsize="small")
plt.savefig(args.out)
