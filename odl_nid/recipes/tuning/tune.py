"""Choosing the parameters of any functional."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import odl
from odl.functionals import Functional
from scipy.optimize import brentq

from odl_nid._base.layout import Element
from odl_nid._base.validate import Array, one_of, positive, whole
from odl_nid.model.holdout import held_out_folds
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.identify import identify, limits_of
from odl_nid.model.noise.level import noise_of
from odl_nid.model.noise.neighbours import Evidence
from odl_nid.model.noise.spread import WHITE
from odl_nid.model.noise.stored import as_wish
from odl_nid.model.problem import LinearProblem, require_linear
from odl_nid.recipes.choosing.minimum import OCTAVES, lowest_octave
from odl_nid.recipes.choosing.noise import asked_for
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.tuning.criteria import AgainstTruth, Criterion, HeldOut, LeftOut
from odl_nid.recipes.tuning.parameters import Build, Parameters
from odl_nid.recipes.tuning.solving import Truth, data_term, minimiser, read_problem, start_of
from odl_nid.recipes.tuning.tuner import Tuner
from odl_nid.solvers.result import Status

_FINAL_REST, _FINAL_PATIENCE = 0.003, 3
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


def _with_sign(problem: LinearProblem) -> LinearProblem:
    """Return the problem with x ≥ 0, unless that clearly keeps it from fitting the data.

    Both fits are cut short, so that neither follows the noise far.
    """
    if problem.domain.is_complex:
        return problem
    bounded, misfits = problem.within(0, math.inf), []
    for each in (problem, bounded):
        residual = each.project(start_of(each)) - each.data
        misfits.append(np.sum(each.weights * residual**2, dtype=float) / np.sum(each.weights > 0))
    is_signed = misfits[0] + noise_of(problem) ** 2 < _SIGNED_MISFIT * misfits[1]
    return problem if is_signed else bounded


def _fitted_noise(wish: Any, problem: LinearProblem, x: Array) -> NoiseModel:
    evidence = Evidence.of_fit(problem.project(x), problem.data, problem.weights)
    model = asked_for(wish, problem) or identify(evidence, limits_of(evidence.data))
    return model.fitted(*evidence[:3])


def _warn_if_unfinished(tuner: Tuner, parameters: Parameters) -> None:
    """The best point should lie among the others, or on a plateau."""
    points, best = np.array([each.point for each in tuner.attempts]), tuner.best
    *_, earlier = np.minimum.accumulate([e.error for e in tuner.attempts][:-3] or [best.error])
    is_outermost = (best.point >= points.max(axis=0)) | (best.point <= points.min(axis=0))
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
) -> Tuned:
    """Choose the parameters of a regulariser from the data, and solve with them.

    It minimises ½‖operator(x) − data‖² plus the functional ``build(**parameters)``, with exactly
    this operator and on any space. The parameters are those with which each sample is predicted
    best from the others, as estimated by generalised cross-validation.

    Parameters
    ----------
    operator, data, weights
        As for `reconstruct`.
    build : callable
        Takes the parameters by name, and returns a smooth Functional on the operator's domain.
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
        The most iterations of a trial's solve.

    Examples
    --------
    >>> A, g, truth = nid.phantoms.paper_problem(size=32)
    >>> tuned = nid.tune(A, g, lambda weight: nid.TotalVariation(A.domain, weight), {"weight": 1})
    >>> 1e-6 < tuned.parameters["weight"] < 1e-3
    True
    """
    left, max_iter = whole("max_solves", max_solves, 3) - 1, whole("max_iter", max_iter, 1)
    wish, level = as_wish(noise)
    problem = replace(read_problem(operator, data, weights, bounds), noise_level=level)
    parameters = Parameters(build, start, problem.operator.domain)
    known = None if truth is None else Truth.read(truth, problem)
    if bounds is None:
        problem = _with_sign(problem)

    def tuner_for(model: NoiseModel, x: Array) -> Tuner:
        criterion: Criterion = AgainstTruth(problem, known) if known else LeftOut(problem, model)
        return Tuner(lambda point, _: parameters.functional(point), criterion, [x], max_iter, model)

    x, point, spent = start_of(problem), np.zeros(parameters.count), 0
    if (model := asked_for(wish, problem)) != WHITE:  # Its scales come from a first image.
        pilot = tuner_for(WHITE, x)
        point = pilot.search(point, min(_PILOT_SOLVES, left // 3))
        x, spent = pilot.images[0], pilot.solves
        model = _fitted_noise(wish, problem, x)
    assert model is not None
    tuner = tuner_for(model, x)
    point = tuner.search(point if model == WHITE else 0 * point, left - spent)
    _warn_if_unfinished(tuner, parameters)
    objective = data_term(problem, model) + parameters.functional(point)
    x = tuner.images[0]
    x, status = minimiser(objective, problem, x, _FINAL_PATIENCE * max_iter, _FINAL_REST)
    return Tuned(
        problem.domain.element(x),
        parameters.at(point),
        tuple(Trial(parameters.at(each.point), each.error) for each in tuner.attempts),
        objective,
        None if problem.domain.is_complex else problem.bounds(),
        status,
        spent + tuner.solves + 1,
    )


def choose_weight(
    operator: odl.Operator,
    data: Element,
    regulariser: Functional,
    *,
    rule: str = "held-out",
    noise: float | None = None,
    weights: Any = None,
    bounds: Any = None,
    max_iter: int = 150,
) -> float:
    """Return the weight w for minimising ½‖Af − g‖² + w·``regulariser``, chosen from the data.

    It is `tune` for one weight, which needs no start, with a choice of rules.

    Parameters
    ----------
    operator, data, weights
        As for `reconstruct`.
    regulariser : Functional
        Any smooth functional on the operator's domain.
    rule : {"held-out", "sure", "discrepancy"}
        ``held-out`` best predicts measurements that the fit did not see, and copes with errors of
        the model. ``sure`` minimises Stein's risk estimate, and suits denoising.
        ``discrepancy`` makes the residual as large as the noise, and tends to smooth too much.
    noise : float, optional
        The noise's standard deviation. The default is `estimate_noise`.
    bounds, max_iter
        For each solve, as for `LBFGSSolver`.
    """
    one_of("rule", rule, ("held-out", "sure", "discrepancy"))
    require_linear(operator)
    problem = read_problem(operator, data, weights, bounds)
    if not isinstance(regulariser, Functional) or regulariser.domain != operator.domain:
        raise TypeError(f"the regulariser must be a Functional on {operator.domain!r}")
    noise = positive("noise", noise_of(problem) if noise is None else noise)
    problem, rough = replace(problem, noise_level=noise), start_of(problem)
    # Start where the regulariser pulls as hard as the noise does.
    pull = problem.domain.flat(regulariser.gradient(problem.domain.element(rough))).astype(float)
    guess = problem.noise_pull(noise) / (float(np.sqrt(np.mean(pull**2))) or 1.0)

    def weighted(point: Array, _: Any = None) -> Functional:
        return guess * 2.0 ** float(point[0]) * regulariser

    if rule == "discrepancy":
        return guess * 2.0 ** _discrepancy(problem, weighted, rough, max_iter)
    if rule == "sure":
        tuner, gain = Tuner(weighted, LeftOut(problem, WHITE), [rough], max_iter), 1.0
    else:
        folds = held_out_folds(problem, kind_of(problem).parts())
        starts = [start_of(fold.training) for fold in folds]
        tuner, gain = Tuner(weighted, HeldOut(folds), starts, max_iter), folds[0].gain
    return guess * gain * 2.0 ** lowest_octave(lambda k: tuner.error(np.array([float(k)])))


def _discrepancy(problem: LinearProblem, weighted: Any, x: Array, max_iter: int) -> float:
    """Return the octave at which the residual is as large as the noise."""
    noise = noise_of(problem)

    @cache
    def excess(octave: float) -> float:
        nonlocal x
        x = minimiser(problem.fit() + weighted([octave]), problem, x, max_iter, _FINAL_REST)[0]
        misfit = np.sum(problem.weights * (problem.project(x) - problem.data) ** 2, dtype=float)
        return math.log(max(misfit / (noise**2 * np.count_nonzero(problem.weights)), 1e-12))

    way = 1 if excess(0) < 0 else -1
    for octave in range(way, way * OCTAVES, way):
        if way * excess(octave) > 0:
            return brentq(excess, octave - way, octave, xtol=0.02)
    raise ValueError(
        f"no weight leaves a residual of the noise's size, {noise:g}; try rule='held-out'"
    )
