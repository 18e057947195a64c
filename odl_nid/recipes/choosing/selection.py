"""Rules that choose a regulariser's weight from the data."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import odl
from odl.functionals import Functional
from scipy.optimize import brentq

from odl_nid._base.layout import Element
from odl_nid._base.validate import Array, one_of, positive
from odl_nid.model.holdout import held_out_folds, split_noise_folds
from odl_nid.model.noise.level import noise_of
from odl_nid.model.problem import LinearProblem, require_linear
from odl_nid.recipes.kinds import kind_of
from odl_nid.solvers.solvers import LBFGSSolver

_OCTAVES = 14
_PLATEAU = 0.05


def lowest_octave(error: Callable[[int], float], reach: int = _OCTAVES) -> float:
    """Walk downhill from zero through the integers, and refine the minimum by a parabola."""
    error, best = cache(error), 0
    for way in (1, -1):
        while abs(best + way) <= reach and error(best) > error(best + way):
            best += way
            if error(best - way) - error(best) < _PLATEAU * (error(0) - error(best)) and way < 0:
                return best  # Less would hardly predict better, and would be ever harder to solve.
    if abs(best) == reach:
        return best
    below, here, above = error(best - 1), error(best), error(best + 1)
    bend = below - 2 * here + above
    return best + ((below - above) / (2 * bend) if bend > 0 else 0)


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

    Parameters
    ----------
    operator, data, weights
        As for `reconstruct`.
    regulariser : Functional
        Any smooth functional on the operator's domain.
    rule : {"held-out", "sure", "discrepancy"}
        ``held-out`` best predicts measurements that the fit did not see, and copes with model error
        and few views. ``sure`` minimises Stein's risk estimate, and suits denoising.
        ``discrepancy`` makes the residual as large as the noise, and tends to smooth too much.
    noise : float, optional
        The noise's standard deviation. The default is `estimate_noise`.
    bounds, max_iter
        For each `LBFGSSolver` solve.
    """
    one_of("rule", rule, ("held-out", "sure", "discrepancy"))
    require_linear(operator)
    problem = LinearProblem.read(operator, data, weights, bounds)
    if not isinstance(regulariser, Functional) or regulariser.domain != operator.domain:
        raise TypeError(f"the regulariser must be a Functional on {operator.domain!r}")
    if noise is None:
        noise = noise_of(problem)
    noise = positive("noise", noise)
    rough = kind_of(problem).start()
    # Start where the regulariser pulls as hard as the noise does.
    pull = problem.domain.flat(regulariser.gradient(problem.domain.element(rough))).astype(float)
    guess = problem.noise_pull(noise) / (float(np.sqrt(np.mean(pull**2))) or 1.0)
    latest: dict[LinearProblem, Array] = {}

    def residual(training: LinearProblem, octave: float) -> Array:
        solver = LBFGSSolver(training.fit() + guess * 2.0**octave * regulariser, training.bounds())
        start = latest[training] if training in latest else kind_of(training).start()
        latest[training] = training.domain.flat(
            solver.solve(training.domain.element(start), max_iter).x
        )
        return training.project(latest[training]) - training.data

    if rule == "discrepancy":

        @cache
        def excess(octave: float) -> float:
            misfit = np.sum(problem.weights * residual(problem, octave) ** 2, dtype=float)
            return math.log(max(misfit / (noise**2 * np.count_nonzero(problem.weights)), 1e-12))

        way = 1 if excess(0) < 0 else -1
        for octave in range(way, way * _OCTAVES, way):
            if way * excess(octave) > 0:
                return guess * 2.0 ** brentq(excess, octave - way, octave, xtol=0.02)
        raise ValueError(
            f"no weight leaves a residual of the noise's size, {noise:g}; try rule='held-out'"
        )
    folds = (
        held_out_folds(problem, kind_of(problem).parts())
        if rule == "held-out"
        else split_noise_folds(problem, noise)
    )
    best = lowest_octave(
        lambda k: sum(fold.errors(residual(fold.training, k)).sum() for fold in folds)
    )
    return guess * 2.0**best * folds[0].gain
