"""Noise models, for ``noise=`` and for objectives that are written by hand."""

from odl_nid.model.noise.clipped import Clipped
from odl_nid.model.noise.outliers import HeavyTailed, Impulsive
from odl_nid.model.noise.spread import Gaussian, Multiplicative, Poisson
from odl_nid.model.noise.transmission import Transmission

__all__ = [
    "Clipped",
    "Gaussian",
    "HeavyTailed",
    "Impulsive",
    "Multiplicative",
    "Poisson",
    "Transmission",
]
