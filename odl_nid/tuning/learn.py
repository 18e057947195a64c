"""Fitting the parameters of any functional to examples."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from odl.functionals import Functional
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, minres

from odl_nid._base.layout import Element
from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array, whole
from odl_nid.functionals.scheduled import holds_schedule
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.stored import as_wish
from odl_nid.model.problem import Problem
from odl_nid.solvers.curvature import hessian_at
from odl_nid.solvers.objective import DIRECT, Objective
from odl_nid.solvers.result import Status
from odl_nid.tuning.parameters import Build, Parameters, Ranges
from odl_nid.tuning.search import lowest_point
from odl_nid.tuning.solving import (
    Truth,
    data_term,
    fitted_noise,
    has_one_minimum,
    minimised,
    read_problem,
    rough_image,
)

_REACH = 4  # octaves
_STEP = {"float32": 2e-2, "float64": 1e-4}  # octaves, for differences in the parameters
_REST = {"float32": 1e-4, "float64": 1e-7}
_LINEAR_TOLERANCE = {"float32": 1e-5, "float64": 1e-10}


@dataclass(frozen=True)
class Example:
    problem: Problem
    noise: NoiseModel
    truth: Truth
    rough: Array

    @staticmethod
    def read(
        given: Any, bounds: Any, noise: Any = "gaussian", shape: Any = None, x0: Any = None
    ) -> "Example":
        if not isinstance(given, tuple | list) or len(given) != 3:
            raise ValueError("each example must be a triple (operator, data, truth)")
        problem = read_problem(given[0], given[1], None, bounds, shape, x0)
        truth = Truth.read(given[2], problem)
        if bounds is None and not problem.domain.is_complex and truth.values.min() >= 0:
            problem = problem.within(0, math.inf)
        rough = rough_image(problem)
        return Example(problem, fitted_noise(as_wish(noise)[0], problem, rough), truth, rough)

    @cached_property
    def contrast(self) -> float:
        return Objective(data_term(self.problem, self.noise), start=self.problem.start).contrast

    def image(self, regulariser: Functional, max_iter: int) -> Array:
        problem, rest = self.problem, _REST[self.problem.domain.dtype.name]
        start = self.rough if has_one_minimum(problem, self.noise, regulariser) else problem.start
        assert start is not None
        result = minimised(problem, self.noise, regulariser, start, self.rough, max_iter, rest)
        if result.status is Status.NON_FINITE:
            raise ValueError("the objective or its gradient is not finite; check build and start")
        return problem.domain.flat(result.x)

    def solved(self, regulariser: Functional, max_iter: int) -> tuple[Array, float, Array]:
        """Return the minimiser, the logarithm of its error, and that loss's adjoint state.

        A change δ of the regulariser's gradient changes the loss by −⟨adjoint state, δ⟩.
        """
        problem, layout, x = self.problem, self.problem.domain, self.image(regulariser, max_iter)
        objective, precision = data_term(problem, self.noise) + regulariser, layout.dtype.name
        error = max(self.truth.error(x), np.finfo(float).tiny)
        low, high = problem.limits()
        free, hessian = (x > low) & (x < high), hessian_at(objective, x, self.contrast)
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


def _gradient(regulariser: Functional, example: Example, x: Array) -> Array:
    objective = Objective(regulariser, contrast=example.contrast)
    shares = objective.gradient(objective.evaluate({DIRECT: x}))
    return np.sum(list(shares.values()), axis=0, dtype=float)


def loss_and_slopes(
    point: Array, parameters: Parameters, examples: Sequence[Example], max_iter: int
) -> tuple[float, Array]:
    """Return the mean logarithm of the examples' squared errors, and its gradient."""
    solved = parallel(lambda e: e.solved(parameters.functional(point), max_iter), examples)
    step, slopes = _STEP[examples[0].problem.domain.dtype.name], np.zeros(len(point))
    for k, move in enumerate(step * np.eye(len(point))):
        ends = [np.clip(point + way * move, *parameters.box) for way in (1, -1)]
        above, below = map(parameters.functional, ends)
        for example, (x, _, adjoint) in zip(examples, solved):
            change = _gradient(above, example, x) - _gradient(below, example, x)
            slopes[k] -= np.sum(adjoint * change) / (ends[0][k] - ends[1][k] or 1)
    return float(np.mean([loss for _, loss, _ in solved])), slopes / len(solved)


