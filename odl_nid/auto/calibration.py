"""Material levels and beam hardening, from the scan itself."""

from dataclasses import astuple, replace
from functools import partial

import numpy as np
from scipy.optimize import minimize
from skimage.filters import threshold_multiotsu

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.auto.corrections import findings_for, sample_of
from odl_nid.auto.request import Request
from odl_nid.methods.base import Plan, Solution
from odl_nid.methods.guided import Guided
from odl_nid.methods.minimising import LEVEL_SHARES
from odl_nid.methods.solving import Effort, first_image, may_round, minimise
from odl_nid.methods.tv import first_guess, solve_tv
from odl_nid.model.effects.base import fitted
from odl_nid.model.effects.frame import outer_air
from odl_nid.model.effects.hardening import (
    BeamHardening,
    air_level,
    fit_materials,
    keeping_sum,
    robust_fit,
)
from odl_nid.model.effects.response import Response
from odl_nid.model.effects.wishes import Wishes
from odl_nid.model.problem import Problem
from odl_nid.model.problem.base import contrast_of
from odl_nid.tuning.search import lowest_octave

_GUIDED = Guided()
_CELLS, _CELLS_FOR_SEARCH = 256, 128


def labels_of(image: Array, levels: Array | tuple[float, ...]) -> Array:
    """Return the index of the nearest level."""
    return np.digitize(image, np.convolve(levels, [0.5, 0.5], "valid")).astype(np.uint8)


def _cluster(solution: Solution, count: int) -> Array:
    """Return the typical values of an image's flat regions."""
    image = solution.x.reshape(solution.problem.domain.shape)
    steepness = sum(np.abs(np.gradient(image, axis=k)) for k, n in enumerate(image.shape) if n > 1)
    free = np.less(*solution.problem.bounds())
    # Cells on edges hold mixtures, which would pass for materials of their own.
    flat = image[steepness <= np.percentile(np.broadcast_to(steepness, image.shape)[free], 85)]
    values = flat if len(np.unique(flat)) > count else image.ravel()
    try:
        cuts = _cuts(values, count)
    except ValueError:
        raise ValueError(
            f"the image does not show {count} materials; ask for fewer, or give levels"
        ) from None
    groups = np.digitize(values, cuts)
    return np.array([np.median(values[groups == k]) for k in range(count)], dtype=float)


def _cuts(values: Array, count: int) -> Array:
    """Split values into classes of least variance, giving rare values extra weight."""
    counts, edges = np.histogram(values, {2: 256, 3: 256, 4: 128, 5: 64}.get(count, 40))
    centres = (edges[1:] + edges[:-1]) / 2
    return (
        threshold_multiotsu(hist=(np.sqrt(counts) if count > 2 else counts, centres), classes=count)
        + (edges[1] - edges[0]) / 2
    )


