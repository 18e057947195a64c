"""Trying effects on the residual of a fit, and fitting those that show along with the image."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid._base.vectors import dot
from odl_nid.model.effects.base import Effect, Frame, bends_of, is_round
from odl_nid.model.effects.rings import Rings, Roundness
from odl_nid.model.effects.scores import Scores, beyond_chance
from odl_nid.model.effects.shifts import Shifts
from odl_nid.model.effects.undoing import stacked, undone
from odl_nid.model.effects.unknowns import Slack, Unknown
from odl_nid.model.effects.wishes import Wishes
from odl_nid.model.noise.level import spread
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes import fitted
from odl_nid.recipes.choosing.joint import Flatness, joint_step
from odl_nid.recipes.choosing.search import first_guess
from odl_nid.recipes.choosing.verdict import unexplained
from odl_nid.recipes.families import VARIATION
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.running.ladder import first_tv
from odl_nid.recipes.running.runner import Runner

_ITERATIONS = 30  # in a round
_ROUNDS, _SWEEPS = 2, 5
_UNPROMPTED = 2.0  # times the usual scores, for a fit that no residual has called for
_HELD = 2.5  # A view's effect is at most this many times what the residual shows of it.
_MISPLACED = 0.3  # The error of square cells, over the projections' second difference.
_WILD = 6.0  # deviations, beyond which a residual counts for less


class Workbench:
    """An image that follows the corrections of a problem's data."""

    def __init__(
        self, problem: LinearProblem, frame: Frame, effects: Sequence[Effect], progress: Progress
    ) -> None:
        self.raw, self.frame, self.progress = problem, frame, progress
        self.effects = {each.name: each for each in effects}
        #: The patterns of each effect that are being fitted.
        self.active: dict[str, list[int]] = {}
        self.problem = undone(problem, effects, frame)
        self._start()
        data, weights = (stacked(each, problem) for each in (problem.data, problem.weights))
        self.roundness = Roundness.of(data, weights, frame, is_round(self.projections))
        self.slack = np.zeros(self.roundness.edges.shape, problem.data.dtype)
        # A round object's edges would go too, and a large grid's many edges outpull any prior.
        is_small = problem.domain.size <= fitted.BENCH_CELLS[len(problem.domain.shape)]
        self.may_melt = is_small and not self.roundness.is_round
        self.first_misfit = self.misfit()

    def _start(self) -> None:
        """Begin with a short TV solve."""
        corrected = self.problem
        if dot(corrected.weights, corrected.data) > 0:
            corrected = corrected.within(0, np.inf)
        self.plan = first_guess(corrected, VARIATION, kind_of(corrected).start())
        runner = Runner(self.progress, fitted.SETTLED_OF_WAY["trial"])
        state = first_tv(runner, corrected, self.plan, _ITERATIONS)
        self.x, self.projections = state.x, stacked(state.projections(), self.raw)

    @property
    def residual(self) -> Array:
        return self.projections + self.slack - stacked(self.problem.data, self.raw)

    def misfit(self) -> float:
        """Return the share of the data that the image leaves unexplained."""
        cells = kind_of(self.problem).model_error(self.plan.contrast)
        return unexplained(self.problem, self.residual.ravel(), math.hypot(self.plan.noise, cells))

    def _trust(self, doubt: Array) -> Array:
        """Return the weights in units of the residual's scatter, with ``doubt`` added to that."""
        weights = stacked(self.problem.weights, self.raw)
        # In quiet data the air is fitted almost exactly, which says nothing about the object.
        some = np.s_[:: weights.size >> 18 | 1]
        used, depths = weights.ravel()[some] > 0, np.abs(self.projections.ravel()[some])
        errors = np.sqrt(weights.ravel()[some]) * self.residual.ravel()[some]
        shaded = used & (depths >= 0.05 * depths[used].max())
        noise = max(spread(errors[used]), spread(errors[shaded])) or np.inf
        return (weights / (noise**2 + weights * doubt**2)).astype(weights.dtype)

    def shown(self, effect: Effect, margin: float = 1.0) -> list[int]:
        """Return the patterns of an effect that the data clearly show, fitted or not."""
        weights, surplus = self._trust(effect._doubt(self.projections, self.frame)), -self.residual
        if not (effect._is_fitted and effect._is_linear and weights.any()):
            return []
        limit = _WILD / np.sqrt(np.where(weights > 0, weights, 1))
        surplus = np.clip(surplus, -limit, limit)
        scores = beyond_chance(effect, surplus, self.projections, weights, self.frame)
        return [k for k, each in enumerate(scores) if effect._shows(each / margin, self.frame)]

    def _patterns(self, effect: Effect, weights: Array) -> tuple[list[Array], list[Array]]:
        """Return what to fit of an effect, and each of those as a sum of its own patterns."""
        active = self.active[effect.name]
        if not effect._is_linear:
            scores = Scores(effect, self.projections, weights, self.frame)
            return [scores.bases[k] for k in active], [scores.recipes[k] for k in active]
        own, brought = (
            effect.patterns(self.projections, self.frame),
            effect._brings(self.projections),
        )
        units = np.eye(len(own)).reshape(len(own), len(own), 1, 1, 1)
        patterns = [own[k] + brought[k] * own[0] if k in brought else own[k] for k in active]
        recipes = [units[k] + brought.get(k, 0) * units[0] for k in active]
        return [np.asarray(each, weights.dtype) for each in patterns], recipes

    def _carrier(self) -> Any:
        shifts = self.effects.get("shifts")
        if not isinstance(shifts, Shifts) or shifts.parameters is None:
            return None
        return shifts._carrier(self.projections.shape[1], self.frame)

    def _round(self, melts: bool = False, faint: float = 0.0) -> None:
        """Linearise the active effects, and fit them along with the image.

        The image may hold a new effect as edges. A round that ``melts`` lets go of them.
        """
        residual, weights = self.residual, self._trust(_MISPLACED * bends_of(self.projections))
        weights /= np.maximum(np.abs(residual) * np.sqrt(weights) / _WILD, 1)
        unknowns: list[Unknown | Slack] = []
        owners, placebos = [], []
        for name, active in self.active.items():
            effect = self.effects[name]
            patterns, recipes = self._patterns(effect, weights)
            seen = residual, weights, self._trust(effect._doubt(self.projections, self.frame))
            carrier = self._carrier() if effect.per == "pixel" else None
            left = np.zeros((len(recipes[0]), 1, 1, 1))
            if effect._is_linear and effect.parameters is not None:
                left = effect.parameters
            for k, pattern, recipe in reversed(list(zip(active, patterns, recipes))):
                limits = self.roundness if isinstance(effect, Rings) else None
                new = Unknown(effect, k, pattern, left[k], seen, self.frame, melts, limits, carrier)
                unknowns.append(new)
                if effect.per == "pixel" and k == 0:  # A placebo for drifts weakens real ones.
                    placebos.append(new.placebo(self.frame))
                owners.append((name, recipe))
                left = left - left[k] * recipe
        unknowns += [*placebos, Slack(self.roundness.edges, self.slack, weights)]
        image = self.x.reshape(self.raw.domain.shape)
        melts = melts and self.may_melt
        flatness = Flatness(image, self.plan.contrast, self.frame.has_air, melts, faint)
        step, changes = joint_step(self.problem, flatness, unknowns, residual, weights, _ITERATIONS)
        for name in self.active:
            change = sum(
                each * recipe for each, (owner, recipe) in zip(changes, owners) if owner == name
            )
            self.effects[name] = self.effects[name]._moved(
                np.asarray(change), self.projections, self.frame
            )
        self.x, self.slack = self.x + step, self.slack + changes[-1].astype(step.dtype)
        self.projections = stacked(self.raw.project(self.x), self.raw)
        self._correct()
        self.progress.advance(_ITERATIONS)

    def fit(self, melts: bool, faint: float = 0.0) -> None:
        """Carry on with the active effects. `Flatness` explains the arguments."""
        for _ in range(_ROUNDS * melts):
            self._round(True, faint)
        for _ in range(_ROUNDS):
            self._round()

    def _correct(self) -> None:
        known = [each for each in self.effects.values() if each.parameters is not None]
        self.problem = undone(self.raw, known, self.frame)

    def _begin(self, effect: Effect, patterns: list[int] | None) -> bool:
        """Fit these patterns from now on, or else all. Tell whether any of them is new."""
        if patterns is None:
            patterns = [*range(effect._held, len(effect.patterns(self.projections, self.frame)))]
        before = self.active.get(effect.name, [])
        self.effects.setdefault(effect.name, effect)
        self.active[effect.name] = sorted({*before, *patterns})
        return self.active[effect.name] != before

    def _stands(self, effect: Effect, margin: float = 1.0) -> bool:
        """Tell whether a fitted effect is more than noise and the grid's errors could feign."""
        weights = self._trust(_MISPLACED * bends_of(self.projections))
        matters = effect._matters(self.projections, weights, self.frame)
        return matters and (not effect._is_linear or bool(self.shown(effect, margin)))

    def _take_up(self, effect: Effect) -> bool:
        """Begin to fit what shows of an effect. Tell whether anything new does."""
        effect = self.effects.get(effect.name, effect)
        if effect.per == "view" and effect.parameters is None and not self._weighs(effect, _HELD):
            return False
        return bool(patterns := self.shown(effect)) and self._begin(effect, patterns)

    def _weighs(self, effect: Effect, factor: float) -> bool:
        """Tell whether it would matter at ``factor`` times what the residual alone shows."""
        weights = self._trust(effect._doubt(self.projections, self.frame))
        scores = Scores(effect, self.projections, weights, self.frame)
        rough = scores.parameters(dict(enumerate(scores.of(-self.residual))))
        return effect._with(factor * rough)._matters(self.projections, weights, self.frame)

    def _is_gross(self, effect: Effect) -> bool:
        is_new = effect.per == "view" and effect.name not in self.active
        return is_new and bool(self.shown(effect)) and self._weighs(effect, 1)

    def _try(self, effect: Effect) -> bool:
        """Fit an effect that no residual shows, and go back if it does not matter."""
        if effect.name in self.active or not effect._may_hide(self.projections, self.frame):
            return False
        before = vars(self) | {"effects": dict(self.effects), "active": dict(self.active)}
        self._begin(effect, effect._first_patterns)
        self._round(melts=effect._is_linear)
        if self._stands(effect := self.effects[effect.name], _UNPROMPTED):
            self._begin(effect, self.shown(effect) if effect._is_linear else None)
            return True
        vars(self).update(before)
        return False

    def _drop_idle(self, tried: Sequence[Effect]) -> None:
        """What one effect made another show may be gone, now that both are fitted."""
        fits = [self.effects[each.name] for each in tried if each.name in self.effects]
        idle = {each.name for each in fits if not self._stands(each)}
        for name in idle:
            effect = self.effects.pop(name)
            self.active.pop(name, None)
            if self.active.keys() - idle and (remnant := effect._remnant(self.frame)):
                self.effects[name] = remnant
        self._correct()
        if idle and self.active:
            self._round()

    def settle(self, wishes: Wishes) -> None:
        """Fit what is forced and what shows. A large effect can hide a small one, so look again."""
        forced = [each for each in wishes.forced if each.parameters is None and each._is_fitted]
        tried = [each for each in wishes.tried if each._is_fitted]
        for each in forced:
            self._begin(each, each._first_patterns)
        if not (forced or tried):
            return
        self.fit(melts=bool(forced))
        for sweep in range(_SWEEPS):
            # Views that shift much blur the image, which then shows any other effect as well.
            first = [each for each in tried if self._is_gross(each)]
            shown = [self._take_up(each) for each in first or (*forced, *tried)]
            found = [each for each in tried if (sweep or not any(shown)) and self._try(each)]
            if not (any(shown) or found):
                break
            for each in tried:
                if each._comes_along and not self.roundness.is_round:
                    self._begin(each, [0])
            self.fit(melts=any(shown) or any(each._is_linear for each in found))
            if first:  # The image still holds what the views' errors did to it.
                self._start()
                self.fit(melts=False)
        self._drop_idle(tried)
