"""
A schedule
==========

Any function from the iteration to a functional is a schedule. This one lowers the threshold.
"""

import odl
from _common import arguments, compare

import odl_nid as nid

args = arguments("own_schedule")
A, g, truth = nid.phantoms.paper_problem(size=args.size)
fit = 0.5 * odl.functionals.L2NormSquared(A.range).translated(g) * A
threshold = nid.Geometric(30.0, 1.0, steps=150)


def regulariser(n):
    # The weight keeps the largest flux, weight·threshold/2, the same.
    return nid.NID(A.domain, nid.PeronaMalik(threshold(n)), 4e-4 / threshold(n))


objectives = {
    "fixed": regulariser(150),
    "scheduled": nid.ScheduledFunctional(A.domain, regulariser),
}
images = {
    name: nid.LBFGSSolver(fit + each, (0, None)).solve(max_iter=300).x
    for name, each in objectives.items()
}
compare(truth, images, args.out)
