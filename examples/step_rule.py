"""
A step rule
===========

A rule of one's own beside Wolfe's.
"""

import numpy as np
import odl
from _common import arguments, compare

import odl_nid as nid


class Secant(nid.StepRule):
    """Go to where the slope would vanish if it were linear, and halve until the value falls."""

    def step(self, ray):
        rise = ray.slope(1.0) - ray.slope(0)
        t = min(-ray.slope(0) / rise if rise > 0 else 1.0, ray.longest)
        while t >= ray.shortest and not ray.value(t) < ray.value(0):
            t /= 2
        return t if t >= ray.shortest else None


args, images, curves = arguments("step_rule"), {}, {}
A, g, truth = nid.phantoms.paper_problem(size=args.size)
fit = 0.5 * odl.functionals.L2NormSquared(A.range).translated(g) * A
for name, rule in (("Wolfe", nid.Wolfe()), ("secant", Secant())):
    solver = nid.BBWolfeSolver(fit + nid.TotalVariation(A.domain, 6e-5), rule=rule)
    result = solver.solve(max_iter=100)
    values = [step.value for step in result.history]
    images[name], curves[name] = result.x, (np.arange(1, len(values) + 1), values)
compare(truth, images, args.out, ("iteration", "objective", curves))
