"""`Problem`, and its subclasses for the operators that we know more of."""

from odl_nid.model.problem.base import Problem
from odl_nid.model.problem.pictures import Deblurring, Denoising
from odl_nid.model.problem.tomography import Tomography
from odl_nid.model.problem.views import Views

__all__ = ["Deblurring", "Denoising", "Problem", "Tomography", "Views"]
