"""From a request to a plan, and from a plan to an image."""

from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import odl

from odl_nid._base.layout import to_numpy
from odl_nid._base.notes import Note, warned
from odl_nid._base.progress import Progress
from odl_nid._base.threads import parallel, together
from odl_nid._base.validate import Array
from odl_nid.model.effects.hardening import BeamHardening
from odl_nid.model.effects.psf import PsfError
from odl_nid.model.effects.wishes import Wishes
from odl_nid.model.measurement import Measurement
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.outliers import Around
from odl_nid.model.noise.spread import WHITE
from odl_nid.model.noise.stored import as_values, from_values
from odl_nid.model.problem import LinearProblem
from odl_nid.model.reducer import Window
from odl_nid.operators.resample import Average
from odl_nid.recipes import fitted
from odl_nid.recipes.choosing.adapting import adapted_plan, can_adapt
from odl_nid.recipes.choosing.calibration import calibrate, hardening_of
from odl_nid.recipes.choosing.contest import (
    has_rival,
    rival_for,
    suits_without_contest,
    wins_contest,
)
from odl_nid.recipes.choosing.learned import try_series
from odl_nid.recipes.choosing.noise import Settled, grain_of, settle_noise
from odl_nid.recipes.choosing.search import Search, choose_plan, first_guess, usual_trial_iterations
from odl_nid.recipes.choosing.trials import Trial
from odl_nid.recipes.choosing.verdict import complaint
from odl_nid.recipes.choosing.windows import busiest_window
from odl_nid.recipes.families import FILTERED, LEARNED, VARIATION
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.kinds.views import Views
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.request import Request
from odl_nid.recipes.running.direct import CELLS_PER_VIEW, can_run, series_for, series_of
from odl_nid.recipes.running.ladder import carry_out
from odl_nid.recipes.running.outer import first_problem, hardened, needs_pilot
from odl_nid.recipes.running.runner import Runner
from odl_nid.recipes.running.state import State

_PREVIEW_CELLS = 256
_CALIBRATION_ITERATIONS = 400
# Searches have not been seen to end further than this factor from the first guess.
_UNLIKE = 100
_CELLS_FOR_VERDICT = 96
_BELOW_ZERO = 2.5  # deviations of the noise, from which a picture has negative parts


def _guess(problem: LinearProblem) -> Plan:
    kind = kind_of(problem)
    guess = first_guess(problem, VARIATION, kind.start())
    if (
        kind.unseen_normal() and len(problem.domain.shape) == 2
    ):  # It is filled on coarse grids, so their errors set the weight.
        coarse = kind.thinned(256)
        weight = first_guess(coarse, VARIATION, kind_of(coarse).start()).tv_weight
        return replace(guess, tv_weight=weight)
    return guess


def with_stored_noise(measurement: Measurement, plan: Plan, wish: NoiseModel | str) -> Measurement:
    """Return the measurement with the noise model that ``plan`` was made for."""

    def own() -> NoiseModel:
        if not isinstance(wish, NoiseModel):
            raise ValueError("the choices were made for a noise model of your own; give it again")
        return _settled(measurement, wish, Progress()).measurement.noise._innermost()

    def grain() -> NoiseModel:
        return grain_of(measurement) or WHITE

    if plan.noise_model is None:  # Earlier releases scaled a picture's grain to a noise of 1.
        return replace(measurement, noise=grain() if plan.noise == 1 else WHITE)
    return replace(measurement, noise=from_values(plan.noise_model, {"own": own, "grain": grain}))


def _reused(measurement: Measurement, plan: Plan, strength: float) -> None:
    """Warn if an earlier plan was made for very different data."""
    given = measurement.given
    if plan.passes and (given.domain.parts or not kind_of(given).shows_leftover()):
        raise ValueError("the choices run the learned series, which needs a scan or a grey picture")
    if plan.series and series_of(given, plan).ndim > given.operator.domain.ndim:
        raise ValueError("the choices' series was adapted to a volume, and cannot run on a slice")
    if not plan.tv_weight or needs_pilot(measurement):
        return
    problem = kind_of(first_problem(hardened(measurement, plan))).sample()
    ratio = plan.tv_weight / strength / _guess(_stand_in(problem)).tv_weight
    if not 1 / _UNLIKE < ratio < _UNLIKE:
        warned(
            "choices",
            f"the reused choices smooth {ratio:.2g} times as much as the noise in these data "
            "suggests; they suit only a like scan, in the same units and with the same options",
        )


