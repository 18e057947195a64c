"""
A new penalty
=============

A penalty of one's own, checked and then used.
"""

from dataclasses import dataclass

import odl
from _common import arguments, compare

import odl_nid as nid


@dataclass(frozen=True)
class Root(nid.Penalty):
    """Grows like the square root of the gradient magnitude."""

    threshold: float

    def value(self, s2):
        return 4 * self.threshold**2 * ((1 + s2 / self.threshold**2) ** 0.25 - 1)

    def diffusivity(self, s2):
        return (1 + s2 / self.threshold**2) ** -0.75


args = arguments("new_penalty")
nid.check_penalty(Root(0.5))
A, g, truth = nid.phantoms.paper_problem(size=args.size)
fit = 0.5 * odl.functionals.L2NormSquared(A.range).translated(g) * A
tv = nid.TotalVariation(A.domain, 6e-5)
adaptive = nid.AdaptiveNID(tv, nid.NID(A.domain, Root(0.5), 6e-4))
images = {
    name: nid.LBFGSSolver(fit + each, (0, None)).solve().x
    for name, each in (("TV", tv), ("Root", adaptive))
}
compare(truth, images, args.out)
