"""Trying effects on the residual of a solve, and fitting those that show."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid._base.vectors import dot
from odl_nid.model.effects.base import Effect, Frame
from odl_nid.model.effects.elimination import Elimination
from odl_nid.model.effects.undoing import stacked, undone
from odl_nid.model.effects.wishes import Wishes
from odl_nid.model.noise.level import spread
from odl_nid.model.problem import LinearProblem
from odl_nid.model.reducer import summed
from odl_nid.recipes import fitted
from odl_nid.recipes.choosing.search import first_guess
from odl_nid.recipes.choosing.verdict import unexplained
from odl_nid.recipes.families import FAMILIES, GUIDED, VARIATION
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.running.ladder import first_tv
from odl_nid.recipes.running.runner import Runner
from odl_nid.recipes.running.state import State
from odl_nid.solvers.least_squares import LeastSquares

_ITERATIONS, _SWEEPS = 30, 3
_RUN = 6  # columns
_WILD = 6.0  # deviations, at which a residual is cut before it is scored


class Workbench:
    """An image that follows the corrections of a problem's data."""

    def __init__(
        self, problem: LinearProblem, frame: Frame, effects: Sequence[Effect], progress: Progress
    ) -> None:
        self.raw, self.frame = problem, frame
        self.is_small = kind_of(problem).spans() == (1, 1)
        self.effects = {each.name: each for each in effects}
        self.runner = Runner(progress, fitted.SETTLED_OF_WAY["trial"] / 2)
        corrected = self._corrected()
        self.plan = first_guess(corrected, VARIATION, kind_of(corrected).start())
        self.state = first_tv(self.runner, corrected, self.plan, 2 * _ITERATIONS)
        self._solve(self.runner, self.state)

    def _corrected(self) -> LinearProblem:
        problem = undone(self.raw, list(self.effects.values()), self.frame)
        is_positive = dot(problem.weights, problem.data) > 0
        return problem.within(0, np.inf) if is_positive else problem

    def _solve(self, runner: Runner, state: State, strength: float = 1.0) -> None:
        """Guided TV leaves edges their contrast, which plain TV would leave in the residual."""
        runner.round(state, self.plan.stronger(strength).begin(GUIDED), limit=_ITERATIONS)

    def misfit(self) -> float:
        """Return the share of the data that the image leaves unexplained."""
        problem = self.state.problem
        cells = kind_of(problem).model_error(self.plan.contrast)
        return unexplained(problem, self.state.residual, math.hypot(self.plan.noise, cells))

    def _looks(self, effect: Effect) -> tuple[Array, Array, Array]:
        """Return the projections, the residual's tame part, and weights in units of the noise."""
        state = self.state
        projections, residual, weights = (
            stacked(each, self.raw)
            for each in (state.projections(), state.residual, state.problem.weights)
        )
        # In quiet data the air is fitted almost exactly, which says nothing about the object.
        some = np.s_[:: residual.size >> 18 | 1]
        used, depths = weights.ravel()[some] > 0, np.abs(projections.ravel()[some])
        errors = np.sqrt(weights.ravel()[some]) * residual.ravel()[some]
        shaded = used & (depths >= 0.05 * depths[used].max())
        weights = weights / (max(spread(errors[used]), spread(errors[shaded])) or np.inf) ** 2
        weights = (weights / (1 + weights * effect._doubt(projections) ** 2)).astype(weights.dtype)
        limit = _WILD / np.sqrt(np.where(weights > 0, weights, 1))
        return projections, np.clip(residual, -limit, limit), weights

    def shown(self, effect: Effect) -> list[int]:
        """Return the patterns of an effect that the data clearly show."""
        projections, residual, weights = self._looks(effect)
        if not (effect._passes and weights.any()):
            return []
        elimination = Elimination(effect, projections, weights, self.frame)
        patterns, scores = elimination.active, elimination.scores(residual)
        if effect._hides:
            # The later patterns only refine an effect that the first has shown.
            patterns = elimination.active = patterns[:1] if effect.parameters is None else patterns
            change = self._along_with_image(effect, patterns, state := self.state.copy())
        else:
            shared = _sharing(residual * np.sqrt(weights)) if effect.per == "view" else 1.0
            patterns = [k for k in patterns if effect._shows(scores[k] / shared, self.frame)]
            if not patterns:
                return [0] if self._has_absorbed(effect, projections, weights) else []
            elimination.active = patterns
            change = elimination.parameters(-residual)
        found = effect._with(None)._moved(change, projections, self.frame)
        if not found._matters(projections, weights, self.frame):
            return []
        return patterns if not effect._hides or self._is_simpler(effect, state, elimination) else []

    def _has_absorbed(self, effect: Effect, projections: Array, trust: Array) -> bool:
        if not (effect._may_be_absorbed and effect.parameters is None and self.is_small):
            return False
        state, weights = self.state.copy(), stacked(self.state.problem.weights, self.raw)
        elimination = Elimination(effect, projections, weights, self.frame)
        elimination.active = [0]
        replace(self.runner, unexplained=elimination.unexplained).tv(state, self.plan, _ITERATIONS)
        found = elimination.parameters(stacked(-state.residual, self.raw))[0]
        scores = found * np.sqrt(trust.sum(axis=elimination.axes, keepdims=True))
        return effect._was_absorbed(scores, self.frame)

    def _is_simpler(self, effect: Effect, state: State, elimination: Elimination) -> bool:
        """Tell whether a fit with the effect beats one without, under NID's penalty."""
        plain = self.state.copy()
        self._along_with_image(effect, [], plain)
        plan = self.plan.stronger(effect._regulariser).begin(FAMILIES["nid"])
        edges = plan.family.functional(plan, plain.problem, plain.x)
        values = []
        for each, left in ((state, elimination.unexplained), (plain, np.asarray)):
            squares = LeastSquares(each.problem.operator, each.problem.weights, each.residual, left)
            values.append(squares.value + edges(each.problem.domain.element(each.x)))
        return bool(values[0] < values[1])

    def _along_with_image(self, effect: Effect, patterns: list[int] | None, state: State) -> Array:
        """Fit the image and the effect together, and return the change of its parameters."""
        problem, (projections, _, trust) = state.problem, self._looks(effect)
        weights = stacked(problem.weights, problem)
        if effect._hides and trust.any():
            weights = trust * float(np.max(weights) / np.max(trust))
        state.reweigh(replace(problem, weights=weights.ravel()))
        elimination = Elimination(effect, projections, weights, self.frame)
        elimination.active = elimination.active if patterns is None else patterns
        runner = replace(self.runner, unexplained=elimination.unexplained)
        if effect.parameters is None and not effect._hides:  # The guide shows the effect as edges.
            runner.tv(state, self.plan.stronger(effect._regulariser), 2 * _ITERATIONS)
        for _ in range(2 if effect._hides else 1):
            self._solve(runner, state, effect._regulariser)
        return elimination.parameters(stacked(-state.residual, problem))

    def fit(self, effect: Effect, patterns: list[int] | None, may_fail: bool = False) -> None:
        """Fit an effect, and go on with the corrected data if it ends up mattering."""
        before = dict(self.effects), self.state.copy(), self.plan
        for _ in range(effect._passes):
            projections = stacked(self.state.projections(), self.raw)
            change = self._along_with_image(effect, patterns, self.state)
            effect = self.effects[effect.name] = effect._moved(change, projections, self.frame)
            self.state.reweigh(corrected := self._corrected())
            self.plan = first_guess(corrected, VARIATION, self.state.x)
        projections, _, weights = self._looks(effect)
        if may_fail and not effect._matters(projections, weights, self.frame):
            self.effects, self.state, self.plan = before
        else:
            self._solve(self.runner, self.state)

    def settle(self, wishes: Wishes) -> None:
        """Fit what is forced and what shows. A large effect can hide a small one, so look twice."""
        forced = [each for each in wishes.forced if each.parameters is None]
        wanted = sorted([*forced, *wishes.tried], key=_rank)
        for sweep in range(_SWEEPS):
            before, is_waiting = dict(self.effects), False
            for each in wanted:
                effect = self.effects.get(each.name, each)
                patterns = self.shown(effect)
                if not sweep and effect._first_patterns:  # The others may be another effect's.
                    is_waiting |= any(k not in effect._first_patterns for k in patterns)
                    patterns = [k for k in patterns if k in effect._first_patterns]
                if patterns:
                    self.fit(effect, patterns, may_fail=each not in forced)
                elif each in forced and not sweep:
                    self.fit(effect, effect._first_patterns)
            if not is_waiting and all(
                before.get(name) is each for name, each in self.effects.items()
            ):
                break


def _sharing(errors: Array) -> float:
    """Return the factor by which noise that neighbouring columns share enlarges a view's sums."""
    runs = summed(errors - errors.mean(axis=(1, 2), keepdims=True), (_RUN,))
    return max(spread(runs) / (_RUN**0.5 * spread(errors) or np.inf), 1.0) if runs.size else 1.0


def _rank(effect: Effect) -> int:
    """Each of these shows as the later ones too, but not the other way round."""
    order = ["exterior", "shifts", "rings", "response", "flux"]
    return order.index(effect.name) if effect.name in order else len(order)
