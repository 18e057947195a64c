"""From a request to a plan, and from a plan to an image."""

from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import odl

from odl_nid._base.layout import to_numpy
from odl_nid._base.notes import Note, warned
from odl_nid._base.progress import Progress
from odl_nid._base.threads import parallel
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
from odl_nid.recipes.choosing.default import default_method
from odl_nid.recipes.choosing.learned import try_series
from odl_nid.recipes.choosing.neural import is_limited_by_grid, neural_plan
from odl_nid.recipes.choosing.noise import Settled, grain_of, settle_noise
from odl_nid.recipes.choosing.psf import has_signs_against
from odl_nid.recipes.choosing.search import (
    Search,
    choose_plan,
    first_guess,
    plan_with_refit,
    usual_trial_iterations,
)
from odl_nid.recipes.choosing.trials import Trial
from odl_nid.recipes.choosing.verdict import complaint
from odl_nid.recipes.choosing.windows import busiest_window
from odl_nid.recipes.families import ADAPTED, FILTERED, LEARNED, NEURAL, TEXTURE, VARIATION
from odl_nid.recipes.families.base import Family
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.kinds.views import Views
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.request import Request
from odl_nid.recipes.running.direct import CELLS_PER_VIEW, can_run, series_of
from odl_nid.recipes.running.ladder import carry_out, fineness
from odl_nid.recipes.running.outer import first_problem, hardened, needs_pilot
from odl_nid.recipes.running.runner import Runner
from odl_nid.recipes.running.state import State

_PREVIEW_CELLS = 256
_CALIBRATION_ITERATIONS = 400
# Searches have not been seen to end further than this factor from the first guess.
_UNLIKE = 100
_CELLS_FOR_VERDICT = 96
_NEARLY_EXACT = 0.1  # of the usual fineness. The network was trained on noisier data.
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


def _chosen_on(problem: LinearProblem, family: Family, request: Request) -> LinearProblem:
    """Return the least of a problem that still leads to its own choices."""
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


def _why_no_series(settled: Settled, request: Request, family: Family) -> str | None:
    problem = settled.problem
    if request.levels or request.materials or request.beam_hardening:
        return "levels and beam_hardening need a solver"
    if family == ADAPTED and not can_adapt(problem):
        return "it needs a scan with enough views to split"
    # An adapted series learns the streaks of fewer views too.
    most = fitted.SPARSE if family == ADAPTED else CELLS_PER_VIEW
    is_linear = settled.measurement.nonlinear is None
    if not (is_linear and can_run(problem, most) and kind_of(problem).noise() > 0):
        return "it needs a scan with enough views, of nearly even weights and without a wedge"
    return None


def _family_for(settled: Settled, request: Request, whole_cells: int) -> Family:
    """Return the method that was asked for, or else the default."""
    family = request.family
    if family == ADAPTED and (reason := _why_no_series(settled, request, ADAPTED)):
        warned("adapted", f"the series cannot be adapted, so the default runs: {reason}", "method")
        family = None
    may_run_series = not _why_no_series(settled, request, LEARNED)
    has_levels = bool(request.levels or request.materials)
    return family or default_method(settled.problem, has_levels, may_run_series, whole_cells)


def _series_plan(
    settled: Settled, family: Family, progress: Progress, sign_is_open: bool, whole_cells: int
) -> Plan:
    """Return the plan of the learned series, which the family may adapt to the scan."""
    problem, kind = settled.problem, kind_of(settled.problem)
    plan = try_series(problem, kind.noise(), max(whole_cells, problem.domain.size))
    if family == ADAPTED:
        plan = adapted_plan(problem, plan, progress)
    if not kind.has_views:
        low = np.percentile(problem.data[:: problem.data.size >> 16 | 1], 1)
        return replace(plan, nonnegative=sign_is_open and bool(low > -_BELOW_ZERO * plan.noise))
    # A coarse fit tells the sign, and whether the model explains the data.
    small = kind_of(kind_of(kind.sample()).thinned(_CELLS_FOR_VERDICT)).faster()
    guess = replace(_guess(small), nonnegative=sign_is_open)
    first = Search(small, _trial_runner(progress), False).first(guess, sign_is_open).plan
    if isinstance(settled.measurement.noise, Around):  # A TV solve tells the outliers.
        plan = replace(plan, tv_weight=_guess(problem).tv_weight)
    return replace(plan, nonnegative=first.nonnegative, misfit=first.misfit, place=first.place)


