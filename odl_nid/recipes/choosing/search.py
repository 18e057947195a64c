"""Choosing a plan by how well it predicts measurements that it has not seen."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from odl_nid._base.layout import grid_of
from odl_nid._base.notes import warned
from odl_nid._base.validate import Array
from odl_nid.model.holdout import MOST_FOLDS
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes import fitted
from odl_nid.recipes.choosing.minimum import lowest_octave, lowest_point
from odl_nid.recipes.choosing.psf import psf_is_off
from odl_nid.recipes.choosing.trials import Trial
from odl_nid.recipes.choosing.verdict import located, unexplained
from odl_nid.recipes.choosing.windows import window_shape
from odl_nid.recipes.families.base import Family, Knob
from odl_nid.recipes.families.own import Own
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.ladder import first_tv
from odl_nid.recipes.running.runner import Runner
from odl_nid.recipes.running.state import State
from odl_nid.recipes.tuning.criteria import HeldOut
from odl_nid.recipes.tuning.tuner import Tuner

Attempt = Callable[[Plan], Trial]
_HURRIED = 3  # iterations on the whole image, for a preview
_FIRST_OF_WINDOWS = 25  # iterations on the whole image, before its windows are cut
# From very few views a solve converges slowly, and trials would be ranked by their speed.
_FIRST_OF_SPARSE = 500
_TV_TRIAL = 40  # iterations
_OWN_TRIALS, _OWN_ITERATIONS = 14, 300
_CLEARLY_LESS = 2
_BEYOND_NOISE = 4.0  # times its variance
_NOISE_DOUBT = 0.9  # The true variance is taken to be at least this share of its estimate.


def first_guess(problem: LinearProblem, family: Family, rough: Array) -> Plan:
    """Return TV's weight at which it pulls on a cell as hard as the noise does."""
    noise, contrast = kind_of(problem).noise(), kind_of(problem).contrast(rough)
    errors = math.hypot(noise, kind_of(problem).model_error(contrast))
    return Plan(
        family, noise=noise, contrast=contrast, tv_weight=problem.noise_pull(errors) * problem.side
    )


def _tune(attempt: Attempt, best: Trial, knobs: Sequence[Knob]) -> Trial:
    """Vary each knob in turn, while that clearly lowers the error."""
    moved = True
    for knob in knobs:
        start = trial = best
        for way, margin in zip((1, -1), knob.margins):
            if margin is None or knob.follows and not moved:
                continue
            for _ in range(knob.reach):
                now = best.plan.choices()
                powers = knob.powers or [1] * len(knob.names)
                values = {n: now[n] * knob.factor ** (way * p) for n, p in zip(knob.names, powers)}
                trial = attempt(best.plan.changed(**values))
                if not trial.clearly_beats(best, margin):
                    break
                best = trial
            if best is not start or trial.error < start.error:  # The other way leads uphill.
                break
        moved = best is not start
    return best


