"""Choosing a plan by how well it predicts measurements that it has not seen."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import odl

from odl_nid._base.validate import Array
from odl_nid.operators.blur import Blur
from odl_nid.operators.ray.thinned import ThinnedTransform
from odl_nid.recipes.grids import rays_to_cover
from odl_nid.recipes.holdout import held_out_folds, split_noise_folds
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.problem import Problem
from odl_nid.recipes.selection import lowest_octave, noise_of
from odl_nid.recipes.stages import Runner, State

# Where the searches start: the edge term's weight relative to TV's, and its jump as a fraction of
# the contrast.
_STARTS = {"guided": (2.1, 0.02), "nid": (3.5, 0.02), "anid": (3.5, 0.02)}
_ROUNDS = 3
_RUN = 8
_MOST_CELLS_TO_POLISH = 600_000


def contrast_of(image: Array) -> float:
    """Return the range of an image's values, less a few outliers."""
    low, high = np.percentile(image, [0.5, 99.5])
    return float(max(high - low, np.ptp(image) / 4, 1e-3 * np.abs(image).max())) or 1.0


def first_guess(problem: Problem, rough: Array) -> Plan:
    """Return TV with the weight at which it pulls on a cell as hard as the noise does."""
    noise = noise_of(problem)
    contrast = contrast_of(rough)
    # Square cells misplace each edge that a ray crosses, which acts as noise too.
    rays = problem.is_ct or isinstance(problem.operator, ThinnedTransform)
    misfit = 0.3 * contrast * problem.side * float(problem.weights.mean()) ** 0.5 * rays
    return Plan("tv", noise, contrast, problem.noise_pull(math.hypot(noise, misfit)) * problem.side)


def with_edges(plan: Plan, method: str, fine: bool = False, rays_per_bin: int = 1) -> Plan:
    """Return a TV plan with an edge term of the usual proportions added."""
    weight, jump = _STARTS[method]
    return replace(
        plan,
        method=method,
        edge_weight=weight * plan.tv_weight,
        edge_jump=jump * plan.contrast / (1 + fine),
        rounds=_ROUNDS * (method == "guided"),
        fine=fine,
        rays_per_bin=rays_per_bin,
    )


class Trial(NamedTuple):
    """A plan, its image on each fold, and its error at each held-out sample."""

    plan: Plan
    states: list[State]
    errors: Array

    @property
    def error(self) -> float:
        return float(self.errors.mean())

    def clearly_beats(self, other: "Trial", margin: float = 1.0) -> bool:
        """Tell whether the gain exceeds ``margin`` standard errors."""
        # Neighbouring samples err together, so they are counted in runs.
        gains = np.add.reduceat(other.errors - self.errors, np.arange(0, len(self.errors), _RUN))
        return bool(gains.mean() > margin * gains.std() / math.sqrt(len(gains)))


