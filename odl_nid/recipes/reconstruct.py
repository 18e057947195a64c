"""Reconstruction with every parameter chosen from the data."""

from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass, replace
from typing import Any

import numpy as np
import odl
from tqdm import tqdm

from odl_nid._base.layout import Element, Layout, to_numpy
from odl_nid._base.validate import distinct_levels, one_of, positive, whole
from odl_nid.operators.blur import Blur
from odl_nid.operators.resample import Crop
from odl_nid.recipes.calibration import calibrate, corrected, labels_of
from odl_nid.recipes.grids import can_refine, sample_of, thinned
from odl_nid.recipes.hardening import BeamHardening
from odl_nid.recipes.outcome import Reconstruction
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.problem import Problem
from odl_nid.recipes.search import choose_plan, first_guess
from odl_nid.recipes.stages import Runner, State
from odl_nid.solvers.result import Result, Status

METHODS = ("auto", "fbp", "tv", "nid", "anid", "guided")
_MOST_MATERIALS = 8
_FINAL_EFFORT = 1.5


@dataclass(frozen=True)
class Request:
    """What the user asked for, checked. See `reconstruct`."""

    method: str = "auto"
    strength: float = 1.0
    levels: Sequence[float] | None = None
    materials: int | None = None
    beam_hardening: Any = None

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        positive("strength", self.strength)
        if self.levels is not None:
            if self.materials is not None:
                raise ValueError("give either levels or materials, not both")
            object.__setattr__(self, "levels", tuple(distinct_levels(self.levels).tolist()))
        if self.materials is not None and whole("materials", self.materials, 2) > _MOST_MATERIALS:
            raise ValueError(
                f"at most {_MOST_MATERIALS} materials can be estimated; give their levels"
            )
        if not isinstance(self.beam_hardening, BeamHardening) and self.beam_hardening not in (
            None,
            "auto",
        ):
            raise ValueError(
                f"beam_hardening must be 'auto' or a BeamHardening, got {self.beam_hardening!r}"
            )


def _as_planned(problem: Problem, plan: Plan) -> Problem:
    return (
        corrected(problem, BeamHardening(*plan.beam_hardening)) if plan.beam_hardening else problem
    )


def make_plan(
    problem: Problem, request: Request, bar: tqdm, sign_is_open: bool, may_refine: bool
) -> Plan:
    """Choose everything from the data."""
    if request.method == "fbp" and not problem.is_ct:
        raise ValueError(
            f"method 'fbp' needs a RayTransform, got {type(problem.operator).__name__}"
        )
    runner, automatic = Runner(bar), request.beam_hardening == "auto"
    given = (
        astuple(request.beam_hardening)
        if isinstance(request.beam_hardening, BeamHardening)
        else None
    )
    levels = None if request.levels is None else tuple(request.levels)
    plan = Plan("fbp", levels=levels, beam_hardening=given)
    problem = _as_planned(problem, plan)
    if request.method == "fbp" and not (request.materials or automatic):
        return plan
    guess = first_guess(problem, problem.rough_image())
    if problem.has_missing_wedge:  # It is filled on coarse grids, so their errors set the weight.
        coarse = thinned(problem, 256)
        guess = replace(guess, tv_weight=first_guess(coarse, coarse.rough_image()).tv_weight)
    plan = replace(guess, levels=levels, beam_hardening=given, nonnegative=sign_is_open)
    if request.materials or automatic:
        plan = calibrate(problem, plan, runner, request.materials, automatic)
        problem = _as_planned(problem, plan) if automatic else problem
    if request.method == "fbp":
        return Plan("fbp", plan.noise, levels=plan.levels, beam_hardening=plan.beam_hardening)
    chosen = choose_plan(
        problem, plan, request.method, runner, sign_is_open and not plan.levels, may_refine
    )
    return chosen.stronger(request.strength)