def _stand_in(problem: LinearProblem) -> LinearProblem:
    """Under heavy noise, windows of the fine grid are too few samples to choose by."""
    if kind_of(problem).is_sparse and problem.domain.size <= 4 * fitted.LARGE:
        return problem
    coarse = kind_of(problem).coarser()
    return _stand_in(replace(coarse, is_stand_in=True)) if coarse else problem


def _chosen_on(problem: LinearProblem, request: Request) -> LinearProblem:
    """Return the least of a problem that still leads to its own choices."""
    family = request.families[0]
    if not family.any_grid:
        return problem
    part = kind_of(problem).sample()
    # Levels gain most along edges, which a coarser grid blurs. Few views leave no other short cut.
    needs_edges = (request.levels or request.materials) and not kind_of(part).is_sparse
    return _stand_in(part) if family.carries_over and not needs_edges else part


def _doubts_psf(wishes: Wishes) -> bool | None:
    """Tell whether a PSF is to be refitted, or return None if the data are to decide."""
    if any(isinstance(each, PsfError) for each in wishes.forced):
        return True
    return None if any(isinstance(each, PsfError) for each in wishes.tried) else False


def _trial_runner(progress: Progress) -> Runner:
    return Runner(progress, fitted.SETTLED_OF_WAY["trial"], in_step=True)


def _settled(
    measurement: Measurement, wish: NoiseModel | str, progress: Progress, sign_is_open: bool = False
) -> Settled:
    def guess(problem: LinearProblem) -> Plan:
        return _guess(_stand_in(kind_of(problem).sample()))

    def search(problem: LinearProblem) -> Trial:
        search = Search(problem, _trial_runner(progress), hurried=False)
        first = search.first(replace(_guess(problem), nonnegative=sign_is_open), sign_is_open)
        return search.total_variation(first)

    return settle_noise(measurement, wish, guess, search, progress)


def _why_no_series(settled: Settled, request: Request, may_refine: bool) -> str | None:
    problem, measurement = settled.problem, settled.measurement
    if request.levels or request.materials or request.beam_hardening:
        return "levels and beam_hardening need a solver"
    adapts = can_adapt(problem, request.method)
    # An adapted series learns the streaks of fewer views too. Unasked, a contest must check that.
    is_checked = request.method == "adapted" or has_rival(problem, may_refine)
    most = fitted.SPARSE if adapts and is_checked else CELLS_PER_VIEW
    if measurement.nonlinear or not can_run(problem, most) or not kind_of(problem).noise() > 0:
        return "it needs a scan with enough views, of nearly even weights and without a wedge"
    if isinstance(measurement.noise, Around) and not adapts:
        return "the data hold outliers"
    return None


