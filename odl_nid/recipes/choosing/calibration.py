"""Material levels and beam hardening, from the scan itself."""

from dataclasses import astuple, replace

import numpy as np
from scipy.optimize import minimize
from skimage.filters import threshold_multiotsu

from odl_nid._base.validate import Array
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
from odl_nid.model.problem import LinearProblem
from odl_nid.operators.resample import resampled
from odl_nid.recipes.choosing.minimum import lowest_octave
from odl_nid.recipes.executor import findings_for, sample_of
from odl_nid.recipes.families import GUIDED
from odl_nid.recipes.fitted import LEVEL_SHARES
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.kinds.general import contrast_of
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.runner import Runner
from odl_nid.recipes.running.state import State


def labels_of(image: Array, levels: Array | tuple[float, ...]) -> Array:
    """Return the index of the nearest level."""
    return np.digitize(image, np.convolve(levels, [0.5, 0.5], "valid")).astype(np.uint8)


def _cluster(state: State, count: int) -> Array:
    """Return the typical values of an image's flat regions."""
    image = state.x.reshape(state.problem.domain.shape)
    steepness = sum(np.abs(np.gradient(image, axis=k)) for k, n in enumerate(image.shape) if n > 1)
    free = np.less(*state.problem.bounds())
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
    def __init__(
        self, problem: LinearProblem, plan: Plan, runner: Runner, hardening: bool, count: int
    ) -> None:
        self.runner, self.hardening = runner, hardening
        self.kind = kind_of(problem)
        self.air_is_zero, self.problem = self.kind.air_is_zero, self.kind.thinned(256)
        self.state = State.at(replace(plan, levels=None).bounded(self.problem))
        runner.tv(self.state, plan, 150)
        self.levels = np.array(plan.levels) if plan.levels else _cluster(self.state, count)
        if self.air_is_zero and not plan.levels and self.levels[1] > 0:
            self.levels[0] = 0
        self.plan = replace(plan, contrast=contrast_of(self.state.x), levels_weight=plan.tv_weight)
        self.correction = BeamHardening()
        if hardening:
            matter = (
                self.state.x > self.levels[0] + 0.2 * (self.levels[1] - self.levels[0])
            ).astype(float)
            self.correction = BeamHardening(air_level(self.problem, self.problem.project(matter)))

    def _posed(self, problem: LinearProblem, x: Array, plan: Plan) -> tuple[State, Plan]:
        plan = replace(plan, levels=tuple(self.levels.tolist()))
        return State.at(plan.bounded(self.correction.corrected(problem)), x), plan

    def search(self) -> None:
        """Find the levels' scale and the bend whose solution has the lowest objective.

        With a missing wedge a first segmentation is too poor for `refine`, which then runs away.
        """
        small, levels, air = self.kind.thinned(128), self.levels.copy(), self.correction.air
        peak = float(np.percentile(small.data, 99)) - air
        grid = self.problem.domain
        start = resampled(self.state.x.reshape(grid.shape), grid.space, small.domain.space).ravel()
        guided = replace(self.plan.begin(GUIDED), unseen_normal=self.kind.unseen_normal())
        best = np.inf, levels, self.correction

        def objective(point: Array) -> float:
            nonlocal best, start
            self.levels = levels[0] + (levels - levels[0]) * np.exp(point[0])
            if self.hardening:
                self.correction = keeping_sum(small, air, abs(point[1]) / peak)
            state, plan = self._posed(small, start, guided)
            self.runner.tv(state, plan, 70)
            start = state.x
            for share in (0.15, 0.3, 0.6, 1.0, 1.0):
                self.runner.round(state, plan, share, 60)
            value = float((state.problem.fit() + state.regulariser)(small.domain.element(state.x)))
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
        guided = self.plan.begin(GUIDED)
        for share in (*LEVEL_SHARES, 1.0, 1.0):
            self._fit_values()
            self.state, plan = self._posed(self.problem, self.state.x, guided)
            self.runner.round(self.state, plan, share, 40)
        self._fit_values()

    def _fit_values(self) -> None:
        labels = labels_of(self.state.x, self.levels)
        inside = np.less(*self.problem.limits())
        free = [
            k
            for k in range(len(self.levels))
            if (labels == k).any() and (self.levels[k] or not self.air_is_zero)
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


def calibrate(
    problem: LinearProblem, plan: Plan, runner: Runner, materials: int | None, hardening: bool
) -> Plan:
    """Return ``plan`` with ``materials`` levels and, if asked for, the hardening correction."""
    calibration = _Calibration(problem, plan, runner, hardening, materials or 2)
    if calibration.kind.unseen_normal():
        calibration.search()
    else:
        calibration.refine()
    air, linear, quadratic = astuple(calibration.correction)
    if plan.levels:  # The given levels set the scale.
        scale = float(np.dot(plan.levels, plan.levels) / np.dot(plan.levels, calibration.levels))
        linear, quadratic = scale * linear, scale * quadratic
    return replace(
        plan,
        levels=tuple(calibration.levels.tolist()) if materials else plan.levels,
        beam_hardening=(air, linear, quadratic) if hardening else plan.beam_hardening,
    )


def hardening_of(problem: LinearProblem) -> BeamHardening:
    """Return the air's offset and the parabola that is nearest to the fitted response curve."""
    profile = sample_of(problem).filled.mean(axis=0)
    in_air = profile[outer_air(profile)]
    air = float(np.median(in_air)) if in_air.size else 0.0
    found = findings_for(BeamHardening(air).corrected(problem), Wishes((Response(),)))
    measured, true = fitted(found.effects[0])
    quadratic, linear, _ = np.polyfit(measured, true, 2)
    return keeping_sum(problem, air, max(quadratic / linear, 0.0))
