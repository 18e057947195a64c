"""A flat section that is tilted in the beam, and that is wider than the detector."""

from dataclasses import replace

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.io.raw import ScanError
from odl_nid.scans.geometry.setup import Setup

_STEEPEST = np.deg2rad(81)


def as_slab(setup: Setup, angles: Array, thickness: float | None) -> Setup:
    """Return the setup whose grid holds all of a section that the rays cross.

    The section lies across the rays at the angle 0. Without a thickness it is as deep as the view
    is wide, and a series that turns too far for a section keeps its circle.
    """
    cosines = np.abs(np.cos(angles))
    if cosines.min() < np.cos(_STEEPEST):
        if thickness is None:
            return setup
        raise ScanError(
            "--thickness is for a section that the rays cross at the angle 0, but some views "
            f"look along it; keep those within ±{np.rad2deg(_STEEPEST):g}° with --views"
        )
    depth = thickness or setup.size * setup.cell[0]
    reach = np.max((setup.radius + depth / 2 * np.abs(np.sin(angles))) / cosines)
    return replace(setup, slab=(depth, float(reach)), cut=True)
