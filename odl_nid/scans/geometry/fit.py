"""Deciding a circular scan's geometry, by two rules.

What the user or the file states is used as stated. An open question is answered only if the data
then fit, and clearly better than with any other answer. Otherwise it is put to the user.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odl_nid._base.notes import Note, warned
from odl_nid._base.threads import serial_blas
from odl_nid._base.validate import Array
from odl_nid.estimate.axis import Refined, axis_beside_effects
from odl_nid.estimate.judge import ANSWER_FITS, EFFECT_FITS
from odl_nid.io.raw import Raw, ScanError
from odl_nid.scans.corrections.survey import Survey, is_stretched
from odl_nid.scans.described import column_name
from odl_nid.scans.geometry.mirrors import is_round, lies_along_rows, mirrors_itself
from odl_nid.scans.geometry.reading import Reading, Stated
from odl_nid.scans.geometry.tilt import find_tilt
from odl_nid.scans.geometry.turns import even_angles

# Shares of another reading's misfit.
_BETTER, _FAR_BETTER = 0.9, 0.4
_SURE = 0.004  # The axis's largest error bar, as a share of the detector's width.
_LEAST_VIEWS, _LEAST_COLUMNS = 5, 12
_MOST_TURNED = 1 << 30  # samples. Reading a few columns takes a pass over them all.
_CANDIDATES = 15  # The least columns on either side of a doubtful axis that are worth a look.
_FOUND = "found by the fit"


class Rival(NamedTuple):
    meaning: str
    option: str
    #: Whether the user or the file has ruled it out, so that it can only be a warning.
    is_ruled_out: bool
    reading: Reading


def _fits(reading: Reading) -> bool:
    return reading.refined.unexplained <= ANSWER_FITS


class Geometry:
    """``look`` surveys a file with some values. The results are the attributes that `fit` sets.

    Beside each of the ``questions`` it goes on with a guess, so that a scan can still be shown.
    """

    def __init__(self, look: Callable[[Raw, Array, str | None], Survey], stated: Stated) -> None:
        self.look, self.stated = look, stated
        self.notes, self.questions = list[Note](), list[Note]()
        self.tilt, self.reverse = stated.tilt or 0.0, bool(stated.reverse)
        #: The arc that was found, as ``angles`` would take it, if none was stated.
        self.arc: str | None = None
        self.is_fitted = False

    def _warn(self, message: str, option: str) -> None:
        self.notes.append(warned("geometry", message, option))

    def _ask(self, option: str, text: str) -> None:
        self.questions.append(Note(option, text))

    def _read(self, raw: Raw, angles: Array, values: str | None = None) -> Reading:
        survey = self.look(raw, angles, values or self.stated.values)
        return Reading(raw, angles, survey, self.stated)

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
        """Only survey a scan whose geometry is known, or is fitted in another way."""
        self.raw, self.angles, self.survey = raw, angles, self.look(raw, angles, self.stated.values)
        known = self.stated.center, raw.center, raw.likely_center, (raw.frames.shape[2] - 1) / 2
        self.center = next(each for each in known if each is not None)

    def _with_arc(self, first: Reading, is_able: bool) -> Reading:
        """Return the reading with a half or a full turn, where nothing states the arc."""
        raw = first.raw
        views = raw.taken or raw.frames.shape[0]

        def over(arc: str) -> Reading:
            return replace(first, angles=even_angles(arc, views)[raw.places])

        if is_able:
            turns = {"0:180": first, "0:360": over("0:360")}
            (arc, best), (_, other) = sorted(turns.items(), key=lambda each: each[1].misfit)
            closed = over(arc.replace(":", ".."))
            is_clear = best.misfit < _FAR_BETTER * other.misfit
            if closed.misfit_near(best) < 0.98 * best.misfit_near(best):
                arc, best = arc.replace(":", ".."), closed
            if (
                is_clear
                and _fits(best)
                and mirrors_itself(best.sample(best.best.reverse), best.refined.place)
            ):
                self.arc = arc
                self.notes.append(Note("angles", f"none stored; {arc} {_FOUND}", "angles"))
                return best
        if raw.has_default_angles:
            self.notes.append(Note("angles", "none stored, so the format's 0:180", "angles"))
        else:
            self._ask(
                "angles",
                f"{raw.files[0] if raw.files else 'the array'} does not give the angles of its "
                f"{views} views, and they clearly fit neither 180° nor 360°; use --angles with a "
                "file, or a range such as 0:180 (end left out) or 0..360 (end included)",
            )
        return first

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
        may_turn = raw.frames.shape[1] >= _LEAST_COLUMNS and not raw.distances
        if may_turn and math.prod(raw.frames.shape) <= _MOST_TURNED:
            with suppress(ScanError):
                turned = self._read(raw.transposed(), angles)
                axes = ",".join(filter(None, turned.raw.frames.axes))
                meaning = f"the rotation axis lies along the rows, as in {axes}"
                yield Rival(meaning, "axes", self.stated.axes, turned)
        if not has_angles or first.is_limited:
            return
        for factor, arc, name in ((2.0, np.pi, "a full turn"), (0.5, 2 * np.pi, "half a turn")):
            if abs(first.coverage / arc - 1) < 0.05:
                reading = replace(first, angles=factor * angles)
                yield Rival(f"the views cover {name}", "angles", True, reading)
        orders = {**raw.orders, "by rising angle": np.argsort(np.argsort(angles, kind="stable"))}
        for name, order in orders.items():
            if len(order) == len(angles) and np.ptp(np.sign(np.diff(order))):
                reading = self._read(replace(raw, frames=raw.frames.pick(order)), angles, values)
                yield Rival(
                    f"the views match the angles when taken {name}", "angles", False, reading
                )

    def _among_rivals(self, best: Reading, has_angles: bool) -> Reading:
        """Choose among the readings that the file leaves open. The first wins a tie."""
        first = best
        for meaning, raw in first.raw.rivals.items():
            other = self._read(raw, first.angles if raw.angles is None else np.deg2rad(raw.angles))
            if other.misfit < _BETTER * best.misfit:
                best, chosen = other, meaning
        if best is not first:
            self.notes.append(Note("layout", f"{chosen}, {_FOUND}"))
        if best.refined.unexplained <= EFFECT_FITS and not best.rows_wander:
            return best
        for rival in self._rivals(best, has_angles):
            # Turning moves no matter along the axis, which shows even where no axis fits.
            is_shown = rival.option == "axes" and lies_along_rows(best.survey)
            is_far_better = rival.reading.misfit < _FAR_BETTER**2 * best.misfit
            if not (is_shown or is_far_better and _fits(rival.reading)):
                continue
            if rival.is_ruled_out:
                self._warn(f"the data fit far better if {rival.meaning}", rival.option)
                continue
            self.notes.append(Note("layout", f"{rival.meaning}, {_FOUND}", rival.option))
            return rival.reading
        return best

    def _direction(self, reading: Reading) -> None:
        if not self.stated.source:
            return
        normal, backward = (reading.turning(way).misfit for way in (False, True))
        how = "as given"
        if self.stated.reverse is None:
            self.reverse, how = backward < _BETTER * normal, _FOUND
            if _BETTER <= backward / normal <= 1 / _BETTER:
                how = "assumed; the fit cannot tell"
                # The wrong way doubles every edge, which only a round object can bear.
                if not is_round(reading.survey.sample[:, reading.rows[0]]):
                    text = "neither direction of turning fits clearly better; give --direction"
                    self._ask("direction", f"{text} normal or reversed")
        elif (normal / backward if self.reverse else backward / normal) < _BETTER**4:
            self._warn("the data fit clearly better if the stage turns the other way", "direction")
        name = "reversed" if self.reverse else "normal"
        self.notes.append(Note("direction", f"{name}, {how}", "direction"))

    def _tilted(self, reading: Reading) -> Refined:
        """Return the axis at the central row, and set the tilt."""
        found, tilt = find_tilt(reading)
        if self.stated.tilt is None and tilt:
            self.tilt = tilt
            self.notes.append(Note("tilt", f"{tilt:g}° in the detector's plane, {_FOUND}", "tilt"))
        elif tilt and abs(math.radians(tilt - self.tilt)) * reading.raw.frames.shape[1] > 1:
            self._warn(f"the data fit better with the axis tilted by {tilt:g}°", "tilt")
        return found

    def _axis(self, reading: Reading, found: Refined | None) -> None:
        raw, given, columns = reading.raw, self.stated.center, reading.raw.frames.shape[2]
        if found and found.unexplained > ANSWER_FITS and given is None:
            # The scanner's own faults may be all that keeps the data from fitting.
            sample = reading.sample(reading.best.reverse)
            found = axis_beside_effects(sample, found.place, is_stretched(reading.survey))
        is_sure = found is not None and found.error < max(_SURE * columns, 0.3)
        answer = found if found and is_sure and found.unexplained <= ANSWER_FITS else None
        stated = next((e for e in (given, raw.center, raw.likely_center) if e is not None), None)
        is_wrong = bool(answer and stated is not None and _is_wrong(stated, answer, reading))
        if answer and is_wrong and given is not None:
            text = f"the data fit far better with the axis at {self._column(answer.place)}"
            self._warn(text, "center")
        if stated is not None and (given is not None or not is_wrong):
            self.center, how = stated, "as the file has it" if given is None else "as given"
        elif answer:
            middle = (raw.frames._whole[2] - 1) / 2 - raw.first_column
            is_middle = abs(answer.place - middle) < max(3 * answer.error, 0.03)
            self.center = middle if is_middle else round(min(max(answer.place, 0), columns - 1), 2)
            how, self.is_fitted = _FOUND, not reading.survey.is_interior
        else:
            self.center, how, self.is_fitted = (columns - 1) / 2, "not known", True
            self._ask("center", _about_the_axis(found if is_sure else None, columns))
        self.notes.append(Note("rotation axis", f"{self._column(self.center)}, {how}", "center"))

    def _column(self, place: float) -> str:
        return column_name(place, self.stated.first_column)


def _is_wrong(stated: float, found: Refined, reading: Reading) -> bool:
    if abs(found.place - stated) <= max(0.25, 5 * found.error):
        return False
    return reading.misfit_at(found.place) < _FAR_BETTER * reading.misfit_at(stated)


def _about_the_axis(best: Refined | None, columns: int) -> str:
    """Return the question about the axis, with the candidates about the best fit and the middle."""
    places, reach = [(columns - 1) / 2], max(_CANDIDATES, columns // 20)
    why = "these views cannot show the rotation axis"
    if best:
        places.append(best.place)
        why = (
            f"no rotation axis fits the data: the best, column {best.place:.1f}, leaves "
            f"{best.unexplained:.0%} of them unexplained, as would wrong --angles, "
            "--values or --axes"
        )
    first, last = max(round(min(places)) - reach, 0), min(round(max(places)) + reach, columns - 1)
    return (
        f"{why}; give it with --center (the middle is {places[0]:g}), or look for the sharpest "
        f"slice with: odl-nid preview SCAN --centers {first}:{last} -o centers.png"
    )
