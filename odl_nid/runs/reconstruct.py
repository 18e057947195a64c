"""Reconstruction with every parameter chosen from the data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import odl
from odl.functionals import Functional

from odl_nid._base.files import PathLike
from odl_nid._base.layout import Element, Layout, to_numpy
from odl_nid._base.notes import Note, warned
from odl_nid._base.progress import Progress
from odl_nid.auto.balance import balanced, noise_levels
from odl_nid.auto.calibration import labels_of
from odl_nid.auto.choose import choose, notes_on, with_stored_noise
from odl_nid.auto.corrections import corrected, findings_for, notes_of
from odl_nid.auto.leftover import lost_detail
from odl_nid.auto.outcome import Reconstruction
from odl_nid.auto.pipeline import READING_STEPS, Pipeline, as_pipeline, as_step
from odl_nid.auto.posing import in_plain_form, start_from
from odl_nid.auto.request import Choices, Request
from odl_nid.auto.verdict import dense_rings
from odl_nid.methods.base import Latitude, Plan, Solution
from odl_nid.methods.outer import as_solved, solve
from odl_nid.methods.own import as_method
from odl_nid.methods.series import schedule_of
from odl_nid.model.arguments import as_operator
from odl_nid.model.effects.base import Effect
from odl_nid.model.effects.gain import Gain
from odl_nid.model.effects.hardening import BeamHardening
from odl_nid.model.effects.psf import PsfError
from odl_nid.model.effects.wishes import Wishes
from odl_nid.model.measurement import Measurement
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.outliers import Around
from odl_nid.operators.channels import Joined
from odl_nid.operators.resample import Average
from odl_nid.penalties.base import Penalty
from odl_nid.runs.plan import plan
from odl_nid.runs.rows import can_refine, measurement_of
from odl_nid.scans.scan import Scan


class _Ready(NamedTuple):
    """A corrected measurement with its plan."""

    measurement: Measurement
    plan: Plan
    effects: list[Effect]
    notes: tuple[Note, ...]
    pipeline: Pipeline
    #: Takes the measurement's images to those of the user's operator.
    to_user: odl.Operator


def reconstruct(
    operator: Any,
    data: Element = None,
    *,
    method: str | Penalty | Functional = "auto",
    strength: float = 1.0,
    levels: Sequence[float] | None = None,
    materials: int | None = None,
    bounds: Any = None,
    weights: Any = None,
    support: Any = None,
    beam_hardening: str | BeamHardening | None = None,
    choices: Choices | None = None,
    progress: bool = False,
    noise: str | float | NoiseModel = "auto",
    effects: Any = None,
    shape: int | Sequence[int] | None = None,
    pipeline: Pipeline | PathLike | None = None,
    x0: Element | None = None,
) -> Reconstruction:
    """Solve ``operator(x) ≈ data`` for a piecewise smooth x, choosing all parameters from the data.

    Parameters
    ----------
    operator : odl.Operator, matrix or Scan
        An operator acts on a uniform grid or on products of one, real or complex. It is linear
        with an adjoint, affine, or nonlinear with a ``derivative``. A matrix is NumPy's, SciPy's,
        or anything with ``shape``, ``matvec`` and ``rmatvec``. A `Scan` brings its data, weights
        and support.
    data : element of its range, or array
    method : str, Penalty or Functional
        The names are ``neural``, ``fbp``, ``tv``, ``nid``, ``anid``, ``guided``, ``texture``,
        ``learned`` and ``adapted``. ``auto`` is ``neural``, but ``learned`` for a large volume,
        ``guided`` with levels, and ``tv`` where there is no image. Your own penalty or smooth
        functional F is used as ``own_weight``·F(``zeta``·x).
    strength : float
        Multiplies the chosen weights. More smooths more.
    levels : sequence of float, optional
        The materials' values, air included. They set the bounds, the NID edge strengths and a
        `MaterialLevels` term, and give the result ``labels``.
    materials : int, optional
        Estimate this many levels, air included.
    bounds : (lower, upper), optional
        By default x ≥ 0, unless the data speak against it. ``(None, None)`` is no bound. The
        default leaves out a part of the domain that the operator does not see. A list may hold
        one pair for each part.
    weights : array, optional
        Each sample's inverse noise variance, up to a factor. Zero masks a sample.
    support : array, optional
        A mask on the domain. Outside it, x is zero.
    beam_hardening : "auto" or BeamHardening, optional
        Correct the air offset and the hardening by one material. ``auto`` fits them to this scan.
    choices : dict or path, optional
        The ``choices`` of an earlier result, or a run record, to use instead of searching. They
        suit like scans: the same geometry, dose and kind of object. ``strength`` multiplies them.
    progress : bool
        Show a progress bar.
    noise : str, float or NoiseModel
        ``auto`` finds the model from the residuals. A model of `odl_nid.noise`, or its name in
        lower case, sets it. A number is the known standard deviation of white noise, at weight 1.
    effects : str, or list of Effect and str, optional
        What the instrument does, to be fitted with the image. An `Effect` or its name forces it,
        ``"auto"`` tries the others, ``"no-rings"`` tries all but that one, and ``"none"`` none. The
        default is ``"auto"`` for a `Scan`. Otherwise only a PSF is doubted.
    shape : tuple of int, optional
        The image's shape, for a matrix that acts on it flattened in C order.
    pipeline : Pipeline or path, optional
        An earlier result's ``pipeline``, to run as it is. ``strength`` multiplies its weights.
    x0 : element or array, optional
        Where solvers start, and where a nonlinear operator is first linearised. The learned
        methods have starts of their own.

    Examples
    --------
    >>> A, g, truth = nid.phantoms.paper_problem(size=32)
    >>> result = nid.reconstruct(A, g, method="tv")
    >>> result.x in A.domain, result.choices["nonnegative"]
    (True, True)
    """
    is_scan = isinstance(operator, Scan)
    wishes = Wishes.read(effects, tries_all=is_scan or pipeline is not None)
    given = None if pipeline is None else as_pipeline(pipeline)

    def request_for(space: Any, to_user: odl.Operator) -> Request:
        asked = as_method(method, space, to_user)
        return Request(
            asked, strength, levels, materials, beam_hardening, choices, noise, wishes, given
        )

    shown, narrowing = Progress(progress), {"weights": weights, "support": support}
    if is_scan:
        if data is not None:
            raise ValueError("a Scan brings its own data")
        request = request_for(operator.space, odl.IdentityOperator(operator.space))
        ready = _scan_ready(operator, request, shown, x0, bounds=bounds, **narrowing)
    else:
        if data is None:
            raise TypeError("reconstruct needs the data, unless it is given a Scan")
        operator = as_operator(operator, data, shape)
        may_scale = not (levels or materials) and not isinstance(method, Functional)
        balance = may_scale if noise == "auto" else None
        ready = _ready(operator, data, request_for, shown, x0, balance, bounds, **narrowing)
    with shown.task("reconstructing", ready.plan.method.iterations):
        solution = solve(ready.measurement, ready.plan, shown)
    result = _result(ready, solution, knows_levels=levels is not None)
    is_torch = not is_scan and Layout(operator.range).is_torch
    if is_torch and result.residual.space.size == operator.range.size:
        return replace(result, residual=Joined(operator.range)(result.residual))
    return result


def _scan_ready(
    scan: Scan, request: Request, progress: Progress, x0: Element | None, **narrowing: Any
) -> _Ready:
    """Plan as the command does, and correct the whole scan."""
    latitude = Latitude(progress, narrowing["bounds"] is None, can_refine(scan))
    is_tied_to_grid = request.named_method and not request.named_method.any_grid
    if all(each is None for each in narrowing.values()) and not is_tied_to_grid:
        narrowing = {}
    rows = range(scan._sizes.slices)
    planned = plan(scan, request, latitude, len(rows), **narrowing)
    measurement, measured = planned.sample
    if planned.rows != rows or planned.scan.space != scan.space:
        whole = planned.scan._on_grid(scan.space)
        measurement, measured = measurement_of(whole, planned.effects, rows, whole, **narrowing)
    by_name, to_user = {each.name: each for each in measured}, odl.IdentityOperator(scan.space)
    effects = [by_name.get(each.name, each) for each in planned.effects]
    given = replace(measurement.given, start=start_from(x0, to_user))
    measurement = with_stored_noise(Measurement(given), planned.plan, request.noise)
    pipeline = planned._replace(effects=effects).pipeline
    notes = *notes_of(measured), *planned.notes
    return _Ready(measurement, planned.plan, effects, notes, pipeline, to_user)


def _ready(
    operator: odl.Operator,
    data: Element,
    request_for: Callable[[Any, odl.Operator], Request],
    progress: Progress,
    x0: Element | None,
    may_scale: bool | None,
    bounds: Any,
    weights: Any,
    support: Any,
) -> _Ready:
    """Pose, correct and choose. Channels are balanced unless ``may_scale`` is None."""
    space, notes = operator.domain, list[Note]()
    if (is_complex := Layout(space).is_complex) and bounds is None:
        bounds = None, None
    plain = in_plain_form(operator, data, weights, bounds, support)
    operator, data, weights, bounds, support, to_user = plain
    if may_scale is not None and not is_complex and (shares := noise_levels(*plain[:3])):
        may_scale = may_scale and bounds is None
        operator, weights, scaling, note = balanced(operator, weights, shares, may_scale)
        to_user, notes = to_user * scaling, [note]
    request, start = request_for(space, to_user), start_from(x0, to_user)
    measurement = Measurement.read(operator, data, weights, bounds, support, start)
    measurement = replace(measurement, given=measurement.given.faster())
    latitude = Latitude(progress, bounds is None, measurement.given.can_refine())
    measurement, effects, remarks = _without_effects(measurement, request)
    measurement, chosen = choose(measurement, request, latitude)
    notes = [*notes_of(effects), *notes, *remarks, *notes_on(measurement, chosen, request)]
    pipeline = Pipeline(steps=[as_step(each) for each in effects], plan=chosen.choices())
    return _Ready(measurement, chosen, effects, tuple(notes), pipeline, to_user)


def _without_effects(
    measurement: Measurement, request: Request
) -> tuple[Measurement, list[Effect], tuple[Note, ...]]:
    """Take the request's effects out of a measurement."""
    wishes, notes = request.wishes.apart_from(PsfError), tuple[Note, ...]()
    if pipeline := request.pipeline:
        if pipeline.geometry or any(step["name"] in READING_STEPS for step in pipeline.steps):
            raise ValueError(
                "the pipeline was made for a Scan, so give one; or give its plan as choices"
            )
        wishes = Wishes(tuple(pipeline._effects(wishes.forced)))
    if not any(wishes):
        return measurement, [], notes
    if isinstance(request.noise, NoiseModel) and not isinstance(request.noise, Around):
        measurement = replace(measurement, noise=request.noise)
    problem, effects = measurement.first(), list(wishes.forced)
    if not pipeline:
        effects, _, notes = findings_for(problem, wishes.without(Gain))
    after, effects = corrected(problem, effects, moves_rays=measurement.nonlinear is None)
    return measurement.corrected(problem, after) if effects else measurement, effects, notes


