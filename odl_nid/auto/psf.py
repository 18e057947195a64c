"""Whether a PSF is to be doubted.

An image with ringing explains the data of a wrong PSF, so held-out data hardly show it. And fine
texture raises their error just as much. So the evidence comes from the picture's spectrum.
"""

import math
from dataclasses import replace

import numpy as np

from odl_nid.estimate.psf_spectrum import signs_against
from odl_nid.methods.base import Latitude, Plan, Solution
from odl_nid.methods.solving import Effort
from odl_nid.methods.trials import Trial
from odl_nid.methods.tv import first_guess, solve_tv, tv_trial
from odl_nid.model.effects.psf import with_refitted_psf
from odl_nid.model.problem import Problem

# These were fitted by examples/benchmarks/pictures.py. The first two are evidence that an exact
# PSF does not give: in twice the log-likelihood for each frequency, and in squared cells.
_FILLED_NULLS, _EXCESS_VARIANCE = 0.01, 0.13
_USUAL_WEIGHT = 4.2e-4  # What a measured PSF needs, over the contrast.
_AS_NOISE = 0.7  # The share of the unexplained error that counts as noise.


def _refit_predicts_better(tv: Trial, weight: float) -> bool:
    def refit(solution: Solution, plan: Plan, effort: Effort) -> Solution:
        problem = with_refitted_psf(solution.problem, solution.x)
        return solve_tv(solution.moved_to(problem), plan, effort)

    smooth = tv.then(solve_tv, replace(tv.plan, tv_weight=weight))
    refitted = smooth.then(refit, smooth.plan).then(solve_tv, tv.plan)
    return refitted.clearly_beats(smooth.then(solve_tv, smooth.plan).then(solve_tv, tv.plan), 3)


def plan_with_refit(
    problem: Problem, stated: Plan, latitude: Latitude, is_forced: bool
) -> Plan | None:
    """Return a cautious TV plan that refits a blur's PSF, if that is forced or does not fit.

    It does not if its nulls are filled, or if it looks too wide and held-out samples agree.
    """
    data, weights = problem.shaped()
    picture = np.where(weights > 0, data, data[weights > 0].mean())
    signs = signs_against(picture, problem.operator.psf)
    is_filled = signs.filled_nulls > _FILLED_NULLS
    if not (is_forced or is_filled or signs.excess_variance > _EXCESS_VARIANCE):
        return None
    guess = first_guess(problem, stated)
    tv = tv_trial(problem, guess, latitude)
    excess = math.sqrt(max(tv.error - guess.noise**2, 0))
    usual = _USUAL_WEIGHT * tv.plan.contrast * float(weights.mean())
    weight = min(_AS_NOISE * problem.noise_pull(excess), usual) * problem.side
    is_poor = weight >= 2 * tv.plan.tv_weight
    if not (is_forced or is_poor and (is_filled or _refit_predicts_better(tv, weight))):
        return None
    weight = max(weight, tv.plan.tv_weight)
    levels_weight = weight if stated.levels else 0.0
    return replace(tv.plan, tv_weight=weight, levels_weight=levels_weight, refit=True)
