"""The grid of a scan whose slices are not its detector's rows."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from odl_nid._base.validate import Array
from odl_nid.estimate.coarse import Extent
from odl_nid.operators.ray.vectors import Orbit
from odl_nid.scans.geometry.setup import Setup


def is_upright(orbit: Orbit) -> bool:
    """Tell whether the views go round z, and so whether the grid can be a cylinder about it."""
    return bool(orbit.axis[2] > 0.9 and abs(orbit.lean) < 1.4)


def heights(orbit: Orbit, setup: Setup, radius: float) -> tuple[Array, Array]:
    """Return the lowest and the highest z that each view's rays reach within a radius of z."""
    if not is_upright(orbit):
        return np.full(len(orbit.poses), -np.inf), np.full(len(orbit.poses), np.inf)
    low, high, _ = setup.detector()
    ends = []
    for u in (low[0], 0.0, high[0]) if radius else (0.0,):
        for v in (low[1], high[1]):
            point, way = orbit.rays(u, v)
            level = np.maximum(np.hypot(way[:, 0], way[:, 1]), 1e-6)
            nearest = -np.sum(point[:, :2] * way[:, :2], axis=1) / level**2
            ends += [point[:, 2] + way[:, 2] * (nearest + e * radius / level) for e in (-1, 1)]
    return np.min(ends, axis=0), np.max(ends, axis=0)


def seen_by(orbit: Orbit, setup: Setup) -> Extent:
    """Return the field of view: what lies in view on the axis, for some part of a half turn."""
    if not is_upright(orbit):
        half = max(setup.radius, setup.slices * setup.cell[1] / 2)
        return Extent(-half, half, half * 2**0.5)
    views = max(round(len(orbit.angles) * np.pi / max(np.ptp(orbit.angles), np.pi)), 1)
    low, high = (uniform_filter1d(each, views, mode="nearest") for each in heights(orbit, setup, 0))
    return Extent(float(low.min()), float(high.max()), setup.radius)


def crossed_by(orbit: Orbit, setup: Setup, radius: float) -> Extent:
    if not is_upright(orbit):
        return seen_by(orbit, setup)._replace(radius=radius)
    low, high = heights(orbit, setup, radius)
    return Extent(float(low.min()), float(high.max()), radius)


@dataclass(frozen=True)
class Box:
    """It answers for the image as a `Setup` does. Its first slice begins at z = ``floor``."""

    size: int
    slices: int
    floor: float
    cell: tuple[float, float]
    unit: str | None
    #: The field of view's radius, and that within which there is matter.
    radius: float
    reach: float
    #: The slices that the grid has beyond the image.
    below: int
    above: int
    columns: int
    bin: int

    is_cone = False
    is_volume = True

    @staticmethod
    def around(seen: Extent, filled: Extent, setup: Setup) -> "Box":
        """Return the image of what is both ``seen`` and ``filled``, in a grid of all the latter."""
        side, thickness = setup.cell
        middle, half = (seen.low + seen.high) / 2, round((seen.high - seen.low) / thickness) / 2
        floor = middle - half * thickness
        first = math.floor((filled.low - floor) / thickness + 1e-6)
        stop = max(math.ceil((filled.high - floor) / thickness - 1e-6), first + 2)
        start, end = max(first, 0), min(stop, round(2 * half))
        if end - start < 2:
            start, end = first, stop
        size = (
            setup.size
            if seen.radius == setup.radius
            else max(round(seen.radius * 2**0.5 / side), 2)
        )
        return Box(
            size=size,
            slices=end - start,
            floor=floor + start * thickness,
            cell=setup.cell,
            unit=setup.unit,
            radius=seen.radius,
            reach=filled.radius,
            below=start - first,
            above=stop - end,
            columns=setup.columns,
            bin=setup.bin,
        )

    @property
    def cut(self) -> bool:
        return self.reach > self.radius

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.slices, self.size, self.size

    def margins(self) -> list[tuple[int, int]]:
        room = max(math.ceil(self.reach / self.cell[0] - self.size / 2), 0) * self.cut
        return [(room, room), (room, room), (self.below, self.above)]

    def grid(self) -> tuple[list[float], list[float], list[int]]:
        across, deep = self.size + 2 * self.margins()[0][0], self.below + self.slices + self.above
        half, low = across * self.cell[0] / 2, self.floor - self.below * self.cell[1]
        return [-half, -half, low], [half, half, low + deep * self.cell[1]], [across, across, deep]

    def part(self, slices: range, low: float, high: float) -> "Box":
        """Return the box of some slices, with as much of the grid as lies between two heights."""
        floor = self.floor + slices.start * self.cell[1]
        below = np.clip(np.ceil((floor - low) / self.cell[1]), 0, self.below + slices.start)
        above = np.ceil((high - floor) / self.cell[1]) - len(slices)
        above = np.clip(above, 0, self.above + self.slices - slices.stop)
        return replace(self, slices=len(slices), floor=floor, below=int(below), above=int(above))
