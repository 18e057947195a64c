"""
Photon counts
=============

Emission counts, with ODL's Kullback-Leibler divergence as the data term.
"""

import numpy as np
import odl
from _common import arguments, compare

import odl_nid as nid

args = arguments("poisson")
A, _, truth = nid.phantoms.paper_problem(size=args.size)
dose, background = 2000.0, 0.01
expected = A + background * A.range.one()
counts = np.random.default_rng(0).poisson(dose * expected(truth).data)
g = A.range.element((counts / dose).astype("float32"))

fit = odl.functionals.KullbackLeibler(A.range, prior=g) * expected
adaptive = nid.AdaptiveNID(
    nid.TotalVariation(A.domain, 2e-4), nid.NID(A.domain, nid.PeronaMalik(2.0), 5e-4)
)
result = nid.LBFGSSolver(fit + adaptive, bounds=(0, None)).solve(0.1 * A.domain.one())
compare(truth, {"FBP": nid.fbp(A, g - background), "A-NID": result.x}, args.out)
