"""Any ray transform whose samples are a list of views, whatever its back end."""

import numpy as np
import odl
from odl.applications import tomo

from odl_nid._base.validate import Array
from odl_nid.model.holdout import PARTS
from odl_nid.recipes import fitted
from odl_nid.recipes.kinds.general import General

# Views that leave out more than this angle have a missing wedge.
_WEDGE = np.deg2rad(50)


class Views(General):
    signed_error = fitted.SIGNED_ERROR_IN_CT
    air_is_zero = True
    patience = 1
    suspects = (
        "the geometry is the likely cause (--angles, --center, --source-distance), or else the "
        "values (--values, --flats) or beam hardening (--beam-hardening auto)"
    )

    @staticmethod
    def covers(operator: odl.Operator) -> bool:
        return (
            isinstance(operator, tomo.RayTransform) and operator.geometry.motion_partition.ndim == 1
        )

    def seen(self) -> Array:
        """Tell for each view whether any of its samples counts."""
        return self.problem.weights.reshape(self.problem.samples.shape[0], -1).max(axis=1) > 0

    def parts(self) -> Array:
        """Neighbouring bins predict each other whatever the image. A whole view tests the image."""
        if (seen := self.seen()).sum() < PARTS:
            return super().parts()
        parts = (((np.cumsum(seen) - 1) * 3 + 4) % PARTS).astype(np.int8)
        return parts.repeat(self.problem.samples.size // len(seen))

    def model_error(self, contrast: float) -> float:
        """Square cells misplace each edge that a ray crosses."""
        problem = self.problem
        return fitted.CELL_MISFIT * contrast * problem.side * float(problem.weights.mean()) ** 0.5

    def unseen_normal(self) -> tuple[float, ...] | None:
        geometry = self.problem.operator.geometry
        angles = np.sort(geometry.angles[self.seen()] % np.pi)
        gaps = np.diff(angles, append=angles[0] + np.pi)
        if gaps.max() <= max(_WEDGE, 3 * np.median(gaps)):
            return None
        axis = geometry.detector.axis if geometry.ndim == 2 else geometry.detector.axes[0]
        first = geometry.angles[0]
        way = geometry.rotation_matrix(first) @ axis
        turn = angles[gaps.argmax()] + gaps.max() / 2 - first + np.arctan2(way[1], way[0])
        return (float(np.cos(turn)), float(np.sin(turn)), 0.0)[: geometry.ndim]