class _Trials:
    """The losses of the points that were tried. Only the first may fail with an error."""

    def __init__(self, parameters: Parameters, examples: Sequence[Example], max_iter: int) -> None:
        self.parameters, self.examples, self.max_iter = parameters, examples, max_iter
        self.tried: list[tuple[float, Array]] = []

    @property
    def best(self) -> Array:
        return min(self.tried, key=lambda each: each[0])[1]

    def _recorded(
        self, trial: Callable[[], tuple[float, Array]], point: Array
    ) -> tuple[float, Array]:
        try:
            loss, slopes = trial()
        except Exception:
            if not self.tried:
                raise
            loss, slopes = max(each[0] for each in self.tried) + 1, 0 * point
        self.tried.append((loss, point.copy()))
        return loss, slopes

    def with_slopes(self, point: Array) -> tuple[float, Array]:
        trial = partial(loss_and_slopes, point, self.parameters, self.examples, self.max_iter)
        return self._recorded(trial, point)

    def loss(self, point: Array) -> float:
        def error(example: Example) -> float:
            x = example.image(self.parameters.functional(point), self.max_iter)
            return math.log(max(example.truth.error(x), np.finfo(float).tiny))

        return self._recorded(
            lambda: (float(np.mean(parallel(error, self.examples))), point), point
        )[0]

    def descend(self, steps: int) -> None:
        """A search that overshoots onto a plateau finds no slope, so each goes only so far."""
        origin, (low, high) = np.zeros(self.parameters.count), self.parameters.box
        while len(self.tried) < steps:
            near = list(zip(np.maximum(origin - _REACH, low), np.minimum(origin + _REACH, high)))
            options = {"maxfun": steps - len(self.tried), "maxls": 6, "ftol": 1e-5}
            minimize(
                self.with_slopes, origin, jac=True, method="L-BFGS-B", bounds=near, options=options
            )
            before, origin = origin, self.best
            if np.abs(origin - before).max() < _REACH / 2:
                break


def learn(
    build: Build,
    examples: Sequence[tuple[Any, Element, Element]],
    start: Mapping[str, Any],
    *,
    bounds: Any = None,
    steps: int = 30,
    max_iter: int = 500,
    ranges: Ranges | None = None,
    noise: str | float | NoiseModel = "gaussian",
    x0: Any = None,
    shape: int | Sequence[int] | None = None,
) -> dict[str, Any]:
    """Return the parameters with which a regulariser gives the best mean PSNR on examples.

    Each image minimises ½‖operator(x) − data‖² plus the functional ``build(**parameters)``. The
    gradient with respect to all parameters costs one linear solve with the Hessian there, so a few
    dozen numbers take little longer than one. A schedule's result is no minimiser of one
    functional, so its few numbers are searched for as by `tune`.

    Parameters
    ----------
    build : callable
        Takes the parameters by name, and returns a smooth Functional. It may be scheduled.
    examples : sequence of tuple
        Each is ``(operator, data, truth)``. All operators have the same domain.
    start : dict
        Each parameter's first value, a number or an array. A positive one stays positive.
    bounds : optional
        As for `reconstruct`. By default x ≥ 0, for an example whose truth is nowhere negative.
    steps : int
        About how often all examples are solved.
    max_iter : int
        The most iterations of each solve, after any schedule has ended.
    ranges, noise, shape
        As for `tune`.
    x0 : element, array or callable, optional
        Where solves start: zero, an image, or ``x0(operator, data)``, such as `fbp`.

    Examples
    --------
    >>> A, g, truth = nid.phantoms.paper_problem(size=24)
    >>> build = lambda weight: nid.TotalVariation(A.domain, weight)
    >>> 1e-6 < nid.learn(build, [(A, g, truth)], {"weight": 1e-2})["weight"] < 1e-3
    True
    """
    steps, max_iter = whole("steps", steps, 1), whole("max_iter", max_iter, 1)

    def start_for(example: Any) -> Any:
        return x0(*example[:2]) if callable(x0) and not hasattr(x0, "space") else x0

    if not (read := [Example.read(e, bounds, noise, shape, start_for(e)) for e in examples]):
        raise ValueError("there are no examples to learn from")
    space = read[0].problem.operator.domain
    if any(each.problem.operator.domain != space for each in read):
        raise ValueError("the operators of all examples must have the same domain")
    parameters = Parameters(build, start, space, ranges)
    trials, origin = _Trials(parameters, read, max_iter), np.zeros(parameters.count)
    if holds_schedule(parameters.functional(origin)):
        lowest_point(trials.loss, origin, steps, parameters.box)
    else:
        trials.descend(steps)
    if len(trials.tried) > 1 and not trials.best.any():
        text = "no trial scored better than the start, so the search did not move"
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    return parameters.at(trials.best)