def _learned(
    settled: Settled,
    request: Request,
    progress: Progress,
    sign_is_open: bool,
    may_refine: bool,
    whole_cells: int,
) -> Plan | None:
    """Return a plan for the learned series, if it can run, and is asked for or suits the image."""
    problem, kind = settled.problem, kind_of(settled.problem)
    is_auto = request.method == "auto"
    if request.method not in ("auto", "learned", "adapted"):
        return None
    adapts, reason = (
        can_adapt(problem, request.method),
        _why_no_series(settled, request, may_refine),
    )
    if request.method == "adapted" and (reason or not adapts):
        reason = reason or "it needs a scan with enough views to split"
        warned(
            "adapted",
            f"the series cannot be adapted, so the usual search chooses: {reason}",
            "method",
        )
        return None
    if reason or is_auto and not adapts and series_for(problem) == "slice":
        return None  # In a single slice, solvers do better than the shipped series.
    noise, first = kind.noise(), None
    if kind.has_views:  # A coarse fit tells the sign, and whether the model explains the data.
        small = kind_of(kind_of(kind.sample()).thinned(_CELLS_FOR_VERDICT)).faster()
        guess = replace(_guess(small), nonnegative=sign_is_open)
        first = Search(small, _trial_runner(progress), False).first(guess, sign_is_open).plan
        if first.place and is_auto and not adapts:
            return None
    tried, rival = together(
        lambda: try_series(problem, noise, max(whole_cells, problem.domain.size)),
        lambda: rival_for(problem, noise, may_refine, progress) if is_auto else None,
    )
    plan = Plan(LEARNED, noise=noise, contrast=tried.contrast, knobs=tried.knobs)
    if is_auto and rival is None and not suits_without_contest(tried):
        return None
    if adapts:
        plan = adapted_plan(problem, plan, progress)
    if rival and not wins_contest(problem, plan, rival, progress):
        return None
    if first is None:
        low = np.percentile(problem.data[:: problem.data.size >> 16 | 1], 1)
        return replace(plan, nonnegative=sign_is_open and bool(low > -_BELOW_ZERO * noise))
    if note := complaint(first.misfit, first.place):
        warned(note.topic, note.text, *note.options)
    if isinstance(settled.measurement.noise, Around):  # A TV solve tells the outliers.
        plan = replace(plan, tv_weight=_guess(problem).tv_weight)
    return replace(plan, nonnegative=first.nonnegative, misfit=first.misfit, place=first.place)


def make_plan(
    measurement: Measurement,
    request: Request,
    progress: Progress,
    sign_is_open: bool,
    may_refine: bool,
    hurried: bool = False,
    whole_cells: int = 0,
) -> tuple[Measurement, Plan]:
    """Choose everything from the data, unless the request holds earlier choices.

    The measurement comes back with its noise model. A ``hurried`` search spends next to nothing on
    the whole of a large image. ``whole_cells`` is the size of a volume that this is a sample of.
    """
    if request.noise_level:
        known = replace(measurement.given, noise_level=request.noise_level)
        measurement = replace(measurement, given=known)
    if earlier := request.earlier_plan:
        earlier = replace(earlier, nonnegative=earlier.nonnegative and sign_is_open)
        measurement = with_stored_noise(measurement, earlier, request.noise)
        _reused(measurement, earlier, request.strength)
        return measurement, earlier
    searched = replace(request, method="auto") if request.method == "adapted" else request
    if not (families := [each for each in searched.families if each.suits(measurement.given)]):
        raise ValueError(f"method {request.families[0].name!r} needs an image or a volume")
    automatic, filtered = request.beam_hardening == "auto", families == [FILTERED]
    if filtered and not isinstance(kind_of(measurement.given), Views):
        kind_of(measurement.given).filtered()  # It says why that cannot be.
    wish = WHITE if filtered and request.noise == "auto" else request.noise
    with progress.task("looking at the noise", _CALIBRATION_ITERATIONS):
        settled = _settled(measurement, wish, progress, sign_is_open)
    measurement = replace(measurement, noise=settled.measurement.noise)
    given: Any = {
        "levels": None if request.levels is None else tuple(request.levels),
        "beam_hardening": request.given_hardening,
        "noise_model": as_values(measurement.noise),
    }
    if filtered and not (request.materials or automatic):
        return measurement, Plan(FILTERED, **given)
    if learned := _learned(settled, request, progress, sign_is_open, may_refine, whole_cells):
        return measurement, replace(learned, **given).stronger(request.strength)
    problem, tv = _chosen_on(settled.problem, searched), settled.tv
    whole = settled.problem if automatic else problem
    del settled
    if request.given_hardening:
        problem = request.beam_hardening.corrected(problem)
    if tv and not (request.levels or request.materials or request.beam_hardening):
        tv = tv._replace(plan=replace(tv.plan, **given))
        plan = tv.plan
    else:
        plan, tv = replace(_guess(problem), nonnegative=sign_is_open, **given), None
    if request.materials or automatic:
        with progress.task("fitting the materials", _CALIBRATION_ITERATIONS):
            if request.materials or request.levels or not kind_of(problem).has_views:
                plan = calibrate(problem, plan, Runner(progress, 0.0), request.materials, automatic)
            else:  # Nothing says that there is only one material.
                plan = replace(plan, beam_hardening=astuple(hardening_of(whole)))
        if automatic and plan.beam_hardening:
            problem = BeamHardening(*plan.beam_hardening).corrected(problem)
    if filtered:
        given |= {"levels": plan.levels, "beam_hardening": plan.beam_hardening}
        return measurement, Plan(FILTERED, noise=plan.noise, **given)
    with progress.task("choosing", usual_trial_iterations(problem, families)):
        runner, sign_is_open = _trial_runner(progress), sign_is_open and not plan.levels
        doubts_psf = _doubts_psf(request.effects)
        wanted = (sign_is_open, may_refine, hurried)
        plan = choose_plan(problem, plan, families, runner, *wanted, doubts_psf, tv)
    grows = measurement.noise != WHITE and not isinstance(measurement.noise, Around)
    if plan.refit and doubts_psf is None and request.noise == "auto" and grows:
        # The PSF's error outweighs the noise, and is no smaller where the picture is dark.
        return make_plan(measurement, replace(request, noise=WHITE), progress, *wanted, whole_cells)
    if note := complaint(plan.misfit, plan.place):
        warned(note.topic, note.text, *note.options)
    from_stand_in = fitted.FROM_STAND_IN if problem.is_stand_in else 1.0
    return measurement, plan.stronger(request.strength * from_stand_in)


