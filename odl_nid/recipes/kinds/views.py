"""Any ray transform whose samples are a list of views, whatever its back end."""

import numpy as np
import odl
from odl.applications import tomo

from odl_nid._base.validate import Array
from odl_nid.model.holdout import PARTS, Fold, held_out_folds
from odl_nid.model.noise.level import best_blur, noise_along_first_axis
from odl_nid.model.problem import LinearProblem
from odl_nid.operators.fbp import fbp, fill_gaps
from odl_nid.operators.foreign import WithMendedAdjoint
from odl_nid.operators.ray.beam import is_readable
from odl_nid.operators.ray.vectors import LEANING, Orbit, VectorGeometry
from odl_nid.recipes import fitted
from odl_nid.recipes.kinds.general import General

# Views that leave out more than this angle have a missing wedge.
WEDGE = np.deg2rad(50)
_DENSE_VIEWS = 300  # From these on, neighbouring views differ by little but their noise.
_CLEARLY_MORE = 1.3


def unwrapped(operator: odl.Operator) -> odl.Operator:
    return operator.operator if isinstance(operator, WithMendedAdjoint) else operator


def orbit_of(operator: odl.Operator) -> Orbit | None:
    geometry = getattr(unwrapped(operator), "geometry", None)
    return geometry.orbit if isinstance(geometry, VectorGeometry) else None


class Views(General):
    signed_error = fitted.SIGNED_ERROR_IN_CT
    air_is_zero = True
    patience = 1
    on_grid = True
    has_views = True

    def __init__(self, problem: LinearProblem) -> None:
        super().__init__(problem)
        cells = max(problem.operator.domain.shape[:2])
        self.is_sparse = cells > fitted.SPARSE * problem.samples.shape[0]
        #: The poses, where each view has its own. They may jump from one to the next.
        self.orbit = orbit_of(problem.operator)
        self.has_dense_views = problem.samples.shape[0] >= _DENSE_VIEWS and not self.orbit

    @staticmethod
    def covers(operator: odl.Operator) -> bool:
        transform = unwrapped(operator)
        return (
            isinstance(transform, tomo.RayTransform)
            and transform.geometry.motion_partition.ndim == 1
        )

    def _shaped(self) -> tuple[Array, Array]:
        shape = self.problem.samples.shape
        return self.problem.data.reshape(shape), self.problem.weights.reshape(shape)

    def back_projected(self, blur: float = 0.0) -> Array:
        """Return the filtered back projection, without regard to the bounds."""
        data, weights = self._shaped()
        data = data if weights.min() > 0 else fill_gaps(data, weights > 0)
        return self.problem.domain.flat(fbp(unwrapped(self.problem.operator), data, blur=blur))

    def filtered(self, blur: float = 0.0) -> Array:
        return self.problem.clipped(self.back_projected(blur))

    def start(self) -> Array:
        transform = unwrapped(self.problem.operator)
        has_wedge = self.unseen_normal() and not self.orbit
        if has_wedge or not is_readable(transform.geometry, transform.domain):
            return super().start()
        return self.filtered(max(fitted.START_BLUR * best_blur(*self._shaped()), 0.7))

    def noise(self) -> float:
        """A detector blurs its noise over neighbouring columns, but not from view to view."""
        usual = super().noise()
        if self.problem.noise_level or not self.has_dense_views:
            return usual
        along = noise_along_first_axis(*self._shaped())
        return along if along > _CLEARLY_MORE * usual else usual

    def folds(self, noise: float) -> list[Fold]:
        return held_out_folds(self.problem, self.parts())

    def seen(self) -> Array:
        """Tell for each view whether any of its samples counts."""
        return self.problem.weights.reshape(self.problem.samples.shape[0], -1).max(axis=1) > 0

    def shows_leftover(self) -> bool:
        transform = unwrapped(self.problem.operator)
        return not self.problem.domain.parts and is_readable(transform.geometry, transform.domain)

    def cells_per_view(self) -> float:
        """Return the cells across the grid, over the views in half a turn."""
        transform = unwrapped(self.problem.operator)
        turned = max(np.ptp(transform.geometry.angles) / np.pi, 1)
        return float(max(transform.domain.shape[:2]) * turned / self.seen().sum())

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

    def unseen_normal(self, least: float = WEDGE) -> tuple[float, ...] | None:
        geometry, orbit = unwrapped(self.problem.operator).geometry, self.orbit
        if orbit and abs(orbit.lean) > LEANING:  # A cone of frequencies about the axis is missing.
            return tuple(orbit.axis.tolist())
        angles = np.sort((orbit or geometry).angles[self.seen()] % np.pi)
        gaps = np.diff(angles, append=angles[0] + np.pi)
        if gaps.max() <= max(least, 3 * np.median(gaps)):
            return None
        if orbit:
            middle = angles[gaps.argmax()] + gaps.max() / 2
            return float(np.cos(middle)), float(np.sin(middle)), 0.0
        axis = geometry.detector.axis if geometry.ndim == 2 else geometry.detector.axes[0]
        first = geometry.angles[0]
        way = geometry.rotation_matrix(first) @ axis
        turn = angles[gaps.argmax()] + gaps.max() / 2 - first + np.arctan2(way[1], way[0])
        return (float(np.cos(turn)), float(np.sin(turn)), 0.0)[: geometry.ndim]
