"""Reconstruction with every parameter chosen from the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import odl
from odl.functionals import Functional

from odl_nid._base.files import PathLike
from odl_nid._base.layout import Element, Layout, to_numpy
from odl_nid._base.notes import Note, warned
from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.model.affine import as_affine
from odl_nid.model.effects.base import Effect
from odl_nid.model.effects.gain import Gain
from odl_nid.model.effects.hardening import BeamHardening
from odl_nid.model.effects.psf import PsfError
from odl_nid.model.effects.wishes import Wishes
from odl_nid.model.measurement import Measurement
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.outliers import Around
from odl_nid.model.problem import LinearProblem, require_operator
from odl_nid.operators.blur import Blur
from odl_nid.operators.channels import Joined, real_form
from odl_nid.operators.foreign import MatrixProduct, is_matrix
from odl_nid.operators.resample import Crop
from odl_nid.penalties.base import Penalty
from odl_nid.recipes.balance import balanced, noise_levels
from odl_nid.recipes.choosing.calibration import labels_of
from odl_nid.recipes.choosing.leftover import lost_detail
from odl_nid.recipes.choosing.verdict import dense_rings
from odl_nid.recipes.executor import corrected, findings_for, notes_of
from odl_nid.recipes.families.own import Own, check_own
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.outcome import Reconstruction
from odl_nid.recipes.pipeline import READING_STEPS, Pipeline, as_pipeline, as_step
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.planning import (
    make_plan,
    notes_on,
    output_map,
    sped_up,
)
from odl_nid.recipes.request import Choices, Request
from odl_nid.recipes.running.direct import schedule_of
from odl_nid.recipes.running.neural import holding_term
from odl_nid.recipes.running.outer import as_solved, first_problem, solve
from odl_nid.recipes.running.runner import usual_iterations
from odl_nid.recipes.running.state import State
from odl_nid.solvers.bounds import read_bounds
from odl_nid.solvers.solvers import read_start


@runtime_checkable
class Measured(Protocol):
    """A `Scan`, which is made in a later layer."""

    def _posed(self, weights: Any, support: Any) -> tuple[odl.Operator, Element, Any, Any]: ...

    def _wishes(self, wishes: Wishes) -> Wishes: ...

    def _problem(self, weights: Any = None, support: Any = None) -> LinearProblem: ...

    def _following(self, pipeline: Pipeline) -> tuple["Measured", tuple[Note, ...]]: ...

    def _stored_wishes(self, pipeline: Pipeline, own: Sequence[Effect]) -> Wishes: ...

    def _recentred(self, pixels: float) -> "Measured": ...

    def _on_grid_of(self, other: Any) -> "Measured": ...

    def _axis_notes(self, pixels: float) -> tuple[Note, ...]: ...

    def _pipeline(self, effects: Sequence[Effect], plan: dict[str, Any]) -> Pipeline: ...

    @property
    def _file_views(self) -> Any: ...


def _prepared(
    scan: Measured, request: Request, weights: Any, support: Any
) -> tuple[Measured, list[Effect], tuple[Note, ...]]:
    """Return the scan with the pipeline's geometry, and the effects to take out of it."""
    if request.pipeline:
        followed, notes = scan._following(request.pipeline)
        wishes = scan._stored_wishes(request.pipeline, request.effects.forced)
        effects = list(wishes.forced)
        if wishes.tried:
            effects = findings_for(followed._problem(weights, support), wishes).effects
    else:
        found = findings_for(scan._problem(weights, support), scan._wishes(request.wishes))
        followed, effects = scan._recentred(found.axis), found.effects
        notes = *followed._axis_notes(found.axis), *found.notes
    return followed._on_grid_of(scan), effects, notes