class Search:
    """Chooses TV's weight, then a family's knobs, and then the weight of the levels."""

    def __init__(
        self, problem: LinearProblem, runner: Runner, hurried: bool, cut: bool = True
    ) -> None:
        self.problem, self.kind, self.runner = problem, kind_of(problem), runner
        self.window = window_shape(problem) if cut else None
        self.hurried = hurried and self.window is not None

    def _tv(self, state: State, plan: Plan) -> None:
        self.runner.tv(state, plan, _TV_TRIAL)

    def _frees_enough(self, signed: Trial, bounded: Trial) -> bool:
        enough = signed.error < self.kind.signed_error * bounded.error
        return enough and signed.clearly_beats(bounded, 2)

    def first(self, guess: Plan, sign_is_open: bool, only_sign: bool = False) -> Trial:
        """Solve with the first guess, and decide whether negative values are allowed."""
        if sign_is_open and (coarse := self.kind.coarser()):
            rough = Search(coarse, self.runner, self.hurried)
            signed = rough.first(
                replace(guess, noise=kind_of(coarse).noise()), True, only_sign=True
            )
            guess, sign_is_open = replace(guess, nonnegative=signed.plan.nonnegative), False
            if only_sign:
                return signed
        folds = self.kind.folds(guess.noise)[: 1 if self.window else None]
        limit = (
            _FIRST_OF_WINDOWS if self.window else _FIRST_OF_SPARSE if self.kind.is_sparse else 100
        )
        limit = _HURRIED if self.hurried else limit
        states = [first_tv(self.runner, guess.bounded(f.training), guess, limit) for f in folds]
        best = Trial.scored(guess, folds, states)
        # No image predicts better than the noise allows.
        could_gain = self.kind.signed_error * best.error > _NOISE_DOUBT * guess.noise**2
        if sign_is_open and could_gain and not self.hurried:
            freed = [replace(s, problem=fold.training) for fold, s in zip(folds, states)]
            signed = best._replace(states=freed).then(self._tv, replace(guess, nonnegative=False))
            if self._frees_enough(signed, best):
                best = best.then(self._tv, guess)  # The gain may have come from iterating alone.
                best = signed if self._frees_enough(signed, best) else best
        state = best.states[0]
        misfit = unexplained(
            state.problem,
            state.residual,
            math.hypot(guess.noise, self.kind.model_error(guess.contrast)),
        )
        is_poor = self.kind.has_views and misfit > fitted.MISFIT_ALLOWED
        place = located(state.problem, state.residual) if is_poor else None
        contrast = self.kind.contrast(state.x)
        return best._replace(plan=replace(best.plan, contrast=contrast, misfit=misfit, place=place))

    def doubts_the_noise(self, first: Trial) -> bool:
        """Sharp edges can pass for noise. A far weaker TV then predicts far better."""
        if not self.kind.is_redundant or first.error > _BEYOND_NOISE * first.plan.noise**2:
            return False
        first = first.in_windows(self.window) if self.window else first
        return first.then(self._tv, first.plan.stronger(1 / 8)).error < first.error / 2

    def total_variation(self, first: Trial) -> Trial:
        """Choose TV's weight. The images are those of the nearest weight that was tried."""
        first = first.in_windows(self.window) if self.window else first
        trials: dict[int, Trial] = {}

        def error(octave: int) -> float:
            # The three first weights start alike, so that none gains by having iterated longer.
            start = trials[octave - np.sign(octave)] if abs(octave) > 1 else first
            trials[octave] = start.then(self._tv, first.plan.stronger(2.0**octave))
            return trials[octave].error

        octave = lowest_octave(error)
        if self.window and round(octave) and not trials[round(octave)].clearly_beats(trials[0], 2):
            octave /= 2  # Windows have few samples, and the first guess is seldom far off.
        best = trials[round(octave)]
        # Sharp edges can pass for noise, but no image predicts better than the noise allows.
        noise = min(first.plan.noise, _CLEARLY_LESS * math.sqrt(best.error))
        return best._replace(plan=replace(first.plan.stronger(2.0**octave), noise=noise))

    def finer(self, tv: Trial, may_refine: bool, beyond: float = _BEYOND_NOISE) -> Trial:
        """Give TV itself the grid and the rays that the other families get, in a scanned slice."""
        is_volume = grid_of(self.problem.operator.domain).ndim > 2
        if not may_refine or is_volume or len(tv.folds) > MOST_FOLDS:
            return tv
        if not self.kind.has_views or tv.error < beyond * tv.plan.noise**2:
            return tv  # TV is the quick method, so the grid's errors must outweigh the noise.
        counts = sorted({1, self.kind.rays_to_cover(True)})
        plans = [replace(tv.plan, fine=True, rays_per_bin=count) for count in counts]
        fine = min((tv.then(self.runner.remodel, e) for e in plans), key=lambda each: each.error)
        return tv if tv.clearly_beats(fine, 0.5) else fine

    def family(self, tv: Trial, guess: Plan, family: Family, may_refine: bool) -> Trial:
        """Choose the family's grid and knobs."""
        if self.kind.patience == 1 and (ratio := guess.tv_weight / tv.plan.tv_weight / 2) > 1:
            # With few views and little noise, TV hardly cares for its weight, but the others do.
            tv = tv._replace(plan=tv.plan.stronger(ratio**0.7))
        large = self.problem.is_stand_in or self.problem.domain.size > fitted.LARGE

        @cache
        def start(fine: bool, rays: int) -> Trial:
            return tv.then(self.runner.remodel, replace(tv.plan, fine=fine, rays_per_bin=rays))

        def attempt(plan: Plan) -> Trial:
            return start(plan.fine, plan.rays_per_bin).then(self.runner.reach, plan)

        def remodel(best: Trial) -> Trial:
            is_slow = family.is_slow and self.kind.samples_are_cells
            if may_refine and family.has_fine_grid and not is_slow:
                fine = attempt(replace(tv.plan, fine=True).begin(family))
                best = best if best.clearly_beats(fine, 0.5) else fine
            if (rays := self.kind.rays_to_cover(best.plan.fine)) > 1:
                wide = attempt(replace(best.plan, rays_per_bin=rays))
                best = wide if wide.clearly_beats(best, 0.5) else best
            return best

        best = min(
            (attempt(tv.plan.begin(family, **each)) for each in family.candidates(tv.plan)),
            key=lambda trial: trial.error,
        )
        # Where every fold is needed to tell TV's weight, the score cannot tell finer choices.
        is_tiny = len(tv.folds) > MOST_FOLDS
        if not is_tiny:
            best = remodel(best)
            best = _tune(attempt, best, family.knobs(best.plan)[:1])
        if isinstance(best.plan.family, Own):
            best = self._own(start(best.plan.fine, best.plan.rays_per_bin), best)
        if is_tiny:
            return best._replace(plan=best.plan.stronger(fitted.TINY_PROBLEM))
        knobs = best.plan.family.knobs(best.plan)[1:]
        return _tune(attempt, best, [knob for knob in knobs if not (large and knob.minor)])

    def _own(self, tv: Trial, first: Trial) -> Trial:
        """Nothing is known of a user's term, so each trial is solved to its end, from TV."""
        family = first.plan.family
        assert isinstance(family, Own)

        def plan_at(point: Array) -> Plan:
            return first.plan.changed(**family.moved(first.plan, point))

        folds = [
            replace(f, training=replace(state.problem, start=None))
            for f, state in zip(tv.folds, tv.states)
        ]
        tuner = Tuner(
            lambda point, problem: family.edges(plan_at(point), problem),
            HeldOut(folds),
            [state.x for state in tv.states],
            _OWN_ITERATIONS,
        )
        # Less smoothing lets an image take up the grid's own errors, which other views share.
        beyond_noise = max(1 - first.plan.noise**2 / (first.error or math.inf), 0)
        toll = fitted.TOLL_ON_LESS_WEIGHT * beyond_noise if self.kind.has_views else 0.0

        def error(point: Array) -> float:
            return tuner.error(point) * (1 + toll * max(-point[0], 0))

        return first._replace(plan=plan_at(lowest_point(error, np.zeros(2), _OWN_TRIALS)))

    def levels(self, before: Trial) -> Trial:
        """Choose the weight of the levels term."""
        attempt = partial(before.then, self.runner.levels)
        usual = attempt(replace(before.plan, levels_weight=before.plan.tv_weight))
        return _tune(attempt, usual, [Knob(("levels_weight",), 2.5, 3)])


