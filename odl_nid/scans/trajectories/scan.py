"""A scan with a pose for each view."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import odl

from odl_nid._base.checksum import checksum
from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.auto.pipeline import Pipeline
from odl_nid.model.effects.base import Effect
from odl_nid.operators.ray.transform import ray_transform_onto
from odl_nid.operators.ray.vectors import Orbit, VectorGeometry
from odl_nid.scans.geometry.turns import unwrapped
from odl_nid.scans.scan import Scan
from odl_nid.scans.trajectories.box import Box, heights
from odl_nid.scans.trajectories.poses import Motion, poses_of


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Scan):
    """``_sizes`` describe the image, and ``_setup`` only the detector."""

    _poses: Array = field(kw_only=True)
    _box: Box = field(kw_only=True)
    #: The numbers that the poses follow from and their standard errors, unless poses were given.
    _motion: Motion | None = field(kw_only=True, default=None)
    _errors: Motion | None = field(kw_only=True, default=None)

    @property
    def _sizes(self) -> Box:  # type: ignore[override]
        return self._box

    @property
    def center(self) -> float:
        return (self._motion or self._setup).center

    @cached_property
    def _orbit(self) -> Orbit:
        return Orbit(self._poses, bool(self._setup.distances))

    def settings(self) -> dict[str, Any]:
        box, shape = self._box, self._box.grid()[2]
        settings = super().settings() | {"size": box.size, "poses_hash": checksum(self._poses)[:16]}
        settings |= {"grid": shape, "first_slice_z": box.floor + box.cell[1] / 2}
        for suffix, numbers in (("", self._motion), ("_error", self._errors)):
            settings |= {k + suffix: v for k, v in numbers._asdict().items()} if numbers else {}
        return settings

    def _seeing(self, slices: range) -> tuple[Array, Box]:
        """Return the views that see some slices, and a grid of all that their rays cross."""
        box = self._box
        low, high = heights(self._orbit, self._setup, box.reach)
        bottom, top = (box.floor + each * box.cell[1] for each in (slices.start, slices.stop))
        views = np.flatnonzero((high > bottom) & (low < top))
        views = views if len(views) > 1 else np.arange(len(low))
        return views, box.part(slices, low[views].min(), high[views].max())

    def part(self, slices: range) -> "Trajectory":
        if len(slices) == self._box.slices:
            return self
        views, box = self._seeing(slices)
        part = replace(self._picked(views), _box=box)
        if len(views) == len(self.angles):
            vars(part).update({k: v for k, v in vars(self).items() if k in ("samples", "_merged")})
        return part

    def _picked(self, views: Array) -> "Trajectory":
        return replace(
            self,
            angles=self.angles[views],
            _poses=self._poses[views],
            _detector=self._detector.pick(views),
            _air=self._air[views],
        )

    @cached_property
    def _is_in_order(self) -> bool:
        """Tell whether the views follow each other along their path, and are not interlaced."""
        steps = np.diff(self._orbit.angles)
        return bool(np.median(np.abs(steps)) < np.pi / 4 or self._motion and self._motion.pitch)

    @property
    def _places_on_path(self) -> Array:
        return np.abs(self.angles - self.angles[0]) if self._is_in_order else unwrapped(self.angles)

    @cached_property
    def _views(self) -> tuple[Array, Array, Array]:
        """No two views are averaged, since each has its own pose."""
        each = np.arange(len(self.angles))
        order = each if self._is_in_order else np.argsort(self._places_on_path, kind="stable")
        return self.angles[order], order, each

    @property
    def _offsets(self) -> None:  # type: ignore[override]
        return None

    @cached_property
    def geometry(self) -> Any:
        detector = odl.uniform_partition(*self._setup.detector())
        return VectorGeometry(self._poses[self._views[1]], self._orbit.is_cone, detector)

    @cached_property
    def operator(self) -> Any:
        # One weight for each sample must suit every slab.
        partition, weight = self.geometry.partition, self.geometry.det_partition.cell_volume / 100
        samples = odl.DiscretizedSpace(
            partition, odl.rn(partition.shape, "float32", weighting=weight)
        )
        return ray_transform_onto(self.space, self.geometry, samples, 1, "fast")

    @property
    def support(self) -> Array | None:
        """The cells of ``space`` that hold matter."""
        return np.broadcast_to(
            np.hypot(*self.space.meshgrid[:2]) <= self._box.reach, self.space.shape
        )

    def _recentred(self, pixels: float) -> "Trajectory":
        return self

    def _axis_notes(self, pixels: float) -> tuple[Note, ...]:
        return ()

    def _pipeline(self, effects: Sequence[Effect], plan: dict[str, Any]) -> Pipeline:
        pipeline = super()._pipeline(effects, plan)
        del pipeline.geometry["center"], pipeline.geometry["tilt"]
        if motion := self._motion:
            pipeline.geometry |= motion._replace(
                center=motion.center + self._first_column
            )._asdict()
        return pipeline

    def _with_geometry(self, wanted: dict[str, Any]) -> "Trajectory":
        if not self._motion:
            return self
        own = self._pipeline([], {}).geometry
        motion = Motion(*(float(wanted.get(name, own[name])) for name in Motion._fields))
        motion = motion._replace(center=motion.center - self._first_column)
        if np.allclose(motion, self._motion, 0, 1e-9):
            motion = self._motion
        errors = self._errors if motion == self._motion else None
        return replace(
            self, _poses=poses_of(motion, self.angles, self._setup), _motion=motion, _errors=errors
        )