def _without_effects(
    measurement: Measurement, request: Request, effects: list[Effect] | None
) -> tuple[Measurement, list[Effect], tuple[Note, ...]]:
    """Take the effects out of a measurement. None leaves them to the request."""
    wishes, notes = request.wishes.apart_from(PsfError), tuple[Note, ...]()
    if effects is None and request.pipeline:
        if request.pipeline.geometry or any(
            e["name"] in READING_STEPS for e in request.pipeline.steps
        ):
            raise ValueError(
                "the pipeline was made for a Scan, so give one; or give its plan as choices"
            )
        effects = request.pipeline._effects(wishes.forced)
    if effects == [] or effects is None and not any(wishes):
        return measurement, [], notes
    if isinstance(request.noise, NoiseModel) and not isinstance(request.noise, Around):
        measurement = replace(measurement, noise=request.noise)
    problem = first_problem(measurement)
    if effects is None:
        effects, _, notes = findings_for(problem, wishes.without(Gain))
    after, effects = corrected(problem, effects, moves_rays=measurement.nonlinear is None)
    return measurement.corrected(problem, after) if effects else measurement, effects, notes


def _outcome(
    measurement: Measurement,
    state: State,
    plan: Plan,
    to_output: odl.Operator,
) -> Reconstruction:
    solved, minimiser = state.problem, state.problem.domain.element(state.x)
    x = to_output(minimiser)
    residual = measurement.gain * state.residual * (solved.weights > 0)
    regulariser = state.regulariser if state.error is None else holding_term(state, plan)
    return Reconstruction(
        x,
        state.status,
        state.history,
        choices=plan.choices(),
        objective=solved.fit() if regulariser is None else solved.fit() + regulariser,
        minimiser=minimiser,
        bounds=solved.bounds(),
        to_output=to_output,
        residual=solved.samples.element(residual),
        labels=labels_of(to_numpy(x), plan.levels) if plan.levels else None,
        noise=measurement.noise,
        schedule=schedule_of(solved, plan),
        error=None if state.error is None else to_output(solved.domain.element(state.error)),
    )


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
    scan = operator if isinstance(operator, Measured) else None
    wishes = Wishes.read(effects, tries_all=scan is not None or pipeline is not None)
    given = None if pipeline is None else as_pipeline(pipeline)
    known, remarks = None, tuple[Note, ...]()
    if scan:
        if data is not None:
            raise ValueError("a Scan brings its own data")
        about_effects = Request(
            beam_hardening=beam_hardening,
            effects=wishes,
            pipeline=given and replace(given, plan=None),
        )
        scan, known, remarks = _prepared(scan, about_effects, weights, support)
        operator, data, weights, support = scan._posed(weights, support)
    elif data is None:
        raise TypeError("reconstruct needs the data, unless it is given a Scan")
    if is_matrix(operator):
        operator = MatrixProduct(operator, shape, data)
    elif shape is not None:
        raise ValueError("shape is for a matrix; an ODL operator's domain has its own")
    require_operator(operator)
    space, samples = operator.domain, operator.range
    if not isinstance(method, str):
        check_own(method, space)
    if Layout(space).is_complex and bounds is None:
        bounds = None, None
    plain = _in_plain_form(operator, data, weights, bounds, support)
    operator, data, weights, bounds, support, to_user = plain
    is_open = noise == "auto" and not Layout(space).is_complex
    if is_open and (shares := noise_levels(operator, data, weights)):
        may_scale = (
            bounds is None and not (levels or materials) and not isinstance(method, Functional)
        )
        operator, weights, scaling, note = balanced(operator, weights, shares, may_scale)
        to_user, remarks = to_user * scaling, (*remarks, note)
    family = method if isinstance(method, str) else Own(method, to_user)
    request = Request(
        family, strength, levels, materials, beam_hardening, choices, noise, wishes, given
    )
    measurement = sped_up(
        Measurement.read(operator, data, weights, bounds, support, _start_from(x0, to_user))
    )
    shown, may_refine = Progress(progress), kind_of(measurement.given).can_refine()
    if scan:
        measurement = replace(measurement, given=replace(measurement.given, views=scan._file_views))
    measurement, found, left = _without_effects(measurement, request, known)
    measurement, plan = make_plan(measurement, request, shown, bounds is None, may_refine)
    with shown.task("reconstructing", usual_iterations(plan)):
        state = solve(measurement, plan, shown)
    to_output = output_map(measurement.given, plan)
    to_output = to_output if type(to_user) is odl.IdentityOperator else to_user * to_output
    if scan:
        done = scan._pipeline(found, plan.choices())
    else:
        done = Pipeline(steps=[as_step(each) for each in found], plan=plan.choices())
    if plan.refit and type(state.problem.operator) is Blur:
        found.append(
            PsfError().with_parameters(state.problem.operator.psf - measurement.given.operator.psf)
        )
    notes = *notes_of(found), *remarks, *left, *notes_on(measurement, plan, request)
    result = _outcome(measurement, state, plan, to_output)
    if Layout(samples).is_torch and result.residual.space.size == samples.size:
        result = replace(result, residual=Joined(samples)(result.residual))
    solved = as_solved(measurement, state)
    if text := dense_rings(found, solved, plan.noise):
        notes = *notes, warned("rings", text, "flats")
    if lost := lost_detail(solved, state.residual, plan):
        notes = *notes, warned(lost.topic, lost.text, *lost.options)
    source = solved, plan, levels is not None
    return replace(result, notes=notes, effects=tuple(found), pipeline=done, _source=source)