def plan_with_refit(
    search: Search, tv: Trial, guess: Plan, family: Family, doubts_psf: bool | None
) -> Plan | None:
    """Return a cautious plan that refits the PSF, if that is asked for or does not fit."""
    excess = math.sqrt(max(tv.error - guess.noise**2, 0))
    weight = search.kind.cautious_weight(excess, tv.plan.contrast)
    if doubts_psf is None:
        is_poor = weight >= 2 * tv.plan.tv_weight
        doubts_psf = is_poor and psf_is_off(search.problem, tv, weight, search._tv)
    if not doubts_psf:
        return None
    weight = max(weight, tv.plan.tv_weight)
    plan = replace(tv.plan, tv_weight=weight, levels_weight=weight * bool(guess.levels))
    return replace(plan, refit=True).begin(family, **family.cautious(plan))


def choose_plan(
    problem: LinearProblem,
    guess: Plan,
    family: Family,
    runner: Runner,
    sign_is_open: bool,
    may_refine: bool,
    hurried: bool,
    doubts_psf: bool | None,
    tv: Trial | None = None,
) -> Plan:
    """Return the family's plan that predicts best, from the TV plan ``guess``.

    ``tv`` is the search for TV's weight, if that has been made.
    """
    any_grid = family.any_grid
    search, may_refine = Search(problem, runner, hurried, any_grid), may_refine and any_grid
    if guess.levels and (normal := search.kind.unseen_normal()):
        # No measurement tests what the levels put into the wedge, so the noise sets the weights.
        contrast = guess.levels[-1] - guess.levels[0]
        plan = replace(
            guess, unseen_normal=normal, levels_weight=guess.tv_weight, contrast=contrast
        )
        return plan.begin(family)
    tv = tv or search.total_variation(search.first(guess, sign_is_open))
    most = fitted.MOST_WEIGHT_IF_UNEXPLAINED * guess.tv_weight
    if tv.plan.place and tv.plan.tv_weight > most:
        # Held-out views would take the model's error for noise, and trade all detail for it.
        plan = replace(tv.plan, tv_weight=most, levels_weight=most * bool(guess.levels))
        plan = replace(plan, nonnegative=plan.nonnegative and search.kind.is_sparse)
        return plan.begin(family)
    if cautious := plan_with_refit(search, tv, guess, family, doubts_psf):
        return cautious
    own = family if isinstance(family, Own) and family.is_total_variation else None
    if own or family == guess.family:
        best = search.finer(tv, may_refine)
    else:
        best = search.family(tv, guess, family, may_refine)
    if guess.levels:
        best = search.levels(best)
    plan = best.plan
    if len(tv.folds) > MOST_FOLDS:
        text = (
            f"{np.count_nonzero(problem.weights)} samples along one axis hold few edges, so the "
            "chosen weight can be off by a factor of three, and the result by several dB; compare "
            "other strengths"
        )
        warned("weight", text, "strength")
    if own:
        plan = plan.begin(
            own, **own.like_total_variation(plan, search.kind.remodelled(plan.fine, 1))
        )
    if search.kind.has_views and len(problem.domain.shape) == 3:
        floors = plan.family.least_in_volume(plan).items()
        plan = plan.changed(**{name: max(plan.knobs[name], least) for name, least in floors})
    return plan.stronger(best.folds[0].gain)


def usual_trial_iterations(problem: LinearProblem, family: Family) -> int:
    """Return about how many iterations a search takes. A trial has half a solve's."""
    return (80 + 3 * family.iterations) * (fitted.WINDOWS if window_shape(problem) else 1)
