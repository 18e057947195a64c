"""A user's problem exactly as it was given, and solves of it that end when the image rests."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import odl
from odl.functionals import Functional

from odl_nid._base.layout import Element, Layout, to_numpy
from odl_nid._base.validate import Array
from odl_nid.functionals.base import ArrayFunctional
from odl_nid.functionals.scheduled import frozen, holds_schedule
from odl_nid.model.arguments import as_operator
from odl_nid.model.measurement import Measurement
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.identify import identify, limits_of
from odl_nid.model.noise.neighbours import Evidence
from odl_nid.model.noise.spread import WHITE
from odl_nid.model.noise.stored import asked_for
from odl_nid.model.problem import Problem
from odl_nid.operators.foreign import is_foreign, with_true_adjoint
from odl_nid.solvers.bounds import is_bound
from odl_nid.solvers.expression import Argument, leaves
from odl_nid.solvers.result import Result
from odl_nid.solvers.solvers import LBFGSSolver, read_start
from odl_nid.tuning.stopping import AtRest

_CHECK_EVERY = 10
_CONVEX = odl.functionals.L2NormSquared, odl.functionals.ConstantFunctional, odl.functionals.Huber
# A schedule has ended when its value stays within this share. It is followed for so many steps.
_ENDED, _LONGEST_SCHEDULE = 1e-4, 20_000


def read_problem(
    operator: Any, data: Any, weights: Any, bounds: Any, shape: Any = None, x0: Any = None
) -> Problem:
    """Return the problem with its ``start``: ``x0``, zero, or where the operator has a slope.

    An adjoint that is off by a factor is mended, which leaves the objective as it is.
    """
    operator = as_operator(operator, data, shape)
    if operator.is_linear and is_foreign(operator):
        operator = with_true_adjoint(operator)
    problem = Problem.read(operator, data, weights, bounds)
    start = read_start(x0, problem.domain)
    if x0 is None and not operator.is_linear:
        anchor = Measurement.read(*as_given(problem), None).anchor
        start = start if anchor is None else anchor
    return replace(problem, start=start)


def fitted_noise(wish: NoiseModel | str, problem: Problem, x: Array) -> NoiseModel:
    """Return the model that was asked for or that the residual of ``x`` shows, with its scales."""
    evidence = Evidence.of_fit(problem.project(x), problem.data, problem.weights)
    model = asked_for(wish, problem.data, problem.weights) or identify(
        evidence, limits_of(evidence.data)
    )
    return model.fitted(*evidence[:3])


def data_term(problem: Problem, noise: NoiseModel) -> Functional:
    if noise == WHITE:
        return problem.fit()
    _, data, weights, _ = as_given(problem)
    return noise.functional(problem.operator.range, data, weights) * problem.operator


@dataclass(frozen=True)
class Truth:
    """A known image, and the cells of the domain that it is for."""

    values: Array
    cells: Array

    @staticmethod
    def read(given: Any, problem: Problem) -> "Truth":
        """It may be for the whole domain or for the part that the operator sees."""
        domain, seen = problem.domain, problem.seen_cells
        parts = [k for k, place in enumerate(domain.places) if seen[place].any()]
        if len(parts) == 1 and _fits(given, domain.parts[parts[0]]):
            values = np.zeros(domain.size, domain.dtype)
            values[domain.places[parts[0]]] = domain.parts[parts[0]].read("the truth", given)
        else:
            values = domain.read("the truth", given)
        if not np.isfinite(values).all():
            raise ValueError("the truth holds values that are NaN or infinite")
        return Truth(values, seen)

    def misses(self, x: Array) -> Array:
        return np.where(self.cells, x - self.values, 0)

    def error(self, x: Array) -> float:
        return float(np.sum(self.misses(x).astype(float) ** 2) / self.cells.sum())


def _fits(given: Any, layout: Layout) -> bool:
    if isinstance(given, list | tuple) and any(hasattr(each, "space") for each in given):
        return False
    return to_numpy(given).shape in (layout.shape, layout.space.shape)


def rough_image(problem: Problem) -> Array:
    """Return a quick, feasible image."""
    if problem.operator.is_linear:
        return problem.rough_image()
    solver = LBFGSSolver(problem.fit(), as_given(problem)[3])
    return problem.domain.flat(solver.solve(start_of(problem), _CHECK_EVERY).x)


def start_of(problem: Problem) -> Element:
    assert problem.start is not None
    return problem.domain.element(problem.start)


def as_given(problem: Problem) -> tuple[Any, Any, Any, Any]:
    data, weights = (e.reshape(problem.samples.shape) for e in (problem.data, problem.weights))
    return problem.operator, data, weights, None if problem.domain.is_complex else problem.bounds()


def has_one_minimum(problem: Problem, noise: NoiseModel, regulariser: Functional) -> bool:
    """Tell whether the objective is known to be convex, so that its start makes no difference."""

    def is_convex(term: Functional) -> bool:
        return term._is_convex() if isinstance(term, ArrayFunctional) else isinstance(term, _CONVEX)

    terms = [each for each in leaves(regulariser, 1.0, Argument()) if not is_bound(each)]
    is_fit_convex = problem.operator.is_linear and noise._convex() == noise
    return is_fit_convex and all(e.weight >= 0 and is_convex(e.functional) for e in terms)


def schedule_length(regulariser: Functional, x: Element) -> int:
    """Return the iteration from which the regulariser's value at ``x`` stays as it is."""
    if not holds_schedule(regulariser):
        return 0
    iterations = np.unique(np.geomspace(1, _LONGEST_SCHEDULE, 80).astype(int)).tolist()
    values = np.array([frozen(regulariser, n)(x) for n in iterations])
    moving = np.flatnonzero(np.abs(values - values[-1]) > _ENDED * np.abs(values).max())
    return iterations[moving[-1] + 1] if moving.size else 0


def minimised(
    problem: Problem,
    noise: NoiseModel,
    regulariser: Functional,
    start: Array,
    near: Array,
    most: int,
    rest: float,
) -> Result:
    """Run `LBFGSSolver` through any schedule, and then for up to ``most`` iterations.

    It stops when ten of those move the image by less than ``rest`` times its way from ``near``.
    """
    layout = problem.domain
    scheduled = schedule_length(regulariser, layout.element(near))
    least = scheduled + _CHECK_EVERY
    is_at_rest = AtRest(layout, start, near, rest, _CHECK_EVERY, least, problem.seen_cells)
    solver = LBFGSSolver(data_term(problem, noise) + regulariser, as_given(problem)[3])
    return solver.solve(layout.element(start), scheduled + most, stop=is_at_rest)
