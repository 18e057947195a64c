"""A user's problem exactly as it was given, and solves of it that end when the image rests."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from odl.functionals import Functional

from odl_nid._base.layout import Layout, to_numpy
from odl_nid._base.validate import Array
from odl_nid.model.measurement import Measurement
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.spread import WHITE
from odl_nid.model.problem import LinearProblem, require_operator
from odl_nid.operators.foreign import MatrixProduct, is_foreign, is_matrix, with_true_adjoint
from odl_nid.recipes.kinds import kind_of
from odl_nid.solvers.bounds import Box, narrowed
from odl_nid.solvers.descent import Descent
from odl_nid.solvers.objective import Objective
from odl_nid.solvers.result import Status
from odl_nid.solvers.searches import Wolfe

_CHECK_EVERY, _MEMORY = 10, 5


def read_problem(operator: Any, data: Any, weights: Any, bounds: Any) -> LinearProblem:
    """An adjoint that is off by a factor is mended, which leaves the objective as it is."""
    if is_matrix(operator):
        operator = MatrixProduct(operator, None, data)
    require_operator(operator)
    if operator.is_linear and is_foreign(operator):
        operator = with_true_adjoint(operator)
    return LinearProblem.read(operator, data, weights, bounds)


def data_term(problem: LinearProblem, noise: NoiseModel) -> Functional:
    if noise == WHITE:
        return problem.fit()
    _, data, weights, _ = _as_given(problem)
    return noise.functional(problem.operator.range, data, weights) * problem.operator


@dataclass(frozen=True)
class Truth:
    """A known image, and the cells of the domain that it is for."""

    values: Array
    cells: Array

    @staticmethod
    def read(given: Any, problem: LinearProblem) -> "Truth":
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


def start_of(problem: LinearProblem) -> Array:
    """Return a quick, feasible image."""
    if problem.operator.is_linear:
        return kind_of(problem).start()
    anchor = Measurement.read(*_as_given(problem), None).anchor
    x = np.zeros(problem.domain.size, problem.domain.dtype) if anchor is None else anchor
    return minimiser(problem.fit(), problem, x, _CHECK_EVERY, 0.0)[0]


def _as_given(problem: LinearProblem) -> tuple[Any, Any, Any, Any]:
    data, weights = (e.reshape(problem.samples.shape) for e in (problem.data, problem.weights))
    return problem.operator, data, weights, None if problem.domain.is_complex else problem.bounds()


def minimiser(
    objective: Functional, problem: LinearProblem, start: Array, most: int, rest: float
) -> tuple[Array, Status]:
    """Iterate until ten steps move the image by less than ``rest`` times its way from the start."""
    box = Box(*narrowed(objective, *problem.limits(), problem.domain))
    descent = Descent(Objective(objective), box, Wolfe(), _MEMORY)
    descent.begin(start.copy())
    descent.shorten_first_step()
    before, seen = start, problem.seen_cells
    while (status := descent.step(0.0, most)) is None:
        if len(descent.history) % _CHECK_EVERY == 0:
            x = descent.point.x
            moved, way = (np.linalg.norm((x - each)[seen]) for each in (before, start))
            if moved <= rest * way and descent.objective.moving() is False:
                return x, Status.CONVERGED
            before = x
    return descent.point.x, status
