"""Which effects a scan has: those that its rows share, and those of single pixels."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.interpolate import make_interp_spline

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame
from odl_nid.model.effects.cupping import is_cupping, specks_of
from odl_nid.model.effects.hardening import BeamHardening, air_level, keeping_sum
from odl_nid.model.effects.response import Response
from odl_nid.model.effects.rings import Rings
from odl_nid.model.effects.scores import Scores
from odl_nid.model.effects.shifts import Shifts
from odl_nid.model.effects.stripes import NARROW, believable, has_stripes, narrow_offsets
from odl_nid.model.effects.undoing import stacked, undone
from odl_nid.model.effects.wishes import Wishes, in_order
from odl_nid.model.noise.level import spread
from odl_nid.model.problem import LinearProblem
from odl_nid.model.reducer import summed
from odl_nid.recipes import fitted
from odl_nid.recipes.choosing.learned import try_series
from odl_nid.recipes.choosing.verdict import unexplained
from odl_nid.recipes.choosing.workbench import Workbench
from odl_nid.recipes.families import LEARNED
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.kinds.views import Views
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.direct import can_run, learned_image, noise_gain

_FAINT = 0.25  # of a sample's noise, as from the noise of some twenty flat fields
_VIEWS_PER_COLUMN = 1  # in a first look at binned data
_BROAD_RING = 0.05  # of the contrast: the largest step that a broad ring is taken to cause
_STRONG = 0.6  # of a binned sample's noise. Weaker rings are fitted only if they show as stripes.
_SMOOTHER = (2.0, 1.4)  # The strengths of the images that rings are fitted against.
_EXPLAINS = 0.4  # Effects that leave more than this share of a large misfit are not its cause.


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
    data, weights = (stacked(each, problem) for each in (problem.data, problem.weights))
    for each in (*wishes.forced, *wishes.tried):
        if each.parameters is None and (guess := each._guessed(data, weights, frame)):
            found.append(guess)
    return found


def _is_per_view(effects: Iterable[Effect]) -> bool:
    return any(each.per == "view" for each in effects)


def _instead_of_cupping(bench: Workbench) -> Effect | None:
    """Return what to keep of rings that have taken up the object's cupping, or else None."""
    if "rings" not in bench.active:
        return None
    rings, raw = bench.effects["rings"], bench.raw
    data, weights = stacked(raw.data, raw), stacked(raw.weights, raw)
    if not is_cupping(rings._fitted[0], data, weights, bench.frame):
        return None
    offsets = specks_of(rings._fitted[0], data, weights)
    return rings._with(np.array([offsets, 0 * offsets, 0 * offsets]))


def _settled(
    problem: LinearProblem, frame: Frame, starts: list[Effect], wishes: Wishes, progress: Progress
) -> Workbench:
    bench = Workbench(problem, frame, starts, progress)
    bench.settle(wishes)
    if wishes.tried and bench.misfit() > max(fitted.MISFIT_ALLOWED, _EXPLAINS * bench.first_misfit):
        # The fault is none that is known, and the effects would only mimic it.
        starts = [each for each in starts if each.per != "pixel"]
        return _settled(problem, frame, starts, Wishes(wishes.forced), progress)
    if rings := _instead_of_cupping(bench):  # The other effects were fitted to the wrong data.
        starts = [each for each in starts if each.name != rings.name]
        others = Wishes(*(tuple(e for e in each if e.name != rings.name) for each in wishes))
        return _settled(problem, frame, [*starts, rings], others, progress)
    return bench


