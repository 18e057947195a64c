"""The structure that a residual still shows beyond the noise."""

import math
from typing import NamedTuple

import numpy as np

from odl_nid._base.gaussian import gaussian
from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.methods.base import Plan
from odl_nid.model.misfit import MISFIT_ALLOWED
from odl_nid.model.problem import Problem

_BLURS = (0.5, 1.2, 2.5)  # cells
# The structure from which detail counts as lost. examples/benchmarks/evidence.py fitted both.
_LOST_OVER_NOISE, _LOST_OF_CONTRAST = 0.7, 0.0085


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


def leftover_of(problem: Problem, residual: Array, noise: float) -> Leftover:
    def as_image(samples: Array) -> Array:
        image = problem.inverted(samples.astype(problem.data.dtype, copy=False))
        image = image if problem.support is None else image * problem.support
        return image.reshape(problem.domain.shape)

    return Leftover(as_image(-residual), as_image(problem.noise_draw(noise)))


def lost_detail(problem: Problem, residual: Array, plan: Plan) -> Note | None:
    """Return a warning if the data clearly hold detail that the image does not."""
    if not plan.method.weighs_samples or plan.misfit > MISFIT_ALLOWED or not problem.has_inverse:
        return None
    errors = problem.errors(plan.noise, plan.contrast)
    times, size, _ = leftover_of(problem.few_slices(), residual, errors).excess()
    if times < _LOST_OVER_NOISE or size < _LOST_OF_CONTRAST * plan.contrast:
        return None
    text = (
        f"detail was lost: the data hold structure of {size / plan.contrast:.1%} of the image's "
        f"contrast that the image does not show"
    )
    return Note("detail", text, "strength", level="warning")
