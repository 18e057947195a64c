"""
Spectral CT
===========

Three energies see other views, and share their edges through one magnitude.
"""

import numpy as np
import odl
from _common import arguments, compare
from odl.applications import tomo

import odl_nid as nid

args = arguments("spectral", size=64)
X = odl.uniform_discr([-1, -1], [1, 1], [args.size] * 2, dtype="float32")
head = odl.phantom.shepp_logan(X, modified=True).data.clip(0)
truth = (X**3).element([head**0.5, 2 * head * (1.2 - head), head])

bins = odl.uniform_partition(-1, 1, args.size)
turns = [odl.uniform_partition(k * np.pi / 36, np.pi + k * np.pi / 36, 12) for k in range(3)]
A = odl.DiagonalOperator(*(nid.ray_transform(X, tomo.Parallel2dGeometry(t, bins)) for t in turns))
g = A(truth) + odl.phantom.white_noise(A.range, stddev=0.005, seed=0)

start = {"weight": 1e-4}
alone = nid.tune(A[2], g[2], lambda weight: nid.TotalVariation(X, weight), start)
shared = nid.tune(A, g, lambda weight: nid.TotalVariation(X**3, weight), start)
compare(truth[2], {"one energy": alone.x, "shared edges": shared.x[2]}, args.out)