def shared_effects(
    problem: LinearProblem, wishes: Wishes, progress: Progress
) -> tuple[list[Effect], Wishes]:
    """Return the effects that all rows share, fitted on binned data.

    Those of single pixels are among them only if nothing had to be binned. Otherwise they are left
    as wishes for `pixel_effects`, where the strong ones are forced.
    """
    wishes = Wishes(*(a + b for a, b in zip(wishes.only(False), wishes.only(True))))
    if not (wishes.forced or wishes.tried and isinstance(kind_of(problem), Views)):
        return [], Wishes()
    frame = frame_of(problem)
    guessed = _guessed(problem, frame, wishes)
    # What is applied without a fit goes in before the binning, which would blur it.
    fixed = [each for each in guessed if not each._is_fitted or each in wishes.forced]
    mimicked = {name for each in fixed for name in each._mimics}
    wishes = wishes._replace(tried=tuple(e for e in wishes.tried if e.name not in mimicked))
    raw, spans = undone(problem, fixed, frame), kind_of(problem).spans()
    starts = [each for each in guessed if each not in fixed]
    starts = [each for each in starts if each.per != "pixel" or spans == (1, 1)]
    # A share of the views shows what there is. Only what each view has for itself needs them all.
    step = max(len(frame.angles) * spans[0] // (_VIEWS_PER_COLUMN * frame.columns.size), 1)
    step = 1 if spans == (1, 1) or _is_per_view([*starts, *wishes.forced]) else step
    bench = _settled(*_binned(raw, frame, step=step), starts, wishes, progress)
    if step > 1 and _is_per_view(bench.effects.values()):
        bench = _settled(*_binned(raw, frame), starts, wishes, progress)
    found = [*fixed, *bench.effects.values()]
    forced, tried = wishes.only(per_pixel=True)
    shown = tuple(each for each in tried if each.name in bench.effects)
    least = _STRONG * bench.plan.noise * noise_gain(bench.raw)
    shown = tuple(each for each in shown if spread(bench.effects[each.name]._fitted[0]) > least)
    left = Wishes(forced + shown, tuple(each for each in tried if each not in shown))
    if spans != (1, 1):
        found = [each for each in found if each.per != "pixel" or each in fixed]
    return found, left


def _binned(
    problem: LinearProblem, frame: Frame, most: int = 0, step: int = 1
) -> tuple[LinearProblem, Frame]:
    spans = kind_of(problem).spans(most)
    columns = summed(frame.columns, spans[:1]) / spans[0]
    frame = frame._replace(angles=frame.angles[::step], times=frame.times[::step])
    return kind_of(problem).binned(most, step), frame._replace(spans=spans, columns=columns)


def _broad(
    problem: LinearProblem,
    frame: Frame,
    shared: Sequence[Effect],
    wishes: Wishes,
    progress: Progress,
) -> list[Effect]:
    """Return the pixels' effects as binned data show them. Broad ones converge only there."""
    most = fitted.BROAD_CELLS[len(problem.domain.shape)]
    if kind_of(problem).spans(most) == (1, 1):
        return []
    bench = Workbench(*_binned(problem, frame, most), shared, progress)
    # Strong rings that an image has taken up leave it only by force, even on this finer grid.
    bench.may_melt = any(each._may_hide(bench.projections, bench.frame) for each in wishes.forced)
    bench.settle(Wishes(wishes.forced))
    if bench.may_melt:
        bench.fit(True, _BROAD_RING)
    columns, rows = stacked(problem.data, problem).shape[1:]
    found = []
    for effect in (each for each in bench.effects.values() if each.per == "pixel"):
        values = effect._fitted
        for axis, count, span in zip((2, 3), (columns, rows), bench.frame.spans):
            places = np.clip((np.arange(count) + 0.5) / span - 0.5, 0, values.shape[axis] - 1)
            if values.shape[axis] > 1:
                degree = min(values.shape[axis] - 1, 3)
                values = make_interp_spline(range(values.shape[axis]), values, degree, axis=axis)(
                    places
                )
            else:
                values = values.repeat(count, axis)
        found.append(effect._with(values))
    return found


def _narrow(
    rings: Effect, data: Array, weights: Array, frame: Frame, width: int = NARROW
) -> Effect:
    offsets = narrow_offsets(data, weights, width)
    return rings._moved(
        believable(np.array([offsets, 0 * offsets, 0 * offsets]), frame), data, frame
    )


def _refined(
    problem: LinearProblem, frame: Frame, shared: Sequence[Effect], fit: Effect, progress: Progress
) -> Effect:
    """Fit rings in turns with the learned series, where a solver would take too long."""
    data, weights = (stacked(each, problem) for each in (problem.data, problem.weights))
    noise, rings = kind_of(problem).noise(), fit._with(None)
    for broad in _broad(undone(problem, [fit], frame), frame, shared, Wishes((rings,)), progress):
        if not is_cupping(broad._fitted[0], data, weights, frame):
            fit = fit._moved(broad._fitted, data, frame)
    left = fit.undo(data, weights, frame)[0]
    fit = _narrow(fit, left, weights, frame, 5 * kind_of(problem).spans()[0])
    # In views that were shifted back, a pixel's fault no longer stays in one column.
    if not can_run(problem) or any(isinstance(each, Shifts) for each in shared):
        return fit
    knobs = try_series(undone(problem, [*shared, fit], frame), noise, problem.domain.size).knobs | {
        "passes": 1
    }
    for strength in _SMOOTHER:
        corrected = undone(problem, [*shared, fit], frame)
        state = learned_image(corrected, Plan(LEARNED, knobs=knobs).stronger(strength), progress)
        if unexplained(corrected, state.residual, noise) > fitted.MISFIT_ALLOWED:
            break  # The residual is then the image's own error, which would become false rings.
        projections, surplus = (stacked(e, problem) for e in (state.projections(), -state.residual))
        trust = weights / (noise**2 + weights * rings._doubt(projections, frame) ** 2)
        scores = Scores(rings, projections, trust.astype(weights.dtype), frame)
        shown = {k: s for k, s in enumerate(scores.of(surplus)) if not k or rings._shows(s, frame)}
        fit = fit._moved(believable(scores.parameters(shown), frame), projections, frame)
    return fit


def pixel_effects(
    problem: LinearProblem, shared: Sequence[Effect], wishes: Wishes, progress: Progress
) -> list[Effect]:
    """Return the effects of these rows' own pixels. Without a stripe, nothing is solved."""
    if not (wishes.forced or wishes.tried) or not problem.weights.any():
        return []
    frame = frame_of(problem)
    data, weights = (stacked(each, problem) for each in (problem.data, problem.weights))
    if not wishes.forced and not has_stripes(data, weights, frame):
        return []
    wanted = [*wishes.forced, *wishes.tried]
    is_large = problem.domain.size > fitted.MOST_CELLS_FOR_BENCH
    if is_large and list(map(type, wanted)) == [Rings] and wanted[0].parameters is None:
        fit = _narrow(wanted[0], data, weights, frame)
        least = _FAINT * kind_of(problem).noise() * noise_gain(problem)
        if wishes.forced or fit._fitted[0].std() > least:
            fit = _refined(problem, frame, shared, fit, progress)
        return [fit]
    broad = _broad(problem, frame, shared, wishes, progress) if wishes.forced else []
    bench = Workbench(problem, frame, [*shared, *broad], progress)
    bench.settle(wishes)
    if rings := _instead_of_cupping(bench):
        bench.effects[rings.name] = rings
    return [each for each in bench.effects.values() if each.per == "pixel"]


def all_effects(problem: LinearProblem, wishes: Wishes, progress: Progress) -> list[Effect]:
    """Return every effect of a problem that is solved whole."""
    found, left = shared_effects(problem, wishes, progress)
    if kind_of(problem).spans() != (1, 1):
        left = left._replace(forced=tuple(each for each in left.forced if each.parameters is None))
        found += pixel_effects(problem, found, left, progress)
    return in_order(found)


def rings_alone(problem: LinearProblem) -> list[Effect]:
    """Return the rings, for data that are wanted at once. Only small problems get a solve."""
    if problem.domain.size <= fitted.MOST_CELLS_FOR_BENCH / 2:
        return all_effects(problem, Wishes((), (Rings(),)), Progress())
    frame = frame_of(problem)
    data, weights = (stacked(each, problem) for each in (problem.data, problem.weights))
    return [_narrow(Rings(), data, weights, frame)] if has_stripes(data, weights, frame) else []


def hardening_of(problem: LinearProblem, progress: Progress) -> BeamHardening:
    """Return the air's offset and the parabola that is nearest to the fitted response curve."""
    kind = kind_of(problem)
    spans = kind.spans()
    small = kind.binned()
    # The curve depends on no sample's place.
    frame = Frame(np.zeros((1, 1, 1)), np.zeros((1, 1, 1)), np.zeros((1, 1, 1)), spans)
    bench = Workbench(small, frame, [], progress)
    air = air_level(small, np.maximum(bench.projections.ravel() - 0.03 * small.data.max(), 0))
    bench = Workbench(BeamHardening(air).corrected(small), frame, [], progress)
    bench.settle(Wishes((Response(),)))
    measured, true = bench.effects["response"]._fitted
    quadratic, linear, _ = np.polyfit(measured, true, 2)
    return keeping_sum(problem, air, max(quadratic / linear, 0.0))
