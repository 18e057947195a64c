"""The structure that a residual still shows beyond the noise."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odl_nid._base.gaussian import gaussian
from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes import fitted
from odl_nid.recipes.choosing.probes import few_slices, noise_draw
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.kinds.pictures import Denoising
from odl_nid.recipes.kinds.views import Views
from odl_nid.recipes.plan import Plan

_BLURS = (0.5, 1.2, 2.5)  # cells


class Leftover(NamedTuple):
    """What the image lacks, with noise, and an image of such noise alone."""

    seen: Array
    noise: Array

    def _blurred(self, width: float) -> list[Array]:
        return [gaussian(each, [width] * each.ndim) for each in self]

    def _excess_at(self, width: float) -> tuple[float, float, float]:
        seen, noise = (float(np.mean(each**2, dtype=float)) for each in self._blurred(width))
        size = math.sqrt(max(seen - noise, 0))
        return size / math.sqrt(noise) if noise else 0.0, size, width

    def excess(self) -> tuple[float, float, float]:
        """Return the structure over the noise, its size, and the blur at which it is clearest."""
        return max(map(self._excess_at, _BLURS))

    def beyond_noise(self) -> Array:
        """Return the structure, faded out wherever noise alone would look as strong."""
        seen, noise = self._blurred(width := _BLURS[1])
        found, usual = (gaussian(e**2, [k * width] * e.ndim) for e, k in ((seen, 2), (noise, 8)))
        return seen * np.clip(1 - 2 * usual / np.where(found > 0, found, np.inf), 0, 1)


def _as_image(problem: LinearProblem, samples: Array) -> Array:
    kind = kind_of(replace(problem, data=samples.astype(problem.data.dtype, copy=False)))
    if isinstance(kind, Views):
        image = kind.back_projected()
    elif isinstance(kind, Denoising):
        image = samples * (problem.weights > 0)
    else:  # One step of steepest descent, whose length suits a flat image.
        flat = problem.project(np.ones(problem.domain.size, problem.domain.dtype))
        pulls = (problem.samples.element(problem.weights * each) for each in (samples, flat))
        image, gain = (problem.domain.flat(problem.operator.adjoint(each)) for each in pulls)
        image = image / (np.abs(gain).mean() or 1)
    image = image if problem.support is None else image * problem.support
    return image.reshape(problem.domain.shape)


def leftover_of(problem: LinearProblem, residual: Array, noise: float) -> Leftover:
    draw = noise_draw(problem, noise)
    return Leftover(_as_image(problem, -residual), _as_image(problem, draw))


def lost_detail(problem: LinearProblem, residual: Array, plan: Plan) -> Note | None:
    """Return a warning if the data clearly hold detail that the image does not."""
    if not (plan.tv_weight or plan.knobs) or plan.misfit > fitted.MISFIT_ALLOWED:
        return None
    if not kind_of(problem).shows_leftover():
        return None
    errors = math.hypot(plan.noise, kind_of(problem).model_error(plan.contrast))
    times, size, _ = leftover_of(few_slices(problem), residual, errors).excess()
    if times < fitted.LOST_OVER_NOISE or size < fitted.LOST_OF_CONTRAST * plan.contrast:
        return None
    text = (
        f"detail was lost: the data hold structure of {size / plan.contrast:.1%} of the image's "
        f"contrast that the image does not show"
    )
    return Note("detail", text, "strength", level="warning")
