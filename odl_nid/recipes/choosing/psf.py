"""Whether a PSF is to be doubted.

Fine texture raises the held-out error as a wrong PSF does, so that alone is no evidence.
"""

from dataclasses import replace

import numpy as np

from odl_nid.estimate.psf_spectrum import Signs, signs_against
from odl_nid.model.effects.psf import with_refitted_psf
from odl_nid.model.problem import LinearProblem
from odl_nid.operators.blur import Blur
from odl_nid.recipes import fitted
from odl_nid.recipes.choosing.trials import Stage, Trial
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.state import State

_CLEARLY = 3  # standard errors


def _signs(problem: LinearProblem) -> Signs:
    is_known = problem.weights > 0
    picture = np.where(is_known, problem.data, problem.data[is_known].mean())
    return signs_against(picture.reshape(problem.samples.shape), problem.operator.psf)


def has_signs_against(problem: LinearProblem) -> bool:
    """Tell whether the problem is a blur whose picture's spectrum gives a reason for doubt."""
    if type(problem.operator) is not Blur:
        return False
    signs = _signs(problem)
    is_too_wide = signs.excess_variance > fitted.PSF_EXCESS_VARIANCE
    return is_too_wide or signs.filled_nulls > fitted.PSF_FILLED_NULLS


def psf_is_off(problem: LinearProblem, tv: Trial, cautious_weight: float, solve: Stage) -> bool:
    """Tell whether its nulls are filled, or it looks too wide and held-out samples agree.

    Those alone would not do, since on fine texture they favour narrowing even an exact PSF.
    """
    signs = _signs(problem)
    if signs.filled_nulls > fitted.PSF_FILLED_NULLS:
        return True
    if signs.excess_variance <= fitted.PSF_EXCESS_VARIANCE:
        return False

    def refit(state: State, plan: Plan) -> None:
        state.move_to(with_refitted_psf(state.problem, state.x))
        solve(state, plan)

    smooth = tv.then(solve, replace(tv.plan, tv_weight=cautious_weight))
    refitted, given = (smooth.then(e, smooth.plan).then(solve, tv.plan) for e in (refit, solve))
    return refitted.clearly_beats(given, _CLEARLY)