def carry_out(problem: Problem, plan: Plan, bar: tqdm) -> Reconstruction:
    """Reconstruct from all the data, as planned."""
    problem = _as_planned(problem, plan)
    bar.set_description_str("reconstructing")
    if plan.method == "fbp":
        image = np.clip(problem.domain.flat(problem.filtered()), problem.low, problem.high)
        state, average = State(problem, image), None
    else:
        state, average = Runner(bar, _FINAL_EFFORT).run(problem, plan)
    solved, minimiser = state.problem, state.problem.domain.element(state.x)
    to_output = average or odl.IdentityOperator(problem.operator.domain)
    x = to_output(minimiser)
    result = state.result or Result(x, Status.CONVERGED, ())
    return Reconstruction(
        x,
        result.status,
        result.history,
        choices=asdict(plan),
        objective=solved.fit() if state.regulariser is None else solved.fit() + state.regulariser,
        minimiser=minimiser,
        bounds=solved.bounds(),
        to_output=to_output,
        residual=solved.samples.element(
            (solved.project(state.x) - solved.data) * (solved.weights > 0)
        ),
        labels=labels_of(problem.domain.array(x), plan.levels) if plan.levels else None,
    )


def reconstruct(
    operator: odl.Operator,
    data: Element,
    *,
    method: str = "auto",
    strength: float = 1.0,
    levels: Sequence[float] | None = None,
    materials: int | None = None,
    bounds: Any = None,
    weights: Any = None,
    support: Any = None,
    beam_hardening: str | BeamHardening | None = None,
    progress: bool = False,
) -> Reconstruction:
    """Solve ``operator(x) ≈ data`` for a piecewise smooth x, choosing all parameters from the data.

    Parameters
    ----------
    operator : odl.Operator
        Linear, with an adjoint, on a uniform grid or on channels of one.
    data : element of its range, or array
    method : {"auto", "fbp", "tv", "nid", "anid", "guided"}
        ``auto`` takes whichever of TV, A-NID and guided TV best predicts held-out data.
    strength : float
        Multiplies the chosen weights. More smooths more.
    levels : sequence of float, optional
        The materials' values, air included. They set the bounds, the NID edge strengths and a
        `MaterialLevels` term, and give the result ``labels``.
    materials : int, optional
        Estimate this many levels, air included.
    bounds : (lower, upper), optional
        By default x ≥ 0, unless the data speak against it. ``(None, None)`` is no bound.
    weights : array, optional
        Each sample's inverse noise variance, up to a factor. Zero masks a sample.
    support : array, optional
        A mask on the domain. Outside it, x is zero.
    beam_hardening : "auto" or BeamHardening, optional
        Correct the air offset and the hardening by one material. ``auto`` fits them to this scan.
    progress : bool
        Show a progress bar.
    """
    request, crop = Request(method, strength, levels, materials, beam_hardening), None
    if (
        isinstance(operator, Blur)
        and operator.range != operator.domain
        and to_numpy(data).shape == Layout(operator.domain).shape
    ):
        operator, crop, bounds, support = _beyond_the_border(operator, bounds, support)
    problem = Problem.read(operator, data, weights, bounds, support)
    with tqdm(disable=not progress, unit=" iterations", leave=False) as bar:
        plan = make_plan(
            sample_of(problem),
            request,
            bar,
            bounds is None,
            can_refine(operator.domain, getattr(operator, "geometry", None)),
        )
        result = carry_out(problem, plan, bar)
    if crop is None:
        return result
    x, found = crop(result.x), result.choices["levels"]
    return replace(
        result,
        x=x,
        to_output=crop * result.to_output,
        labels=found and labels_of(to_numpy(x), found),
    )


def _beyond_the_border(blur: Blur, bounds: Any, support: Any) -> tuple[Blur, Crop, Any, Any]:
    """Pose a whole blurred picture as the inner part of a larger scene."""
    crop = Crop(blur.domain, *blur._margins)

    def widen(image: Any) -> Any:
        if image is None or (values := to_numpy(image)).ndim == 0:
            return image
        pads = list(zip(*blur._margins))
        return np.pad(values, [(0, 0)] * (values.ndim - len(pads)) + pads, mode="edge")

    wide = [widen(each) for each in bounds] if isinstance(bounds, tuple | list) else bounds
    return Blur(crop.domain, blur.psf), crop, wide, widen(support)
