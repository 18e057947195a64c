"""Any ray transform whose samples are a list of views, whatever its back end."""

import numpy as np
import odl
from odl.applications import tomo

from odl_nid._base.validate import Array
from odl_nid.model.noise.level import best_blur, noise_along_first_axis
from odl_nid.model.problem.base import Problem
from odl_nid.model.problem.folds import PARTS, Fold, held_out_folds
from odl_nid.operators.fbp import fbp, fill_gaps
from odl_nid.operators.foreign import WithMendedAdjoint
from odl_nid.operators.ray.beam import is_readable
from odl_nid.operators.ray.derived import BeamTransform
from odl_nid.operators.ray.vectors import LEANING, Orbit, VectorGeometry

#: Views that leave out more than this angle have a missing wedge, or one that slows a solve.
WEDGE, SLOW_WEDGE = np.deg2rad([50, 20])
#: The cells across for each view, from which a scan has very few views.
SPARSE = 6
_DENSE_VIEWS = 300  # From these on, neighbouring views differ by little but their noise.
_CLEARLY_MORE, _LIKE_NOISE = 1.3, 1.15  # times the noise
_CELL_MISFIT = 0.3  # The error of a ray that crosses an edge, in cell sides times the contrast.
_START_BLUR = 1.2  # times the blur that is best for the filtered back projection itself


def _unwrapped(operator: odl.Operator) -> odl.Operator:
    return operator.operator if isinstance(operator, WithMendedAdjoint) else operator


class Views(Problem):
    on_grid = True
    has_views = True

    @staticmethod
    def covers(operator: odl.Operator) -> bool:
        transform = _unwrapped(operator)
        is_odls = isinstance(transform, tomo.RayTransform)
        return isinstance(transform, BeamTransform) or (
            is_odls and transform.geometry.motion_partition.ndim == 1
        )

    @property
    def transform(self) -> odl.Operator:
        return _unwrapped(self.operator)

    @property
    def is_derived(self) -> bool:
        """Whether it is a part or a coarse copy, which has rays but no ODL geometry."""
        return isinstance(self.operator, BeamTransform)

    @property
    def orbit(self) -> Orbit | None:
        """The poses, where each view has its own. They may jump from one to the next."""
        geometry = getattr(self.transform, "geometry", None)
        return geometry.orbit if isinstance(geometry, VectorGeometry) else None

    @property
    def is_sparse(self) -> bool:
        """Whether the regulariser must supply most of the image."""
        return bool(max(self.grid.shape[:2]) > SPARSE * self.samples.shape[0])

    @property
    def patience(self) -> int:
        return 2 if self.is_sparse and self.grid.ndim == 2 else 1

    @property
    def has_dense_views(self) -> bool:
        return self.samples.shape[0] >= _DENSE_VIEWS and not self.orbit

    @property
    def has_inverse(self) -> bool:
        return not self.is_derived and is_readable(self.transform.geometry, self.transform.domain)

    def inverted(self, samples: Array, blur: float = 0.0) -> Array:
        """Return the filtered back projection, without regard to the bounds."""
        data, weights = samples.reshape(self.samples.shape), self.shaped()[1]
        data = data if weights.min() > 0 else fill_gaps(data, weights > 0)
        return self.domain.flat(fbp(self.transform, data, blur=blur))

    def rough_image(self) -> Array:
        if not self.has_inverse or self.unseen_normal() and not self.orbit:
            return super().rough_image()
        blur = max(_START_BLUR * best_blur(*self.shaped()), 0.7)
        return self.clipped(self.inverted(self.data, blur))

    def noise(self) -> float:
        """A detector blurs its noise over neighbouring columns, but not from view to view."""
        usual = super().noise()
        if self.noise_level or not self.has_dense_views:
            return usual
        along = noise_along_first_axis(*self.shaped())
        return along if along > _CLEARLY_MORE * usual else usual

    def noise_draw(self, noise: float, seed: int = 0) -> Array:
        """Dense views differ by their noise, with the detector's blur."""
        if self.has_dense_views:
            (data, weights), rng = self.shaped(), np.random.default_rng(seed)
            bends = np.diff(data, 2, axis=0) * (weights[2:] * weights[1:-1] * weights[:-2] > 0)
            signs = np.array([-1, 1], np.float32) / 6**0.5
            bends *= rng.choice(signs, (len(bends), *[1] * (data.ndim - 1)))
            if np.mean(weights[1:-1] * bends**2, dtype=float) ** 0.5 < _LIKE_NOISE * noise:
                return np.concatenate([-bends[1:2], bends, -bends[-2:-1]]).ravel()
        return super().noise_draw(noise, seed)

    def split(self, noise: float) -> list[Fold]:
        return held_out_folds(self, self.parts())

    def seen(self) -> Array:
        """Tell for each view whether any of its samples counts."""
        return self.weights.reshape(self.samples.shape[0], -1).max(axis=1) > 0

    def cells_per_view(self) -> float:
        """Return the cells across the grid, over the views in half a turn."""
        turned = max(np.ptp(self.transform.geometry.angles) / np.pi, 1)
        return float(max(self.grid.shape[:2]) * turned / self.seen().sum())

    def parts(self) -> Array:
        """Neighbouring bins predict each other whatever the image. A whole view tests the image."""
        if (seen := self.seen()).sum() < PARTS:
            return super().parts()
        parts = (((np.cumsum(seen) - 1) * 3 + 4) % PARTS).astype(np.int8)
        return parts.repeat(self.samples.size // len(seen))

    def model_error(self, contrast: float) -> float:
        """Square cells misplace each edge that a ray crosses."""
        return _CELL_MISFIT * contrast * self.side * float(self.weights.mean()) ** 0.5

    def unseen_normal(self, least: float = WEDGE) -> tuple[float, ...] | None:
        if self.is_derived:
            return None
        geometry, orbit = self.transform.geometry, self.orbit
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
