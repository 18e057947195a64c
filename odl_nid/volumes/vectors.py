"""A run's geometry in the form that other programs take."""

from collections.abc import Sequence

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.angles import Angles
from odl_nid.model.effects.base import Effect, fitted
from odl_nid.model.effects.fan import Distance, Slant
from odl_nid.model.effects.shifts import Shifts
from odl_nid.scans.scan import Scan
from odl_nid.scans.trajectories.poses import Motion, as_vectors, poses_of
from odl_nid.scans.trajectories.scan import Trajectory


def vectors_of(scan: Scan, effects: Sequence[Effect]) -> Array:
    """Return ASTRA's twelve numbers for each view that is used, and the file's whole detector."""

    def parameters(kind: type, count: int = 1) -> Array:
        found = [fitted(each)[..., 0, 0] for each in effects if isinstance(each, kind)]
        return np.broadcast_to(sum(found), (count, scan._shape[0]))[:, scan._runs]

    setup = scan._setup
    if isinstance(scan, Trajectory):
        poses = scan._poses.copy()
    else:
        motion = Motion(center=setup.center, tilt=setup.tilt)
        poses = poses_of(motion, scan.angles + parameters(Angles)[0], setup)
    if setup.distances:
        onward, slant = (poses[:, 1] - poses[:, 0]) / sum(setup.distances), parameters(Slant).T
        growth = np.expm1(parameters(Distance).T)
        poses[:, 0] -= growth * setup.distances[0] * onward
        poses[:, 1] += growth * setup.distances[1] * onward
        poses[:, 2] = np.cos(slant) * poses[:, 2] + np.sin(slant) * onward
    lengths = parameters(Shifts, 2).T * [setup.bin, setup.row_bin] * setup.pixel
    poses[:, 1] -= np.einsum("va,vai->vi", lengths, poses[:, 2:])
    return as_vectors(poses, setup, scan._middle_column)
