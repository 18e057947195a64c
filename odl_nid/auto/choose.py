"""From a request to a plan."""

from dataclasses import replace

from odl_nid._base.notes import Note, warned
from odl_nid._base.progress import Progress
from odl_nid.auto.calibration import calibrated
from odl_nid.auto.default import method_for
from odl_nid.auto.noise import grain_of, settle_noise
from odl_nid.auto.psf import plan_with_refit
from odl_nid.auto.request import Request
from odl_nid.auto.verdict import complaint
from odl_nid.methods.base import Latitude, Plan
from odl_nid.methods.minimising import TV
from odl_nid.methods.outer import hardened
from odl_nid.methods.series import series_of
from odl_nid.methods.tv import first_guess
from odl_nid.model.effects.hardening import BeamHardening
from odl_nid.model.measurement import Measurement
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.outliers import Around
from odl_nid.model.noise.spread import WHITE
from odl_nid.model.noise.stored import as_values, from_values
from odl_nid.model.problem import Deblurring

_USUAL_ITERATIONS = 300
# Searches have not been seen to end further than this factor from the first guess.
_UNLIKE = 100


def with_stored_noise(measurement: Measurement, plan: Plan, wish: NoiseModel | str) -> Measurement:
    """Return the measurement with the noise model that ``plan`` was made for."""

    def own() -> NoiseModel:
        if not isinstance(wish, NoiseModel):
            raise ValueError("the choices were made for a noise model of your own; give it again")
        return settle_noise(measurement, wish, Latitude(Progress())).measurement.noise._innermost()

    def grain() -> NoiseModel:
        return grain_of(measurement) or WHITE

    values = plan.noise_model or as_values(WHITE)
    return replace(measurement, noise=from_values(values, {"own": own, "grain": grain}))


def _check_reuse(measurement: Measurement, plan: Plan, strength: float) -> None:
    """Refuse an earlier plan that cannot run, and warn if it was made for very different data."""
    given = measurement.given
    if plan.passes and (given.domain.parts or not given.has_inverse):
        raise ValueError("the choices run the learned series, which needs a scan or a grey picture")
    if plan.series and series_of(given, plan).ndim > given.grid.ndim:
        raise ValueError("the choices' series was adapted to a volume, and cannot run on a slice")
    if not plan.tv_weight or measurement.needs_pilot:
        return
    guess = first_guess(hardened(measurement, plan).first().few_rows(), plan)
    if not 1 / _UNLIKE < (ratio := plan.tv_weight / strength / guess.tv_weight) < _UNLIKE:
        warned(
            "choices",
            f"the reused choices smooth {ratio:.2g} times as much as the noise in these data "
            "suggests; they suit only a like scan, in the same units and with the same options",
        )


def choose(
    measurement: Measurement, request: Request, latitude: Latitude
) -> tuple[Measurement, Plan]:
    """Return the measurement with its noise model, and the plan: the request's, or a new one."""
    given = replace(measurement.given, noise_level=request.noise_level)
    measurement = replace(measurement, given=given)
    if plan := request.earlier_plan:
        plan = replace(plan, nonnegative=plan.nonnegative and latitude.sign)
        measurement = with_stored_noise(measurement, plan, request.noise)
        _check_reuse(measurement, plan, request.strength)
        return measurement, plan
    asked = request.named_method
    if asked and not asked.suits(given):
        raise ValueError(f"method {asked.name!r} needs an image or a volume")
    with latitude.progress.task("choosing", _USUAL_ITERATIONS):
        measurement, plan = _new_plan(measurement, request, latitude)
    if note := complaint(plan.misfit, plan.place):
        warned(note.topic, note.text, *note.options)
    plan = replace(plan, noise_model=as_values(measurement.noise))
    return measurement, plan.stronger(request.strength)


def _new_plan(
    measurement: Measurement, request: Request, latitude: Latitude
) -> tuple[Measurement, Plan]:
    asked, wish = request.named_method, request.noise
    if asked and not asked.weighs_samples and wish == "auto":
        wish = WHITE
    settled, problem, tv = settle_noise(measurement, wish, latitude)
    stated = Plan(TV, nonnegative=latitude.sign, beam_hardening=request.given_hardening)
    stated = replace(stated, levels=tuple(request.levels or ()) or None)
    if request.materials or request.beam_hardening == "auto":
        stated = calibrated(problem, stated, request, latitude.progress)
    if stated.beam_hardening:
        problem = BeamHardening(*stated.beam_hardening).corrected(problem)
    latitude = latitude._replace(
        sign=latitude.sign and not stated.levels,
        is_linear=measurement.nonlinear is None,
        tv=None if stated.levels or stated.beam_hardening else tv,
    )
    cautious = None
    if isinstance(problem, Deblurring) and "psf" in request.effects.names:
        cautious = plan_with_refit(problem, stated, latitude, "psf" in request.effects.forced_names)
    method, latitude = method_for(asked, problem, cautious or stated, latitude)
    measurement = replace(measurement, noise=settled.noise)
    if not cautious:
        return measurement, method.choose(problem, stated, latitude)
    if wish == "auto" and settled.noise != WHITE and not isinstance(settled.noise, Around):
        # The PSF's error outweighs the noise, and is no smaller where the picture is dark.
        return _new_plan(measurement, replace(request, noise=WHITE), latitude._replace(tv=None))
    return measurement, method.cautious(cautious, problem)


def notes_on(measurement: Measurement, plan: Plan, request: Request) -> tuple[Note, ...]:
    """Return what was inferred on the way to a plan."""
    how = "as given" if request.noise != "auto" else "found from the residuals"
    how = "from the choices" if request.choices else how
    noise = "white and Gaussian" if measurement.noise == WHITE else measurement.noise
    noise = f"{noise}, of deviation {request.noise_level:g}" if request.noise_level else noise
    notes = [*measurement.notes]
    if plan.method.weighs_samples or request.noise != "auto":
        notes.append(Note("noise", f"{noise}, {how}", "noise"))
    if plan.series and plan.series.get("note"):
        notes.append(Note("adapted", str(plan.series["note"]), "method"))
    return *notes, *filter(None, [complaint(plan.misfit, plan.place)])