def previews(
    measurement: Measurement, request: Request, strengths: Sequence[float]
) -> tuple[Window, list[Array]]:
    """Return a busy window of the grid, and in it the image at each strength."""
    quiet = Progress()
    may_refine = kind_of(measurement.given).can_refine()
    measurement, plan = make_plan(measurement, request, quiet, True, may_refine, hurried=True)
    problem = first_problem(hardened(measurement, plan))
    kind = kind_of(plan.bounded(problem))
    start, shape = State.at(kind.problem), problem.domain.shape
    image = start.x.reshape(shape)
    window = (*(min(count, _PREVIEW_CELLS) for count in shape[:2]), *shape[2:])
    cells = busiest_window(image, window)
    part, _ = kind.window(cells, start.x, start.residual)

    def solve(strength: float) -> Array:
        if plan.passes or plan.family == FILTERED:
            return carry_out(problem, plan.stronger(strength), quiet).x.reshape(shape)[cells]
        state = State.at(part, image[cells].ravel())
        Runner(quiet, fitted.SETTLED_OF_WAY["large"]).carry_on(state, plan.stronger(strength))
        x = state.problem.domain.element(state.x)
        return to_numpy(output_map(part, plan)(x))

    return cells, parallel(solve, strengths)


def output_map(problem: LinearProblem, plan: Plan) -> odl.Operator:
    """Return the operator from the grid that a plan is solved on to the problem's own."""
    return (Average if plan.fine else odl.IdentityOperator)(problem.operator.domain)


def sped_up(measurement: Measurement) -> Measurement:
    """Return the measurement with a faster operator, if there is one that pays."""
    return replace(measurement, given=kind_of(measurement.given).faster())


def notes_on(measurement: Measurement, plan: Plan, request: Request) -> tuple[Note, ...]:
    """Return what was inferred on the way to a plan."""
    how = "as given" if request.noise != "auto" else "found from the residuals"
    how = "from the choices" if request.choices else how
    noise = "white and Gaussian" if measurement.noise == WHITE else measurement.noise
    noise = f"{noise}, of deviation {request.noise_level:g}" if request.noise_level else noise
    notes = [*measurement.notes]
    if plan.family != FILTERED or request.noise != "auto":
        notes.append(Note("noise", f"{noise}, {how}", "noise"))
    if plan.series and plan.series.get("note"):
        notes.append(Note("adapted", str(plan.series["note"]), "method"))
    return *notes, *filter(None, [complaint(plan.misfit, plan.place)])