def _start_from(x0: Element | None, to_user: odl.Operator) -> Array | None:
    """Return the flat image that ``to_user`` turns into ``x0``. It only picks and scales cells."""
    if x0 is None:
        return None
    own, theirs = Layout(to_user.domain), Layout(to_user.range)
    given = theirs.element(read_start(x0, theirs))
    gains = own.flat(to_user.adjoint(to_user(own.element(np.ones(own.size)))))
    return own.flat(to_user.adjoint(given)) / np.where(gains > 0, gains, 1)


def _in_plain_form(
    operator: odl.Operator, data: Any, weights: Any, bounds: Any, support: Any
) -> tuple[odl.Operator, Any, Any, Any, Any, odl.Operator]:
    """Return the arguments for real NumPy channels, and the map from those to the user's images."""
    space, layout = operator.domain, Layout(operator.domain)
    if len({leaf.space.shape for leaf in layout.leaves()}) > 1:
        raise ValueError(
            "the parts of the operator's domain lie on different grids; nid.tune chooses the "
            "parameters of a functional on any space"
        )
    operator, data = real_form(operator, data)
    if is_joined := operator.domain != space:
        limits, shape = read_bounds(bounds, layout), Layout(operator.domain).shape
        if layout.parts and not layout.is_complex and bounds is not None:
            bounds = [each.reshape(shape) if np.ndim(each) else each for each in limits]
    to_user = odl.IdentityOperator(operator.domain)
    affine = as_affine(operator)
    if affine and _is_whole_picture(affine.core, data):
        if np.ndim(affine.gain) or np.ndim(affine.shift):
            raise ValueError(f"the data must have the operator's shape, {operator.range.shape}")
        blur, to_user, bounds, support = _beyond_the_border(affine.core, bounds, support)
        operator = affine.gain * blur
    return (
        operator,
        data,
        weights,
        bounds,
        support,
        Joined(space) * to_user if is_joined else to_user,
    )


def _is_whole_picture(operator: odl.Operator, data: Element) -> bool:
    if type(operator) is not Blur or operator.range == operator.domain:
        return False
    return bool(to_numpy(data).shape == Layout(operator.domain).shape)


def _beyond_the_border(blur: Blur, bounds: Any, support: Any) -> tuple[Blur, Crop, Any, Any]:
    """Pose a whole blurred picture as the inner part of a larger scene."""
    crop = Crop(blur.domain, *blur.margins)

    def widen(image: Any) -> Any:
        if image is None or (values := to_numpy(image)).ndim == 0:
            return image
        pads = list(zip(*blur.margins))
        return np.pad(values, [(0, 0)] * (values.ndim - len(pads)) + pads, mode="edge")

    wide = [widen(each) for each in bounds] if isinstance(bounds, tuple | list) else bounds
    return Blur(crop.domain, blur.psf), crop, wide, widen(support)
