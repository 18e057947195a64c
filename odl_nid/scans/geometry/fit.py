"""Deciding a scan's geometry. What the user states wins, with a warning if the data disagree.

Each open question is a choice between readings of the file, and one misfit decides them all.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from odl_nid._base.notes import Note, warned
from odl_nid._base.threads import serial_blas
from odl_nid._base.validate import Array
from odl_nid.estimate.axis import Refined
from odl_nid.io.raw import Raw, ScanError
from odl_nid.scans.corrections.survey import Survey
from odl_nid.scans.described import column_name
from odl_nid.scans.geometry.mirrors import half_turn_lag, is_round, lies_along_rows
from odl_nid.scans.geometry.reading import Reading, Stated
from odl_nid.scans.geometry.tilt import find_tilt
from odl_nid.scans.geometry.turns import even_angles

# Shares of the data that stay unexplained: up to the first, they fit.
_FITS, _FICTION = 0.02, 0.25
# Shares of another reading's misfit.
_BETTER, _FAR_BETTER = 0.9, 0.4
_SURE = 0.004  # The axis's largest error bar, as a share of the detector's width.
_LEAST_VIEWS, _LEAST_COLUMNS = 5, 12
_LOWER_ARCS = (90.0, 120.0, 150.0)  # degrees
_MOST_TURNED = 1 << 30  # samples. Reading a few columns takes a pass over them all.


class Rival(NamedTuple):
    meaning: str
    option: str
    #: Whether the user or the file has ruled it out, so that it can only be a warning.
    is_ruled_out: bool
    reading: Reading


class Geometry:
    """``look`` surveys a file with some values. The results are the attributes that `fit` sets."""

    def __init__(self, look: Callable[[Raw, Array, str | None], Survey], stated: Stated) -> None:
        self.look, self.stated, self.notes = look, stated, list[Note]()
        self.tilt, self.reverse = stated.tilt or 0.0, bool(stated.reverse)
        #: The arc that was found, as ``angles`` would take it, if none was stated.
        self.arc: str | None = None

    def _warn(self, message: str, option: str) -> None:
        self.notes.append(warned("geometry", message, option))

    def _read(self, raw: Raw, angles: Array, values: str | None = None) -> Reading:
        return Reading(
            raw, angles, self.look(raw, angles, values or self.stated.values), self.stated
        )

    def fit(self, raw: Raw, angles: Array | None) -> None:
        views, _, columns = raw.frames.shape
        half_turn = even_angles("0:180", raw.taken or views)[raw.places]
        best = self._read(raw, half_turn if angles is None else angles)
        is_able = views >= _LEAST_VIEWS and columns >= _LEAST_COLUMNS
        with serial_blas():
            if angles is None:
                best = self._with_arc(best, is_able)
            if is_able and raw.center is None:
                best = self._among_rivals(best, angles is not None)
                self._direction(best)
                self._axis(best, self._tilted(best))
            else:
                self._axis(best, None)
        self.raw, self.angles, self.survey = best.raw, best.angles, best.survey

    def take_as_stated(self, raw: Raw, angles: Array) -> None:
        """Only survey a scan whose trajectory is fitted in another way."""
        self.raw, self.angles, self.survey = raw, angles, self.look(raw, angles, self.stated.values)
        known = self.stated.center, raw.center, raw.likely_center, (raw.frames.shape[2] - 1) / 2
        self.center = next(each for each in known if each is not None)
        self.is_fitted, self.tilt, self.reverse = False, 0.0, False

    def _with_arc(self, first: Reading, is_able: bool) -> Reading:
        """Find the arc, where nothing states it."""
        raw = first.raw
        views = raw.taken or raw.frames.shape[0]

        @cache
        def over(degrees: float) -> Reading:
            return replace(first, angles=np.deg2rad(degrees) * raw.places / views)

        def misfit(degrees: float) -> float:
            return over(degrees).misfit if is_able else math.inf

        degrees, other = sorted([180.0, 360.0], key=misfit)
        if is_able and over(degrees).refined.unexplained > _FITS:
            lag = half_turn_lag(first.survey.gapped(first.rows[0]))
            start = min([*_LOWER_ARCS, *([180 * views / lag] if lag else [])], key=misfit)
            if misfit(start) < misfit(degrees) / _BETTER:
                reach = start * (0.04 if start > 180 else 0.15)
                near = over(start)

                def nearby(arc: float) -> float:
                    return over(arc).misfit_near(near)

                ends = start - reach, start + reach
                start = round(minimize_scalar(nearby, bounds=ends, options={"xatol": 0.3}).x, 1)
                is_usual = min(abs(start / usual - 1) for usual in (180, 360)) < 0.02
                if not is_usual and misfit(start) < _BETTER**2 * misfit(degrees):
                    if start < 180:
                        text = "less than half a turn hardly shows its arc, so give the angles"
                        self.notes.append(warned("angles", text, "angles"))
                    return self._found_arc(over(start), f"0:{start:g}")
        if misfit(degrees) < _FAR_BETTER * misfit(other):
            closed = replace(first, angles=even_angles(f"0..{degrees:g}", views)[raw.places])
            if closed.misfit_near(over(degrees)) < 0.98 * over(degrees).misfit_near(over(degrees)):
                return self._found_arc(closed, f"0..{degrees:g}")
            return self._found_arc(
                replace(first, angles=even_angles(f"0:{degrees:g}", views)[raw.places]),
                f"0:{degrees:g}",
            )
        if not raw.has_default_angles:
            raise ScanError(
                f"{raw.files[0] if raw.files else 'the array'} does not give the "
                f"angles of its {views} views, and they fit "
                "neither 180° nor 360° clearly better; use --angles with a file, or a range "
                "such as 0:180 (end left out) or 0..360 (end included)"
            )
        text = "none stored, so assumed as 0:180; the fit cannot tell"
        self.notes.append(Note("angles", text, "angles"))
        return first

    def _found_arc(self, reading: Reading, arc: str) -> Reading:
        self.arc = arc
        self.notes.append(Note("angles", f"none stored; {arc} {_how(reading.refined)}", "angles"))
        return reading

    def _rivals(self, first: Reading, has_angles: bool) -> Iterator[Rival]:
        """Yield the other readings that could explain a poor fit."""
        raw, angles, values = first.raw, first.angles, first.survey.detector.values
        if not (self.stated.values or raw.values or raw.flats):
            other = "counts" if values == "attenuation" else "attenuation"
            with suppress(ScanError):
                reading = self._read(raw, angles, other)
                # An interior has so little redundancy that it fits nearly any data.
                if first.survey.is_interior or not reading.survey.is_interior:
                    yield Rival(f"the values are {other}", "values", False, reading)
        rows = raw.frames.shape[1]
        if (
            rows >= _LEAST_COLUMNS
            and not raw.distances
            and math.prod(raw.frames.shape) <= _MOST_TURNED
        ):
            with suppress(ScanError):
                turned = self._read(raw.transposed(), angles)
                axes = ",".join(filter(None, turned.raw.frames.axes))
                meaning = f"the rotation axis lies along the rows, as in {axes}"
                yield Rival(meaning, "axes", self.stated.axes, turned)
        if not has_angles or first.is_limited:
            return
        for factor, arc, name in ((2.0, np.pi, "a full turn"), (0.5, 2 * np.pi, "half a turn")):
            if abs(first.coverage / arc - 1) < 0.05:
                yield Rival(
                    f"the views cover {name}",
                    "angles",
                    True,
                    replace(first, angles=factor * angles),
                )
        orders = {**raw.orders, "by rising angle": np.argsort(np.argsort(angles, kind="stable"))}
        for name, order in orders.items():
            if len(order) == len(angles) and np.ptp(np.sign(np.diff(order))):
                other_order = self._read(
                    replace(raw, frames=raw.frames.pick(order)), angles, values
                )
                yield Rival(
                    f"the views match the angles when taken {name}", "angles", False, other_order
                )

    def _among_rivals(self, best: Reading, has_angles: bool) -> Reading:
        """Choose among the readings that the file leaves open. The first wins a tie."""
        first = best
        for meaning, raw in first.raw.rivals.items():
            other = self._read(raw, first.angles if raw.angles is None else np.deg2rad(raw.angles))
            if other.misfit < _BETTER * best.misfit:
                best, chosen = other, meaning
        if best is not first:
            self.notes.append(Note("layout", f"{chosen}, {_how(best.refined)}"))
        if best.refined.unexplained <= _FITS and not best.rows_wander:
            return best
        for rival in self._rivals(best, has_angles):
            is_clear = (
                rival.option == "axes" and not self.stated.source and lies_along_rows(best.survey)
            )
            if not (is_clear or rival.reading.misfit < _FAR_BETTER**2 * best.misfit):
                continue
            if rival.is_ruled_out:
                self._warn(f"the data fit far better if {rival.meaning}", rival.option)
                continue
            text = f"{rival.meaning}, {_how(rival.reading.refined)}"
            self.notes.append(Note("layout", text, rival.option))
            return rival.reading
        return best

    def _direction(self, reading: Reading) -> None:
        if not self.stated.source:
            return
        normal, backward = (reading.turning(way).misfit for way in (False, True))
        is_open = _BETTER <= backward / normal <= 1 / _BETTER
        if self.stated.reverse is None:
            self.reverse = backward < _BETTER * normal
            how = "assumed; the fit cannot tell" if is_open else _how(reading.refined)
            # The wrong way doubles every edge, which only a round object can bear.
            if is_open and not is_round(reading.survey.sample[:, reading.rows[0]]):
                self._warn("neither direction of turning fits clearly better", "direction")
        else:
            how = "as given"
            stated, other = (backward, normal) if self.reverse else (normal, backward)
            if other < _BETTER**4 * stated:
                self._warn(
                    "the data fit clearly better if the stage turns the other way", "direction"
                )
        self.notes.append(
            Note("direction", f"{'reversed' if self.reverse else 'normal'}, {how}", "direction")
        )

    def _tilted(self, reading: Reading) -> Refined:
        """Return the axis at the central row, and set the tilt."""
        found, tilt = find_tilt(reading)
        if self.stated.tilt is None and tilt:
            self.tilt = tilt
            self.notes.append(
                Note("tilt", f"{tilt:g}° in the detector's plane, {_how(found)}", "tilt")
            )
        elif tilt and abs(math.radians(tilt - self.tilt)) * reading.raw.frames.shape[1] > 1:
            self._warn(f"the data fit better with the axis tilted by {tilt:g}°", "tilt")
        return found

    def _axis(self, reading: Reading, found: Refined | None) -> None:
        raw, given, columns = reading.raw, self.stated.center, reading.raw.frames.shape[2]
        usual = (columns - 1) / 2 if raw.likely_center is None else raw.likely_center
        is_sure = found is not None and found.error < max(_SURE * columns, 0.3)
        self.is_fitted = False
        if given is not None:
            self.center, how = given, "as given"
            if found and is_sure and _is_wrong(given, found, reading):
                text = f"the data fit far better with the axis at {self._column(found.place)}"
                self._warn(text, "center")
        elif raw.center is not None:
            self.center, how = raw.center, "by the format's convention"
        elif found and is_sure:
            is_usual = abs(found.place - usual) < max(3 * found.error, 0.03)
            self.center = usual if is_usual else round(min(max(found.place, 0), columns - 1), 2)
            how, self.is_fitted = _how(found), not reading.survey.is_interior
            if found.unexplained > _FICTION:
                self._warn(
                    f"no rotation axis fits the data, and {self._column(self.center)} is the best",
                    "center",
                )
        else:
            self.center, how = usual, "assumed, since these views cannot show it"
            if raw.likely_center is None:
                self._warn(
                    f"the views cannot show the rotation axis, so {self._column(usual)} is taken",
                    "center",
                )
        self.notes.append(Note("rotation axis", f"{self._column(self.center)}, {how}", "center"))

    def _column(self, place: float) -> str:
        return column_name(place, self.stated.first_column)


def _is_wrong(given: float, found: Refined, reading: Reading) -> bool:
    if abs(found.place - given) <= max(0.5, 5 * found.error):
        return False
    return reading.misfit_at(found.place) < _FAR_BETTER * reading.misfit_at(given)


def _how(found: Refined) -> str:
    if found.unexplained <= _FITS:
        return "found by the fit"
    return f"the best fit, which leaves {found.unexplained:.0%} unexplained before any effect"