class Search:
    """Fits plans to part of the data, and scores them on the rest."""

    def __init__(self, problem: Problem, plan: Plan, runner: Runner) -> None:
        self.problem, self.runner = problem, runner
        denoising = isinstance(problem.operator, odl.ScalingOperator) and problem.weights.all()
        self.folds = (
            split_noise_folds(problem, plan.noise) if denoising else held_out_folds(problem)
        )
        trainings = [plan.bounded(fold.training) for fold in self.folds]
        self.start = self._score(plan, [State(each, each.rough_image()) for each in trainings])

    def _score(self, plan: Plan, states: list[State]) -> Trial:
        errors = [
            fold.errors(state.problem.project(state.x)) for fold, state in zip(self.folds, states)
        ]
        return Trial(plan, states, np.concatenate(errors))

    def _try(self, stage: Callable[[State, Plan], State], start: Trial, plan: Plan) -> Trial:
        return self._score(plan, [stage(state, plan) for state in start.states])

    def _tune(
        self,
        attempt: Callable[[Plan], Trial],
        best: Trial,
        name: str,
        factor: float,
        reach: int,
        ways: tuple[int, ...] = (1, -1),
    ) -> Trial:
        """Vary one choice by powers of ``factor`` while that clearly lowers the error."""
        start = best
        for step in (factor**way for way in ways):
            for _ in range(reach):
                trial = attempt(replace(best.plan, **{name: getattr(best.plan, name) * step}))
                if not trial.clearly_beats(best):
                    break
                best = trial
            if best is not start:
                break
        return best

    def tv(self, sign_is_open: bool) -> Trial:
        """Choose TV's weight, and whether negative values are allowed."""
        self.runner.bar.set_description_str("choosing the TV weight")
        latest = self._try(self.runner.tv, self.start, self.start.plan)
        if sign_is_open:
            free = [
                state._replace(problem=fold.training)
                for fold, state in zip(self.folds, latest.states)
            ]
            signed = self._try(
                self.runner.tv,
                latest._replace(states=free),
                replace(latest.plan, nonnegative=False),
            )
            # Offsets in measured air favour negative values slightly; real ones do so by far.
            needed = 0.9 if self.problem.is_ct else 1.0
            if signed.error < needed * latest.error and signed.clearly_beats(latest, 2):
                latest = signed
        plan = replace(latest.plan, contrast=contrast_of(latest.states[0].x))
        trials: dict[int, Trial] = {}

        def error(octave: int) -> float:
            nearest = trials[min(trials, key=lambda k: abs(k - octave))] if trials else latest
            trials[octave] = self._try(self.runner.tv, nearest, plan.stronger(2.0**octave))
            return trials[octave].error

        octave = lowest_octave(error, 8)
        return self._try(self.runner.tv, trials[round(octave)], plan.stronger(2.0**octave))

    def edges(self, tv: Trial, method: str, may_refine: bool) -> Trial:
        """Choose the edge term and its grid. ``auto`` may also keep TV."""
        self.runner.bar.set_description_str("choosing the edge term")

        @cache
        def start(fine: bool, rays: int) -> Trial:
            plan = replace(tv.plan, fine=fine, rays_per_bin=rays)
            return self._try(lambda state, plan: self.runner.remodel(state, plan)[0], tv, plan)

        def attempt(plan: Plan) -> Trial:
            return self._try(self.runner.edges, start(plan.fine, plan.rays_per_bin), plan)

        def best_of(method: str) -> Trial:
            grids = [False, True] if may_refine else [False]
            if method != "guided" and len(kinds) > 1:
                grids = [False]  # On a fine grid, guided TV does what NID would, and better.
            trials = [attempt(with_edges(tv.plan, method, fine)) for fine in grids]
            best = trials[0] if trials[0].clearly_beats(trials[-1], 0.5) else trials[-1]
            if (rays := rays_to_cover(self.problem, best.plan.fine)) > 1:
                wide = attempt(replace(best.plan, rays_per_bin=rays))
                best = wide if wide.clearly_beats(best, 0.5) else best
            return best

        kinds = ["guided", "anid"] if method == "auto" else [method]
        firsts = [best_of(kind) for kind in kinds]
        best, *others = (
            self._tune(attempt, first, "edge_weight", 1.45, 4)
            for first in firsts
            if not any(other.clearly_beats(first, 3) for other in firsts)
        )
        for other in others:
            best = other if other.clearly_beats(best) else best
        if best.states[0].x.size <= _MOST_CELLS_TO_POLISH:
            best = self._polish(attempt, best)
        return tv if method == "auto" and tv.clearly_beats(best) else best

    def _polish(self, attempt: Callable[[Plan], Trial], best: Trial) -> Trial:
        """Choose the edge term's shape, which matters less than its weight."""
        if best.plan.method == "guided" or not best.plan.levels:
            tuned = self._tune(attempt, best, "edge_jump", 2.5, 3)
            if tuned is not best:
                best = self._tune(attempt, tuned, "edge_weight", 1.25, 4)
        if best.plan.method == "guided":
            best = self._tune(attempt, best, "rounding", 4, 2, ways=(1,))
            once = attempt(replace(best.plan, rounds=1))
            best = once if once.clearly_beats(best) else best
        return best

    def levels(self, before: Trial) -> Trial:
        """Choose the weight of the levels term."""
        self.runner.bar.set_description_str("choosing the levels' weight")

        def attempt(plan: Plan) -> Trial:
            return self._try(self.runner.levels, before, plan)

        usual = attempt(replace(before.plan, levels_weight=before.plan.tv_weight))
        return self._tune(attempt, usual, "levels_weight", 2.5, 3)


def _for_inexact_psf(problem: Problem, tv: Trial, method: str) -> Plan | None:
    """Return a plan for a blur whose PSF does not fit the picture, or None if it does.

    A wrong PSF is nearly invisible to held-out data, because an image with ringing explains them
    well. What shows is a prediction error above the noise. That excess is then treated as noise,
    up to the error that a measured PSF typically has. The constants were chosen on
    photographs with measured camera shake.
    """
    if not isinstance(problem.operator, Blur):
        return None
    excess = math.sqrt(max(tv.error - tv.plan.noise**2, 0))
    typical = 4.2e-4 * tv.plan.contrast * float(problem.weights.mean())
    weight = min(0.7 * problem.noise_pull(excess), typical) * problem.side
    if weight < 2 * tv.plan.tv_weight:
        return None
    plan = replace(tv.plan, tv_weight=weight, levels_weight=weight * bool(tv.plan.levels))
    if method not in ("auto", "guided"):
        return plan if method == "tv" else with_edges(plan, method)
    plan = replace(plan, method="guided", edge_weight=3.3 * weight, edge_jump=7e-3 * plan.contrast)
    return replace(plan, rounding=8e-3, reach=1.5, rounds=2)


def choose_plan(
    problem: Problem, guess: Plan, method: str, runner: Runner, sign_is_open: bool, may_refine: bool
) -> Plan:
    """Return the plan for ``method`` that predicts best, starting from the TV plan ``guess``."""
    if guess.levels and problem.has_missing_wedge:
        # No measurement tests what the levels put into the wedge, so the noise sets the weights.
        plan = replace(
            guess,
            unseen_normal=problem.unseen_normal,
            levels_weight=guess.tv_weight,
            contrast=guess.levels[-1] - guess.levels[0],
        )
        return (
            plan if method == "tv" else with_edges(plan, "guided" if method == "auto" else method)
        )
    search = Search(problem, guess, runner)
    best = search.tv(sign_is_open)
    if (cautious := _for_inexact_psf(problem, best, method)) is not None:
        return cautious
    if method != "tv":
        best = search.edges(best, method, may_refine)
    if guess.levels:
        best = search.levels(best)
    return best.plan.stronger(search.folds[0].gain)