def _neural_plan(
    search: Search,
    guess: Plan,
    tv: Trial | None,
    sign_is_open: bool,
    may_refine: bool,
    doubts_psf: bool | None,
) -> Plan:
    """Return the plan of the learned A-NID, unless a PSF needs a refit or the data are exact."""
    first = tv or search.first(guess, sign_is_open)
    if doubts_psf or doubts_psf is None and has_signs_against(search.problem):
        family = TEXTURE if TEXTURE.suits(search.problem) else VARIATION
        tv = tv or search.total_variation(first)
        if cautious := plan_with_refit(search, tv, guess, family, doubts_psf):
            return cautious
    if tv is None and search.doubts_the_noise(first):
        tv = search.total_variation(first)
        first = first._replace(plan=replace(first.plan, noise=tv.plan.noise))
    if fineness(search.problem, (tv or first).plan) < _NEARLY_EXACT:
        return (tv or search.total_variation(first)).plan
    plan = neural_plan(search.problem, first, (tv or first).error, search.runner.progress)
    if is_limited_by_grid(search.problem, plan):
        grid = search.finer(first, may_refine, beyond=1.0).plan
        plan = replace(plan, fine=grid.fine, rays_per_bin=grid.rays_per_bin)
    return plan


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
    if request.family and not request.family.suits(measurement.given):
        raise ValueError(f"method {request.family.name!r} needs an image or a volume")
    automatic, filtered = request.beam_hardening == "auto", request.family == FILTERED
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
    family = _family_for(settled, request, whole_cells)
    if family in (LEARNED, ADAPTED) and not _why_no_series(settled, request, family):
        plan = _series_plan(settled, family, progress, sign_is_open, whole_cells)
        return measurement, _with_verdict(replace(plan, **given)).stronger(request.strength)
    problem, tv = _chosen_on(settled.problem, family, request), settled.tv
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
    with progress.task("choosing", usual_trial_iterations(problem, family)):
        runner, sign_is_open = _trial_runner(progress), sign_is_open and not plan.levels
        doubts_psf = _doubts_psf(request.effects)
        wanted = (sign_is_open, may_refine, hurried)
        if family == NEURAL:
            plan = _neural_plan(
                Search(problem, runner, hurried), plan, tv, sign_is_open, may_refine, doubts_psf
            )
        else:
            plan = choose_plan(problem, plan, family, runner, *wanted, doubts_psf, tv)
    grows = measurement.noise != WHITE and not isinstance(measurement.noise, Around)
    if plan.refit and doubts_psf is None and request.noise == "auto" and grows:
        # The PSF's error outweighs the noise, and is no smaller where the picture is dark.
        return make_plan(measurement, replace(request, noise=WHITE), progress, *wanted, whole_cells)
    from_stand_in = fitted.FROM_STAND_IN if problem.is_stand_in else 1.0
    return measurement, _with_verdict(plan).stronger(request.strength * from_stand_in)


def _with_verdict(plan: Plan) -> Plan:
    """Return the plan, after a warning if its fit leaves too much of the data unexplained."""
    if note := complaint(plan.misfit, plan.place):
        warned(note.topic, note.text, *note.options)
    return plan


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
        if plan.family == NEURAL:
            return carry_out(part, plan.stronger(strength), quiet).x.reshape(part.domain.shape)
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