def _result(ready: _Ready, solution: Solution, knows_levels: bool) -> Reconstruction:
    measurement, chosen, effects, notes, pipeline, to_user = ready
    solved, given = solution.problem, measurement.given
    to_output = (Average if chosen.fine else odl.IdentityOperator)(given.operator.domain)
    to_output = to_output if type(to_user) is odl.IdentityOperator else to_user * to_output
    minimiser, error = solved.domain.element(solution.x), solution.error
    x, term = to_output(minimiser), chosen.method.final_term(solution, chosen)
    if chosen.refit and hasattr(solved.operator, "psf"):
        refit = PsfError().with_parameters(solved.operator.psf - given.operator.psf)
        effects, notes = [*effects, refit], (*notes_of([refit]), *notes)
    on_own_grid = as_solved(measurement, solution)
    if text := dense_rings(effects, on_own_grid, chosen.noise):
        notes = *notes, warned("rings", text, "flats")
    if lost := lost_detail(on_own_grid, solution.residual, chosen):
        notes = *notes, warned(lost.topic, lost.text, *lost.options)
    return Reconstruction(
        x,
        solution.status,
        solution.history,
        choices=chosen.choices(),
        objective=solved.fit() if term is None else solved.fit() + term,
        minimiser=minimiser,
        bounds=solved.bounds(),
        to_output=to_output,
        residual=solved.samples.element(
            measurement.gain * solution.residual * (solved.weights > 0)
        ),
        labels=labels_of(to_numpy(x), chosen.levels) if chosen.levels else None,
        notes=notes,
        effects=tuple(effects),
        noise=measurement.noise,
        pipeline=pipeline,
        schedule=schedule_of(solved, chosen),
        error=None if error is None else to_output(solved.domain.element(error)),
        _source=(on_own_grid, chosen, knows_levels),
    )
