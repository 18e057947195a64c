"""What the recipes need to know about each kind of operator."""

from odl_nid.model.problem import LinearProblem
from odl_nid.recipes.kinds.general import General
from odl_nid.recipes.kinds.pictures import Deblurring, Denoising
from odl_nid.recipes.kinds.tomography import Tomography
from odl_nid.recipes.kinds.views import Views

_KINDS: tuple[type[General], ...] = (Tomography, Views, Denoising, Deblurring, General)


def kind_of(problem: LinearProblem) -> General:
    """Return the most special kind that the problem's operator belongs to."""
    if problem.domain.is_complex or problem.domain.is_torch:
        return General(problem)
    return next(kind(problem) for kind in _KINDS if kind.covers(problem.operator))
