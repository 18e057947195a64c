"""One way to read a scan's file, and how well it explains the data."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.estimate.axis import PRECISE, Refined, find_axis, misfit_at, refined_axis
from odl_nid.estimate.sample import HALF_TURN, Sample
from odl_nid.io.raw import Raw
from odl_nid.model.effects.frame import Frame
from odl_nid.scans.corrections.survey import Survey
from odl_nid.scans.geometry.mirrors import seam_axis
from odl_nid.scans.geometry.turns import coverage, unwrapped

_CLOSE = 4.0  # times the least misfit, up to which a minimum gets a closer look
_ROWS, _FEW_COSINES = 3, 14
_WANDERS = 0.02  # of the heaviest row's mass


@dataclass(frozen=True)
class Stated:
    """What the user said. None, or False, leaves it to the fit."""

    center: float | None
    reverse: bool | None
    tilt: float | None
    axes: bool
    values: str | None
    #: From the source to the detector, in columns.
    source: float | None
    center_row: float | None
    repair: bool
    #: The file's index of the first column that is kept.
    first_column: int


class Turning(NamedTuple):
    misfit: float
    axis: float
    reverse: bool


@dataclass(frozen=True)
class Reading:
    raw: Raw
    angles: Array
    survey: Survey
    stated: Stated
    _turnings: dict[bool, Turning] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def coverage(self) -> float:
        return coverage(self.angles)

    @property
    def is_limited(self) -> bool:
        return self.coverage < HALF_TURN

    @property
    def central_row(self) -> float:
        given = self.stated.center_row
        return (self.raw.frames.shape[1] - 1) / 2 if given is None else given

    @cached_property
    def rows(self) -> Array:
        """The places in the survey of the rows to judge by, the most telling first."""
        busy = self.survey.busy_rows()
        if not self.stated.source:
            return busy[:_ROWS]
        # Only near its central row is a cone like a fan.
        return busy[[np.argmin(np.abs(self.survey.rows[busy] - self.central_row))]]

    @property
    def rows_wander(self) -> bool:
        """Whether matter moves from row to row, as it does not in a parallel beam."""
        masses = self.survey.sample.sum(axis=2)
        masses = masses - masses.mean(axis=1, keepdims=True)
        top = np.abs(self.survey.sample.sum(axis=2)).max()
        return not self.stated.source and bool(masses.std(axis=0).max() > _WANDERS * top)

    def sample_of(self, data: Array, known: Array, views: Array, reverse: bool) -> Sample:
        """Return some rows (views, rows, columns) of some views, with column 0 on the axis."""
        angles = unwrapped(self.angles[views])
        order, source = np.argsort(angles, kind="stable"), self.stated.source or np.inf
        frame = Frame(
            angles=angles[order, None, None],
            times=np.linspace(-1, 1, len(order))[order, None, None],
            columns=np.arange(data.shape[2], dtype=float)[None, :, None],
            has_air=not self.survey.is_interior,
            is_parallel=not self.stated.source,
            source=-source if reverse else source,
            radius=1 + 2 * self.survey.room,
        )
        return Sample(data[order].swapaxes(1, 2), known[order].swapaxes(1, 2).astype("f"), frame)

    def sample(self, reverse: bool, rows: Array | None = None) -> Sample:
        rows = self.rows if rows is None else rows
        data, gaps = self.survey.sample[:, rows], self.survey.gaps[:, rows]
        return self.sample_of(data, ~gaps, np.arange(len(data)), reverse)

    def turning(self, reverse: bool) -> Turning:
        """Return the best axis for one direction of turning."""
        if reverse not in self._turnings:
            sample = self.sample(reverse)
            minima = find_axis(sample.rows([0]))
            close = [each.place for each in minima if each.misfit <= _CLOSE * minima[0].misfit]
            best = min(Turning(misfit_at(sample, place), place, reverse) for place in close)
            if self.stated.source:  # A pixel's error in the axis outweighs the wrong direction.
                place = refined_axis(sample.rows([0]), best.axis, _FEW_COSINES).place
                best = min(best, Turning(misfit_at(sample, place), place, reverse))
            self._turnings[reverse] = best
        return self._turnings[reverse]

    @cached_property
    def best(self) -> Turning:
        ways = (False, True) if self.stated.source else (False,)
        return min(self.turning(way) for way in ways)

    @property
    def misfit(self) -> float:
        return self.best.misfit

    def misfit_at(self, axis: float) -> float:
        return misfit_at(self.sample(self.best.reverse), axis)

    def misfit_near(self, other: "Reading") -> float:
        """Return the misfit with the axis and the direction of a reading that is much alike."""
        return misfit_at(self.sample(other.best.reverse), other.refined.place)

    @cached_property
    def refined(self) -> Refined:
        found = refined_axis(self.sample(self.best.reverse, self.rows[:1]), self.best.axis)
        busy = self.survey.busy_rows()
        if found.error > PRECISE and not self.stated.source and len(busy) > 1:
            rows = self.sample(False, busy)  # In a parallel beam, their mean is a sinogram too.
            again = refined_axis(rows.binned(rows.data.shape[1], 1), found.place)
            if again.error < found.error:
                found = again._replace(unexplained=found.unexplained)
        if not self.survey.is_interior or self.stated.source:
            return found
        # Low frequencies say little of an interior, but its first view mirrors its last.
        seam = seam_axis(self.survey.gapped(self.rows[0]), self.angles)
        return Refined(seam, 0.0, found.unexplained) if seam else found
