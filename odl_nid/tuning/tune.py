"""Choosing the parameters of any functional."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from odl.functionals import Functional
from scipy.optimize import brentq

from odl_nid._base.layout import Element
from odl_nid._base.validate import Array, one_of, positive, whole
from odl_nid.functionals.scheduled import frozen
from odl_nid.model.measurement import Measurement
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.spread import WHITE
from odl_nid.model.noise.stored import as_wish, asked_for
from odl_nid.model.problem import Problem
from odl_nid.model.problem.folds import held_out_folds
from odl_nid.solvers.result import Status
from odl_nid.tuning.criteria import AgainstTruth, Criterion, HeldOut, LeftOut
from odl_nid.tuning.parameters import Build, Parameters, Ranges
from odl_nid.tuning.search import OCTAVES, lowest_octave
from odl_nid.tuning.solving import (
    Truth,
    as_given,
    data_term,
    fitted_noise,
    has_one_minimum,
    read_problem,
    rough_image,
    start_of,
)
from odl_nid.tuning.tuner import Tuner

_FINAL_PATIENCE = 5
_SIGNED_MISFIT = 0.5  # Negative values are allowed if they cut the misfit to this share.
_PILOT_SOLVES = 10
_STILL_FALLING = 0.02


class Trial(NamedTuple):
    """Parameters that were tried, and their score. Lower is better."""

    parameters: dict[str, Any]
    score: float


@dataclass(frozen=True)
class Tuned:
    """What `tune` returns."""

    #: The image of the best parameters, an element of the operator's domain.
    x: Element = field(repr=False)
    #: The best parameters, by name.
    parameters: dict[str, Any]
    #: Each trial's ``parameters`` and ``score``, in order.
    trials: tuple[Trial, ...] = field(repr=False)
    #: What ``x`` minimises, and within which bounds.
    objective: Functional = field(repr=False)
    bounds: Any = field(repr=False)
    #: How the last solve ended.
    status: Status
    #: The number of solves, the last one included.
    solves: int
    #: The start from which `LBFGSSolver` reaches ``x``.
    x0: Element = field(default=None, repr=False)


def _with_sign(problem: Problem) -> Problem:
    """Return the problem with x ≥ 0, unless that clearly keeps it from fitting the data.

    Both fits are cut short, so that neither follows the noise far.
    """
    if problem.domain.is_complex:
        return problem
    bounded, misfits = problem.within(0, math.inf), []
    for each in (problem, bounded):
        residual = each.project(rough_image(each)) - each.data
        misfits.append(np.sum(each.weights * residual**2, dtype=float) / np.sum(each.weights > 0))
    is_signed = misfits[0] + problem.noise() ** 2 < _SIGNED_MISFIT * misfits[1]
    return problem if is_signed else bounded


def _warn_if_unfinished(tuner: Tuner, parameters: Parameters) -> None:
    """The best point should lie among the others, or on a plateau."""
    if len(tuner.attempts) > 1 and tuner.best is tuner.attempts[0]:
        text = "no trial scored better than the start, so the search did not move"
        warnings.warn(text, RuntimeWarning, stacklevel=3)
    points, best = np.array([each.point for each in tuner.attempts]), tuner.best
    *_, earlier = np.minimum.accumulate([e.error for e in tuner.attempts][:-3] or [best.error])
    is_outermost = (best.point >= points.max(axis=0)) | (best.point <= points.min(axis=0))
    is_outermost &= (parameters.box[0] < best.point) & (best.point < parameters.box[1])
    is_falling = best.error < (1 - _STILL_FALLING) * earlier
    if (moving := is_outermost & is_falling).any():
        names = ", ".join(dict.fromkeys(np.array(parameters.names())[moving].tolist()))
        warnings.warn(
            f"the search ended while {names} still moved; start again from the parameters found, "
            "or raise max_solves",
            RuntimeWarning,
            stacklevel=3,
        )


def tune(
    operator: Any,
    data: Element,
    build: Build,
    start: Mapping[str, Any],
    *,
    bounds: Any = None,
    noise: str | float | NoiseModel = "gaussian",
    weights: Any = None,
    truth: Element | None = None,
    max_solves: int = 40,
    max_iter: int = 300,
    x0: Element | None = None,
    ranges: Ranges | None = None,
    shape: int | Sequence[int] | None = None,
) -> Tuned:
    """Choose the parameters of a regulariser from the data, and solve with them.

    It minimises ½‖operator(x) − data‖² plus the functional ``build(**parameters)``, with exactly
    this operator and on any space. The parameters are those with which each sample is predicted
    best from the others, as estimated by generalised cross-validation. `LBFGSSolver` reaches the
    returned image from ``x0``, with the returned parameters and bounds.

    Parameters
    ----------
    operator, data, weights, shape
        As for `reconstruct`.
    build : callable
        Takes the parameters by name, and returns a smooth Functional on the operator's domain. It
        may be scheduled. A trial at which it raises an error counts as the worst.
    start : dict
        Each parameter's first value, best within a factor of ten. A positive one stays positive.
    bounds : optional
        As for `reconstruct`. By default x ≥ 0 in the parts that the operator sees, unless the data
        speak against it.
    noise : str, float or NoiseModel
        As for `reconstruct`, but white by default. Another model's loss takes the place of the
        squares. A number is the known standard deviation, and makes the score Stein's estimate.
    truth : element or array, optional
        Choose for the least squared error against this image instead, as papers do for baselines.
        On a product space it may be only the part that the operator sees.
    max_solves : int
        The most solves in all. A trial takes two, or one with ``truth``.
    max_iter : int
        The most iterations of a trial's solve, after any schedule has ended.
    x0 : element or array, optional
        Where solves start. The default is zero, as for the solvers.
    ranges : dict, optional
        ``(low, high)`` for some of the parameters. Either end may be None.

    Examples
    --------
    >>> A, g, truth = nid.phantoms.paper_problem(size=32)
    >>> tuned = nid.tune(A, g, lambda weight: nid.TotalVariation(A.domain, weight), {"weight": 1})
    >>> 1e-6 < tuned.parameters["weight"] < 1e-3
    True
    """
    left, max_iter = whole("max_solves", max_solves, 3) - 1, whole("max_iter", max_iter, 1)
    wish, level = as_wish(noise)
    problem = replace(read_problem(operator, data, weights, bounds, shape, x0), noise_level=level)
    parameters = Parameters(build, start, problem.operator.domain, ranges)
    known = None if truth is None else Truth.read(truth, problem)
    if bounds is None:
        problem = _with_sign(problem)

    def tuner_for(model: NoiseModel, x: Array) -> Tuner:
        is_convex = has_one_minimum(problem, WHITE, parameters.functional(origin))
        left_out = LeftOut(problem, model, is_convex)
        criterion: Criterion = AgainstTruth(problem, known) if known else left_out
        return Tuner(parameters.functional, criterion, [x], max_iter, model)

    x, origin, spent = rough_image(problem), np.zeros(parameters.count), 0
    model = asked_for(wish, problem.data, problem.weights)
    if model != WHITE:  # Its scales come from a first image.
        pilot = tuner_for(WHITE, x)
        pilot.search(origin, min(_PILOT_SOLVES, left // 3), parameters.box)
        x, spent = pilot.images[0], pilot.solves
        model = fitted_noise(wish, problem, x)
    assert model is not None
    tuner = tuner_for(model, x)
    point = tuner.search(origin, left - spent, parameters.box)
    _warn_if_unfinished(tuner, parameters)
    result = tuner.solve(point, 0, problem, _FINAL_PATIENCE)
    return Tuned(
        result.x,
        parameters.at(point),
        tuple(Trial(parameters.at(each.point), each.error) for each in tuner.attempts),
        data_term(problem, model) + parameters.functional(point),
        None if problem.domain.is_complex else problem.bounds(),
        Status.CONVERGED if result.status is Status.STOPPED else result.status,
        spent + tuner.solves,
        start_of(problem),
    )


def choose_weight(
    operator: Any,
    data: Element,
    regulariser: Functional,
    *,
    rule: str = "held-out",
    noise: str | float | NoiseModel | None = None,
    weights: Any = None,
    bounds: Any = None,
    max_iter: int = 150,
    x0: Element | None = None,
    shape: int | Sequence[int] | None = None,
) -> float:
    """Return the weight w for minimising ½‖Af − g‖² + w·``regulariser``, chosen from the data.

    It is `tune` for one weight, which needs no start, with a choice of rules.

    Parameters
    ----------
    operator, data, weights, shape
        As for `reconstruct`.
    regulariser : Functional
        Any smooth functional on the operator's domain.
    rule : {"held-out", "sure", "discrepancy"}
        ``held-out`` best predicts measurements that the fit did not see, and copes with errors of
        the model. ``sure`` minimises Stein's risk estimate, and suits denoising.
        ``discrepancy`` makes the residual as large as the noise, and tends to smooth too much.
    noise : str, float or NoiseModel, optional
        As for `tune`. The default is white noise of the deviation that `estimate_noise` finds.
    bounds, max_iter, x0
        For each solve, as for `LBFGSSolver`.
    """
    one_of("rule", rule, ("held-out", "sure", "discrepancy"))
    wish, level = as_wish("gaussian" if noise is None else noise)
    problem = read_problem(operator, data, weights, bounds, shape, x0)
    if not isinstance(regulariser, Functional) or regulariser.domain != problem.operator.domain:
        raise TypeError(f"the regulariser must be a Functional on {problem.operator.domain!r}")
    rough = rough_image(problem)
    model = fitted_noise(wish, problem, rough)
    # The least squares that stand for the operator and the noise model near the rough image.
    local = Measurement.read(problem.operator, *as_given(problem)[1:], None, rough)
    local = replace(local, noise=model)
    linear = local.linearised(problem.project(rough))
    deviation = positive("noise", level or linear.noise())
    problem = replace(problem, noise_level=deviation if model == WHITE else None)
    # Start where the regulariser pulls as hard as the noise does.
    at_rough = frozen(regulariser, 0).gradient(problem.domain.element(rough))
    pull = float(np.sqrt(np.mean(problem.domain.flat(at_rough).astype(float) ** 2)))
    guess = linear.noise_pull(deviation) / (pull or 1.0)

    def weighted(point: Array) -> Functional:
        return guess * 2.0 ** float(point[0]) * regulariser

    criterion: Criterion = LeftOut(problem, model)
    images, gain = [rough], 1.0
    if rule == "held-out":
        folds = held_out_folds(problem, linear.parts())
        criterion, gain = HeldOut(folds, model), folds[0].gain
        images = [rough_image(fold.training) for fold in folds]
    tuner = Tuner(weighted, criterion, images, max_iter, model)
    if rule == "discrepancy":
        return guess * 2.0 ** _discrepancy(problem, tuner, deviation)
    return guess * gain * 2.0 ** lowest_octave(lambda k: tuner.error(np.array([float(k)])))


def _discrepancy(problem: Problem, tuner: Tuner, noise: float) -> float:
    """Return the octave at which the residual is as large as the noise."""
    used, tried = problem.weights > 0, dict[float, float]()

    def excess(octave: float) -> float:
        if octave not in tried:
            result = tuner.solve(np.array([octave]), 0, problem, _FINAL_PATIENCE)
            tuner.images = [x := problem.domain.flat(result.x)]
            samples = (each[used] for each in (problem.project(x), problem.data, problem.weights))
            misfit = 2 * np.mean(tuner.noise.loss(*samples), dtype=float)
            tried[octave] = math.log(max(misfit / noise**2, 1e-12))
        return tried[octave]

    way = 1 if excess(0) < 0 else -1
    for octave in range(way, way * OCTAVES, way):
        if way * excess(octave) > 0:
            brentq(excess, octave - way, octave, xtol=0.02)
            # Where the term is not convex the residual may jump, so only a tried weight is sure.
            return min(tried, key=lambda each: abs(tried[each]))
    raise ValueError(
        f"no weight leaves a residual of the noise's size, {noise:g}; try rule='held-out'"
    )
