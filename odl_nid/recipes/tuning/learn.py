"""Fitting the parameters of any functional to examples."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from odl.functionals import Functional
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, minres

from odl_nid._base.layout import Element
from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array, whole
from odl_nid.functionals.scheduled import holds_schedule
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes.tuning.parameters import Build, Parameters
from odl_nid.recipes.tuning.solving import Truth, minimiser, read_problem, start_of
from odl_nid.solvers.curvature import hessian_at
from odl_nid.solvers.objective import DIRECT, Objective
from odl_nid.solvers.result import Status

_REACH = 4  # octaves
_STEP = {"float32": 2e-2, "float64": 1e-4}  # octaves, for differences in the parameters
_REST = {"float32": 1e-4, "float64": 1e-7}
_LINEAR_TOLERANCE = {"float32": 1e-5, "float64": 1e-10}


@dataclass(frozen=True)
class Example:
    problem: LinearProblem
    truth: Truth
    start: Array

    @staticmethod
    def read(given: Any, bounds: Any) -> "Example":
        if not isinstance(given, tuple | list) or len(given) != 3:
            raise ValueError("each example must be a triple (operator, data, truth)")
        problem = read_problem(given[0], given[1], None, bounds)
        truth = Truth.read(given[2], problem)
        if bounds is None and not problem.domain.is_complex and truth.values.min() >= 0:
            problem = problem.within(0, math.inf)
        return Example(problem, truth, start_of(problem))

    def solved(self, regulariser: Functional, max_iter: int) -> tuple[Array, float, Array]:
        """Return the minimiser, the logarithm of its error, and that loss's adjoint state.

        A change δ of the regulariser's gradient changes the loss by −⟨adjoint state, δ⟩.
        """
        problem, layout = self.problem, self.problem.domain
        objective, precision = problem.fit() + regulariser, layout.dtype.name
        x, status = minimiser(objective, problem, self.start, max_iter, _REST[precision])
        if status is Status.NON_FINITE:
            raise ValueError("the objective or its gradient is not finite; check build and start")
        error = max(self.truth.error(x), np.finfo(float).tiny)
        low, high = problem.limits()
        free, hessian = (x > low) & (x < high), hessian_at(objective, x)
        weights = layout.weights / np.mean(layout.weights)

        def product(way: Array) -> Array:
            return np.where(free, weights * hessian(free * way.ravel()), 0)

        pull = free * self.truth.misses(x) * (2 / (error * self.truth.cells.sum()))
        adjoint, _ = minres(
            LinearOperator((x.size, x.size), product, dtype=float),
            pull.astype(float),
            rtol=_LINEAR_TOLERANCE[precision],
            maxiter=max_iter,
        )
        return x, math.log(error), free * weights * adjoint


def _gradient(objective: Objective, x: Array) -> Array:
    shares = objective.gradient(objective.evaluate({DIRECT: x}))
    return np.sum(list(shares.values()), axis=0, dtype=float)


def loss_and_slopes(
    point: Array, parameters: Parameters, examples: Sequence[Example], max_iter: int
) -> tuple[float, Array]:
    """Return the mean logarithm of the examples' squared errors, and its gradient."""
    solved = parallel(lambda e: e.solved(parameters.functional(point), max_iter), examples)
    step, slopes = _STEP[examples[0].problem.domain.dtype.name], np.zeros(len(point))
    for k, move in enumerate(step * np.eye(len(point))):
        above, below = (Objective(parameters.functional(point + s * move)) for s in (1, -1))
        for x, _, adjoint in solved:
            slopes[k] -= np.sum(adjoint * (_gradient(above, x) - _gradient(below, x))) / (2 * step)
    return float(np.mean([loss for _, loss, _ in solved])), slopes / len(solved)


def learn(
    build: Build,
    examples: Sequence[tuple[Any, Element, Element]],
    start: Mapping[str, Any],
    *,
    bounds: Any = None,
    steps: int = 30,
    max_iter: int = 500,
) -> dict[str, Any]:
    """Return the parameters with which a regulariser gives the best mean PSNR on examples.

    Each image minimises ½‖operator(x) − data‖² plus the functional ``build(**parameters)``. The
    gradient with respect to all parameters costs one linear solve with the Hessian there, so a few
    dozen numbers take little longer than one.

    Parameters
    ----------
    build : callable
        Takes the parameters by name, and returns a smooth Functional.
    examples : sequence of tuple
        Each is ``(operator, data, truth)``. All operators have the same domain.
    start : dict
        Each parameter's first value, a number or an array. A positive one stays positive.
    bounds : optional
        As for `reconstruct`. By default x ≥ 0, for an example whose truth is nowhere negative.
    steps : int
        About how often all examples are solved.
    max_iter : int
        The most iterations of each solve.

    Examples
    --------
    >>> A, g, truth = nid.phantoms.paper_problem(size=24)
    >>> build = lambda weight: nid.TotalVariation(A.domain, weight)
    >>> 1e-6 < nid.learn(build, [(A, g, truth)], {"weight": 1e-2})["weight"] < 1e-3
    True
    """
    steps, max_iter = whole("steps", steps, 1), whole("max_iter", max_iter, 1)
    if not (read := [Example.read(each, bounds) for each in examples]):
        raise ValueError("there are no examples to learn from")
    space = read[0].problem.operator.domain
    if any(each.problem.operator.domain != space for each in read):
        raise ValueError("the operators of all examples must have the same domain")
    parameters = Parameters(build, start, space)
    if holds_schedule(parameters.functional(origin := np.zeros(parameters.count))):
        raise ValueError("a schedule has no minimiser to learn through; build functional.at(n)")
    tried = []

    def loss(point: Array) -> tuple[float, Array]:
        value, slopes = loss_and_slopes(point, parameters, read, max_iter)
        tried.append((value, point.copy()))
        return value, slopes

    # A search that overshoots onto a plateau finds no slope there, so each goes only so far.
    while len(tried) < steps:
        near = [(each - _REACH, each + _REACH) for each in origin]
        options = {"maxfun": steps - len(tried), "maxls": 6, "ftol": 1e-5}
        minimize(loss, origin, jac=True, method="L-BFGS-B", bounds=near, options=options)
        before, origin = origin, min(tried, key=lambda each: each[0])[1]
        if np.abs(origin - before).max() < _REACH / 2:
            break
    return parameters.at(origin)
