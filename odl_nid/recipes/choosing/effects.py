"""Trying a scanner's effects on the residual of a small solve, and fitting those that show."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid._base.vectors import dot
from odl_nid.model.effects.base import Effect, Frame
from odl_nid.model.effects.elimination import Elimination
from odl_nid.model.effects.rings import has_stripes
from odl_nid.model.effects.wishes import Wishes, in_order
from odl_nid.model.noise.level import spread
from odl_nid.model.problem import LinearProblem
from odl_nid.model.reducer import summed
from odl_nid.recipes import fitted
from odl_nid.recipes.choosing.search import first_guess
from odl_nid.recipes.families import FAMILIES, GUIDED, VARIATION
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.kinds.views import Views
from odl_nid.recipes.running.ladder import first_tv
from odl_nid.recipes.running.runner import Runner
from odl_nid.recipes.running.state import State
from odl_nid.solvers.least_squares import LeastSquares

_ITERATIONS, _SWEEPS = 30, 3
_RUN = 6  # columns
_WILD = 6.0  # deviations, at which a residual is cut before it is scored


def _stacked(values: Array, problem: LinearProblem) -> Array:
    return values.reshape(*problem.samples.shape[:2], -1)


def undone(problem: LinearProblem, effects: Sequence[Effect], frame: Frame) -> LinearProblem:
    """Return the problem without the fitted ``effects``."""
    if not effects:
        return problem
    data, weights = (_stacked(each, problem) for each in (problem.data, problem.weights))
    for effect in in_order(effects):
        data, weights = effect.undo(data, weights, frame)
    return replace(problem, data=np.where(weights > 0, data, 0).ravel(), weights=weights.ravel())


class Bench:
    """An image that follows the corrections of a problem's data."""

    def __init__(
        self, problem: LinearProblem, frame: Frame, effects: Sequence[Effect], progress: Progress
    ) -> None:
        self.raw, self.frame = problem, frame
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

    def _looks(self, effect: Effect) -> tuple[Array, Array, Array]:
        """Return the projections, the residual's tame part, and weights in units of the noise."""
        state = self.state
        projections, residual, weights = (
            _stacked(each, self.raw)
            for each in (state.projections(), state.residual, state.problem.weights)
        )
        errors = (np.sqrt(weights) * residual)[weights > 0]
        weights = weights / (spread(errors[:: len(errors) >> 18 | 1]) or np.inf) ** 2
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
                return []
            elimination.active = patterns
            change = elimination.parameters(-residual)
        found = effect._with(None)._moved(change, projections, self.frame)
        if not found._matters(projections, weights, self.frame):
            return []
        return patterns if not effect._hides or self._is_simpler(effect, state, elimination) else []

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
        weights = _stacked(problem.weights, problem)
        if effect._hides and trust.any():
            weights = trust * float(np.max(weights) / np.max(trust))
        state.reweigh(replace(problem, weights=weights.ravel()))
        elimination = Elimination(effect, projections, weights, self.frame)
        elimination.active = elimination.active if patterns is None else patterns
        runner = replace(self.runner, unexplained=elimination.unexplained)
        if effect.parameters is None and not effect._hides:  # The guide shows the effect as edges.
            runner.tv(state, self.plan, _ITERATIONS)
        for _ in range(2 if effect._hides else 1):
            self._solve(runner, state, effect._regulariser)
        return elimination.parameters(_stacked(-state.residual, problem))

    def fit(self, effect: Effect, patterns: list[int] | None, may_fail: bool = False) -> None:
        """Fit an effect, and go on with the corrected data if it ends up mattering."""
        before = dict(self.effects), self.state.copy(), self.plan
        for _ in range(effect._passes):
            projections = _stacked(self.state.projections(), self.raw)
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


def frame_of(problem: LinearProblem) -> Frame:
    kind = kind_of(problem)
    if not isinstance(kind, Views):
        raise ValueError(
            f"a scanner's effects need a ray transform, got {type(problem.operator).__name__}"
        )
    return kind.frame()


def _guessed(problem: LinearProblem, frame: Frame, wishes: Wishes) -> list[Effect]:
    """Return the effects that are given with their parameters, or that need no solve."""
    found = [each for each in wishes.forced if each.parameters is not None]
    data, weights = (_stacked(each, problem) for each in (problem.data, problem.weights))
    for each in (*wishes.forced, *wishes.tried):
        if each.parameters is None and (guess := each._guessed(data, weights, frame)):
            found.append(guess)
    return found


def shared_effects(
    problem: LinearProblem, wishes: Wishes, progress: Progress
) -> tuple[list[Effect], Wishes]:
    """Return the effects that all rows share, fitted on binned data.

    Those of single pixels are among them only if nothing had to be binned. Otherwise they are left
    as wishes for `pixel_effects`, where those that have shown are forced.
    """
    wishes = Wishes(*(a + b for a, b in zip(wishes.only(False), wishes.only(True))))
    if not (wishes.forced or wishes.tried and isinstance(kind_of(problem), Views)):
        return [], Wishes()
    frame = frame_of(problem)
    guessed = _guessed(problem, frame, wishes)
    # What is applied without a fit goes in before the binning, which would blur it.
    fixed = [each for each in guessed if not each._passes or each in wishes.forced]
    ready = kind_of(undone(problem, fixed, frame))
    small, spans = ready.binned(), ready.spans()
    frame = frame._replace(spans=spans, columns=summed(frame.columns, spans[:1]) / spans[0])
    bench = Bench(small, frame, [each for each in guessed if each not in fixed], progress)
    bench.settle(wishes)
    found = [*fixed, *bench.effects.values()]
    forced, tried = wishes.only(per_pixel=True)
    shown = tuple(each for each in tried if each.name in bench.effects)
    left = Wishes(forced + shown, tuple(each for each in tried if each not in shown))
    if spans != (1, 1):
        found = [each for each in found if each.per != "pixel" or each in fixed]
    return found, left


def pixel_effects(
    problem: LinearProblem, shared: Sequence[Effect], wishes: Wishes, progress: Progress
) -> list[Effect]:
    """Return the effects of these rows' own pixels. Without a stripe, nothing is solved."""
    if not (wishes.forced or wishes.tried) or not problem.weights.any():
        return []
    frame = frame_of(problem)
    data, weights = (_stacked(each, problem) for each in (problem.data, problem.weights))
    if not wishes.forced and not has_stripes(data, weights, frame):
        return []
    bench = Bench(problem, frame, shared, progress)
    bench.settle(wishes)
    return [each for each in bench.effects.values() if each.per == "pixel"]


def all_effects(problem: LinearProblem, wishes: Wishes, progress: Progress) -> list[Effect]:
    """Return every effect of a problem that is solved whole."""
    found, left = shared_effects(problem, wishes, progress)
    if kind_of(problem).spans() != (1, 1):
        left = left._replace(forced=tuple(each for each in left.forced if each.parameters is None))
        found += pixel_effects(problem, found, left, progress)
    return in_order(found)