class _Calibration:
    """The levels and the hardening, as a coarse solve of ``whole`` moves them."""

    def __init__(
        self, whole: Problem, plan: Plan, progress: Progress, hardening: bool, count: int
    ) -> None:
        self.whole, self.problem, self.hardening = whole, whole.reduced(_CELLS), hardening
        self.effort = Effort(progress, 1.0, 1e-3, may_round(whole, plan)).times(
            self.problem.patience
        )
        start = first_image(replace(plan, levels=None).bounded(self.problem))
        solution = solve_tv(start, plan, self.effort, 150)
        self.x = solution.x
        self.levels = np.array(plan.levels) if plan.levels else _cluster(solution, count)
        if whole.has_views and not plan.levels and self.levels[1] > 0:
            self.levels[0] = 0  # Air is zero by definition.
        plan = replace(plan, contrast=contrast_of(self.x), levels_weight=plan.tv_weight)
        self.plan = _GUIDED.begun(replace(plan, unseen_normal=whole.unseen_normal()), self.problem)
        self.correction = BeamHardening()
        if hardening:
            matter = self.x > self.levels[0] + 0.2 * (self.levels[1] - self.levels[0])
            self.correction = BeamHardening(air_level(self.problem, self.problem.project(matter)))

    def _posed(self, problem: Problem, x: Array) -> tuple[Solution, Plan]:
        plan = replace(self.plan, levels=tuple(self.levels.tolist()))
        problem = plan.bounded(self.correction.corrected(problem))
        return Solution(problem, np.clip(x, *problem.limits())), plan

    def search(self) -> None:
        """Find the levels' scale and the bend whose solution has the lowest objective.

        With a missing wedge a first segmentation is too poor for `refine`, which then runs away.
        """
        small, levels = self.whole.reduced(_CELLS_FOR_SEARCH), self.levels.copy()
        air = self.correction.air
        peak = float(np.percentile(small.data, 99)) - air
        start = Solution(self.problem, self.x).moved_to(small).x
        best = np.inf, levels, self.correction

        def objective(point: Array) -> float:
            nonlocal best, start
            self.levels = levels[0] + (levels - levels[0]) * np.exp(point[0])
            if self.hardening:
                self.correction = keeping_sum(small, air, abs(point[1]) / peak)
            solution, plan = self._posed(small, start)
            solution = minimise(solution, partial(_GUIDED.convex_term, plan), 70, self.effort)
            start = solution.x
            for share in (0.15, 0.3, 0.6, 1.0, 1.0):
                solution = _GUIDED.round(solution, plan, self.effort, 60, share)
            value = solution.history[-1].value if solution.history else np.inf
            if value < best[0]:
                best = value, self.levels, self.correction
            return value

        scale = 0.1 * lowest_octave(lambda k: objective(np.array([0.1 * (k + 1), 0.5])), 9) + 0.1
        simplex = np.array([[scale, 0.5], [scale + 0.03, 0.5], [scale, 0.8]])
        simplex = simplex if self.hardening else simplex[:2, :1]
        options = {"initial_simplex": simplex, "maxfev": 9 * simplex.shape[1]}
        minimize(objective, simplex[0], method="Nelder-Mead", options=options)
        _, self.levels, self.correction = best

    def refine(self) -> None:
        """Take turns: fit the values to the segmentation, and reconstruct with those values."""
        for share in (*LEVEL_SHARES, 1.0, 1.0):
            self._fit_values()
            self.x = _GUIDED.round(*self._posed(self.problem, self.x), self.effort, 40, share).x
        self._fit_values()

    def _fit_values(self) -> None:
        labels = labels_of(self.x, self.levels)
        inside = np.less(*self.problem.limits())
        free = [
            k
            for k in range(len(self.levels))
            if (labels == k).any() and (self.levels[k] or not self.whole.has_views)
        ]
        if not free:
            return
        lengths = np.array(
            [self.problem.project((labels == k) & inside) for k in free], dtype=float
        )
        levels, correction = self.levels.copy(), self.correction
        if self.hardening:
            correction, levels[free] = fit_materials(self.problem, lengths, self.correction.air)
        else:
            levels[free] = robust_fit(lengths, self.problem.data, self.problem.weights)
        if np.all(np.diff(levels) > 0):
            self.levels, self.correction = levels, correction


def calibrated(problem: Problem, stated: Plan, request: Request, progress: Progress) -> Plan:
    """Return the plan with the levels and the correction of the hardening that are asked for."""
    materials, hardening = request.materials, request.beam_hardening == "auto"
    if problem.has_views and not (materials or stated.levels):
        # Nothing says that there is only one material.
        return replace(stated, beam_hardening=astuple(_hardening_of(problem)))
    problem = problem.few_rows()
    if stated.beam_hardening:
        problem = BeamHardening(*stated.beam_hardening).corrected(problem)
    plan = first_guess(problem, stated)
    calibration = _Calibration(problem, plan, progress, hardening, materials or 2)
    if problem.unseen_normal():
        calibration.search()
    else:
        calibration.refine()
    air, linear, quadratic = astuple(calibration.correction)
    if plan.levels:  # The given levels set the scale.
        scale = float(np.dot(plan.levels, plan.levels) / np.dot(plan.levels, calibration.levels))
        linear, quadratic = scale * linear, scale * quadratic
    return replace(
        stated,
        levels=tuple(calibration.levels.tolist()) if materials else plan.levels,
        beam_hardening=(air, linear, quadratic) if hardening else plan.beam_hardening,
    )


def _hardening_of(problem: Problem) -> BeamHardening:
    """Return the air's offset and the parabola that is nearest to the fitted response curve."""
    profile = sample_of(problem).filled.mean(axis=0)
    in_air = profile[outer_air(profile)]
    air = float(np.median(in_air)) if in_air.size else 0.0
    found = findings_for(BeamHardening(air).corrected(problem), Wishes((Response(),)))
    measured, true = fitted(found.effects[0])
    quadratic, linear, _ = np.polyfit(measured, true, 2)
    return keeping_sum(problem, air, max(quadratic / linear, 0.0))
