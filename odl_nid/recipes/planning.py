"""From a request to a plan, and from a plan to an image."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import odl

from odl_nid._base.layout import to_numpy
from odl_nid._base.progress import Progress
from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array
from odl_nid.model.effects.hardening import BeamHardening
from odl_nid.model.problem import LinearProblem
from odl_nid.operators.resample import Average
from odl_nid.recipes import fitted
from odl_nid.recipes.choosing.calibration import calibrate, corrected
from odl_nid.recipes.choosing.search import choose_plan, first_guess, usual_trial_iterations
from odl_nid.recipes.choosing.verdict import complaint
from odl_nid.recipes.choosing.windows import busiest_window
from odl_nid.recipes.families import FILTERED, VARIATION
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.kinds.general import Window
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.request import Request
from odl_nid.recipes.running.runner import Runner, State

_PREVIEW_CELLS = 256
_CALIBRATION_ITERATIONS = 400
# Searches have not been seen to end further than this factor from the first guess.
_UNLIKE = 100


def as_planned(problem: LinearProblem, plan: Plan) -> LinearProblem:
    return (
        corrected(problem, BeamHardening(*plan.beam_hardening)) if plan.beam_hardening else problem
    )


def _guess(problem: LinearProblem) -> Plan:
    kind = kind_of(problem)
    guess = first_guess(problem, VARIATION, kind.start())
    if kind.unseen_normal():  # It is filled on coarse grids, so their errors set the weight.
        coarse = kind.thinned(256)
        weight = first_guess(coarse, VARIATION, kind_of(coarse).start()).tv_weight
        return replace(guess, tv_weight=weight)
    return guess


def _reused(problem: LinearProblem, plan: Plan, strength: float) -> Plan:
    """Return an earlier plan, with a warning if it was made for very different data."""
    if plan.family == FILTERED:
        return plan
    ratio = plan.tv_weight / strength / _guess(as_planned(problem, plan)).tv_weight
    if not 1 / _UNLIKE < ratio < _UNLIKE:
        warnings.warn(
            f"the reused choices smooth {ratio:.2g} times as much as the noise in these data "
            "suggests; they suit only a like scan, in the same units and with the same options",
            stacklevel=4,
        )
    return plan


def _chosen_on(problem: LinearProblem, request: Request) -> LinearProblem:
    """Return the least of a problem that still leads to its own choices."""
    family = request.families[0]
    if not family.any_grid:
        return problem
    part = kind_of(kind_of(problem).sample())
    # Levels gain most along edges, which a coarser grid blurs. Few views leave no other short cut.
    needs_edges = (request.levels or request.materials) and not part.is_sparse
    return part.stand_in() if family.carries_over and not needs_edges else part.problem


def make_plan(
    problem: LinearProblem,
    request: Request,
    progress: Progress,
    sign_is_open: bool,
    may_refine: bool,
    hurried: bool = False,
) -> Plan:
    """Choose everything from the data, unless the request holds earlier choices.

    A ``hurried`` search spends next to nothing on the whole of a large image.
    """
    problem = _chosen_on(problem, request)
    if earlier := request.earlier_plan:
        return _reused(problem, earlier, request.strength)
    runner, families = (
        Runner(progress, fitted.SETTLED_OF_WAY["trial"], in_step=True),
        request.families,
    )
    if not (families := [each for each in families if each.suits(problem)]):
        raise ValueError(f"method {request.families[0].name!r} needs an image or a volume")
    automatic, filtered = request.beam_hardening == "auto", families == [FILTERED]
    levels = None if request.levels is None else tuple(request.levels)
    plan = Plan(FILTERED, levels=levels, beam_hardening=request.given_hardening)
    if filtered and not (request.materials or automatic):
        return plan
    problem = as_planned(problem, plan)
    plan = replace(
        _guess(problem), levels=levels, beam_hardening=plan.beam_hardening, nonnegative=sign_is_open
    )
    if request.materials or automatic:
        with progress.task("fitting the materials", _CALIBRATION_ITERATIONS):
            plan = calibrate(problem, plan, Runner(progress, 0.0), request.materials, automatic)
        problem = as_planned(problem, plan) if automatic else problem
    if filtered:
        return Plan(FILTERED, plan.noise, levels=plan.levels, beam_hardening=plan.beam_hardening)
    with progress.task("choosing", usual_trial_iterations(problem, families)):
        sign_is_open = sign_is_open and not plan.levels
        plan = choose_plan(problem, plan, families, runner, sign_is_open, may_refine, hurried)
    if text := complaint(plan, kind_of(problem).suspects):
        warnings.warn(text, stacklevel=3)
    return plan.stronger(request.strength * fitted.FROM_STAND_IN**problem.is_stand_in)


def carry_out(
    problem: LinearProblem, plan: Plan, progress: Progress, start: Array | None = None
) -> State:
    """Reconstruct from all the data, as planned.

    ``start`` is the plan's image on a coarser grid.
    """
    problem = as_planned(problem, plan)
    if plan.family == FILTERED:
        return State.at(problem, kind_of(problem).filtered())
    if start is not None:
        runner = Runner(progress, fitted.SETTLED_OF_WAY["large"], fitted.EFFORT["large"], warm=True)
        return runner.finish(State.at(plan.bounded(problem), start), plan)
    thorough = problem.domain.size <= fitted.LARGE or plan.levels or kind_of(problem).is_sparse
    size = "small" if thorough else "large"
    return Runner(progress, fitted.SETTLED_OF_WAY[size], fitted.EFFORT[size]).run(problem, plan)


def previews(
    problem: LinearProblem, request: Request, strengths: Sequence[float]
) -> tuple[Window, list[Array]]:
    """Return a busy window of the grid, and in it the FBP and the image at each strength."""
    quiet = Progress()
    plan = make_plan(problem, request, quiet, True, kind_of(problem).can_refine(), hurried=True)
    kind = kind_of(plan.bounded(as_planned(problem, plan)))
    start, shape = State.at(kind.problem), problem.domain.shape
    image, filtered = start.x.reshape(shape), kind_of(as_planned(problem, plan)).filtered()
    window = (*(min(count, _PREVIEW_CELLS) for count in shape[:2]), *shape[2:])
    cells = busiest_window(image, window)
    part, _ = kind.window(cells, start.x, start.residual)

    def solve(strength: float) -> Array:
        state = State.at(part, image[cells].ravel())
        Runner(quiet, fitted.SETTLED_OF_WAY["large"]).carry_on(state, plan.stronger(strength))
        x = state.problem.domain.element(state.x)
        return to_numpy(output_map(part, plan)(x))

    return cells, [filtered.reshape(shape)[cells], *parallel(solve, strengths)]


def output_map(problem: LinearProblem, plan: Plan) -> odl.Operator:
    """Return the operator from the grid that a plan is solved on to the problem's own."""
    return (Average if plan.fine else odl.IdentityOperator)(problem.operator.domain)
