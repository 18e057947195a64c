"""
ODL's own solvers
=================

Our regularisers in one of ODL's own solvers. A schedule is stepped by hand, with ``at``.
"""

import odl
from _common import arguments, compare

import odl_nid as nid

args = arguments("odl_solver")
A, g, truth = nid.phantoms.paper_problem(size=args.size)
fit = 0.5 * odl.functionals.L2NormSquared(A.range).translated(g) * A
adaptive = nid.AdaptiveNID(
    nid.TotalVariation(A.domain, 6e-5, 0.1), nid.NID(A.domain, nid.PeronaMalik(2.0), 1.5e-4)
)

x, images = nid.fbp(A, g), {}
for n in (0, 300):
    objective = fit + adaptive.at(n)
    search = odl.solvers.BacktrackingLineSearch(objective)
    odl.solvers.bfgs_method(objective, x, line_search=search, maxiter=40, num_store=5)
    images[f"at({n})"] = x.copy()
compare(truth, images, args.out)
