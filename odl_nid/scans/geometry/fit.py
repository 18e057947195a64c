"""Deciding a scan's geometry. What the user states wins, with a warning if the data disagree."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from odl_nid._base.notes import Note, warned
from odl_nid._base.validate import Array
from odl_nid.io.raw import Raw, ScanError
from odl_nid.model.effects.base import is_round
from odl_nid.scans.corrections.detector import filled
from odl_nid.scans.corrections.repairs import repair
from odl_nid.scans.corrections.survey import Survey
from odl_nid.scans.geometry.axis import Fit, Fitter
from odl_nid.scans.geometry.mirrors import half_turn_lag, lies_along_rows, round_axis, seam_axis
from odl_nid.scans.geometry.misfit import Guess
from odl_nid.scans.geometry.tilt import upright
from odl_nid.scans.geometry.turns import coverage

# Misfits are shares of the data's energy. These are from examples/benchmarks/faults.py.
_SUSPECT = 2.5e-3  # Above this, other layouts are tried.
_CLEARLY = 0.4  # of another misfit
_LEAST_VIEWS, _LEAST_COLUMNS = 5, 12
_ASSUMED = "assumed, since these views cannot show it"
_CLOSE = 0.8  # of another misfit
_TIE, _RIVAL_CELLS = 0.9, 96
_LOWER_ARCS = (90.0, 120.0, 150.0)  # degrees
_SMOOTH, _VIEWS_FOR_SMOOTH = 0.2, 24  # the correlation of neighbouring views
_ROUND_GAP = 1.0  # columns. A nearly centred object mirrors itself that far from the axis.
_TILT_VIEWS = 240
_MOST_TURNED = 1 << 30  # samples. Reading a few columns takes a pass over them all.
ARCS = {
    "0:180": (np.pi, False),
    "0:360": (2 * np.pi, False),
    "0..180": (np.pi, True),
    "0..360": (2 * np.pi, True),
}


@dataclass(frozen=True)
class Stated:
    """What the user said. None, or False, leaves it to the fit."""

    center: float | None
    reverse: bool | None
    tilt: float | None
    axes: bool
    #: From the source to the detector, in columns.
    source: float | None
    center_row: float | None
    repair: bool


class Reading(NamedTuple):
    """One way to read a file, and the minima of its misfit."""

    raw: Raw
    angles: Array
    survey: Survey
    fitter: Fitter
    sinogram: Array
    fits: list[Fit]


def even_angles(name: str, views: int) -> Array:
    return np.linspace(0, ARCS[name][0], views, endpoint=ARCS[name][1])


class Geometry:
    """``look`` surveys a reading of the file. The results are the attributes that `fit` sets."""

    def __init__(self, look: Callable[[Raw, Array], Survey], stated: Stated) -> None:
        self.look, self.stated, self.notes = look, stated, list[Note]()
        self.tilt, self.reverse = stated.tilt or 0.0, bool(stated.reverse)

    def _warn(self, message: str, option: str) -> None:
        self.notes.append(warned("geometry", message, option))

    def _layout(self, raw: Raw, angles: Array, survey: Survey | None = None) -> Reading:
        survey, (views, rows, columns) = survey or self.look(raw, angles), raw.frames.shape
        busy, source = survey.busy_rows(), self.stated.source
        if source:  # Only near its central row is a cone like a fan.
            busy = busy[
                np.argsort(np.abs(survey.rows[busy] - self._pivot_row(rows)), kind="stable")
            ]
        fitter = Fitter(angles, columns, source, 1 + 2 * survey.room)
        sinogram = survey.gapped(busy[0])
        able = views >= _LEAST_VIEWS and columns >= _LEAST_COLUMNS and raw.center is None
        fits = fitter.rough(sinogram, (False, True) if source else (False,)) if able else []
        if fits and survey.is_interior and not source and (seam := seam_axis(sinogram, angles)):
            # An interior fits about any axis, but its first view still mirrors its last.
            fits = [fitter.at(sinogram, seam, False)._replace(is_final=True)]
        return Reading(raw, angles, survey, fitter, sinogram, fits)

    def _pivot_row(self, rows: int) -> float:
        return (rows - 1) / 2 if self.stated.center_row is None else self.stated.center_row

    def _others(self, first: Reading) -> Iterator[tuple[str, bool, Reading]]:
        """Yield other layouts: what each means, and whether the user ruled it out."""
        raw, angles, views = first.raw, first.angles, len(first.angles)
        steps, arc = np.diff(angles), coverage(angles)
        for factor, name in ((2.0, "a full turn"), (0.5, "half a turn")):
            if abs(arc * factor / (np.pi * (1 + (factor > 1))) - 1) < 0.05:
                other = self._layout(raw, factor * angles, first.survey)
                yield f"the views cover {name}", True, other
        orders = dict(raw.orders)
        if (steps > 0).any() and (steps < 0).any():
            orders["by rising angle"] = np.argsort(np.argsort(angles, kind="stable"))
        for name, order in orders.items():
            if len(order) == views and np.any(np.diff(order) < 0):
                other = self._layout(replace(raw, frames=raw.frames.pick(order)), angles)
                yield f"the views match the angles when taken {name}", False, other

    def _upright(self, first: Reading) -> Reading:
        """Turn a scan whose axis lies along the rows. Matter then wanders from row to row."""

        def worst(layout: Reading) -> float:
            sample = layout.survey.sample
            row = np.ascontiguousarray(sample[:, np.argmax(sample.sum(axis=2).std(axis=0))])
            return layout.fitter.rough(row, (False, True) if self.stated.source else (False,))[
                0
            ].misfit

        raw, masses = first.raw, first.survey.sample.sum(axis=2)
        if (
            raw.frames.shape[1] < _LEAST_COLUMNS
            or not first.fits
            or raw.distances
            or math.prod(raw.frames.shape) > _MOST_TURNED
        ):
            return first
        if masses.std(axis=0).max() < 0.01 * np.abs(masses).max():
            return first
        # Matter moves smoothly with the angle. What jumps from view to view is only noise.
        swings = masses[np.argsort(first.angles)] - masses.mean(axis=0)
        is_noise = np.mean(swings[1:] * swings[:-1]) < _SMOOTH * np.mean(swings**2)
        if is_noise and len(masses) >= _VIEWS_FOR_SMOOTH:
            return first
        if self.stated.source and first.fits[0].misfit < _SUSPECT:  # A cone's rows always vary.
            return first
        is_clear = not self.stated.source and lies_along_rows(first.survey)
        if not is_clear and (first.fitter.is_limited or (misfit := worst(first)) < _SUSPECT / 5):
            return first
        try:
            turned = self._layout(raw.transposed(), first.angles)
        except ScanError:
            return first
        if not is_clear and not worst(turned) < _CLEARLY**2 * misfit:
            return first
        order = ",".join(filter(None, turned.raw.frames.axes))
        if self.stated.axes:
            self._warn(
                f"the data fit far better if the rotation axis lies along the rows, as in {order}",
                "axes",
            )
            return first
        self.notes.append(
            Note(
                "layout",
                f"the rotation axis lies along the rows, as in {order}, found by the fit",
                "axes",
            )
        )
        return turned

    def _arc(self, raw: Raw) -> Reading:
        """Choose between half a turn and a whole one, where nothing says which."""
        views = raw.taken or raw.frames.shape[0]
        first = self._layout(raw, even_angles("0:180", views)[raw.places])
        full = self._layout(raw, even_angles("0:360", views)[raw.places], first.survey)
        misfits = [each.fits[0].misfit if each.fits else math.inf for each in (first, full)]
        if min(misfits) > _SUSPECT / 2 and (other := self._any_arc(first, views, min(misfits))):
            return other
        if not min(misfits) < _CLEARLY * max(misfits):
            if not raw.has_default_angles:
                raise ScanError(
                    f"{raw.files[0] if raw.files else 'the array'} does not give the "
                    f"angles of its {views} views, and they fit "
                    "neither 180° nor 360° clearly better; use --angles with a file, or a range "
                    "such as 0:180 (end left out) or 0..360 (end included)"
                )
            self.notes.append(
                Note("angles", "none stored, so assumed as 0:180; the fit cannot tell", "angles")
            )
            return first
        best, name = (first, "0:180") if misfits[0] < misfits[1] else (full, "0:360")
        closed = self._layout(
            raw, even_angles(name.replace(":", ".."), views)[raw.places], first.survey
        )
        open_, shut = (each.fitter.refined(each.sinogram, each.fits[0]) for each in (best, closed))
        if shut.misfit < 0.9 * open_.misfit:
            best, name = closed, name.replace(":", "..")
        self.notes.append(Note("angles", f"none stored; {name} found by the fit", "angles"))
        return best

    def _any_arc(self, first: Reading, views: int, to_beat: float) -> Reading | None:
        """Return the reading with an arc that is no half or whole turn, if that fits better."""
        if not first.fits:
            return None

        @cache
        def reading(degrees: float) -> Reading:
            angles = np.deg2rad(degrees) * first.raw.places / views
            return self._layout(first.raw, angles, first.survey)

        def misfit(degrees: float) -> float:
            # Fewer lines are seen twice in a shorter arc, which fits better for that alone.
            lack = max(180 / degrees, 1)
            return min((fit.misfit for fit in reading(degrees).fits), default=math.inf) * lack**3

        lag = half_turn_lag(first.sinogram)
        degrees = min([*_LOWER_ARCS, *([180 * views / lag] if lag else [])], key=misfit)
        if not misfit(degrees) < 1.5 * to_beat:
            return None
        reach = 0.04 if degrees > 180 else 0.15
        ends = degrees * (1 - reach), degrees * (1 + reach)
        degrees = round(minimize_scalar(misfit, bounds=ends, options={"xatol": 0.4}).x, 1)
        is_usual = min(abs(degrees / usual - 1) for usual in (180, 360)) < 0.02
        if is_usual or not misfit(degrees) < (0.7 if degrees > 180 else _CLEARLY) * to_beat:
            return None
        self.notes.append(Note("angles", f"none stored; 0:{degrees:g} found by the fit", "angles"))
        return reading(degrees)

    def _best_reading(self, raw: Raw, angles: Array) -> Reading:
        """Choose among the readings that a file leaves open. The first wins a tie."""
        first = self._layout(raw, angles)
        if not raw.rivals or not first.fits:
            return first

        def misfit(reading: Reading) -> float:
            fit, sample = reading.fits[0], reading.survey.sample
            guesses = [
                Guess(sample[:, k], fit.axis, fit.reverse) for k in reading.survey.busy_rows()
            ]
            return float(reading.fitter.bench(_RIVAL_CELLS, fit.axis).misfits(guesses).mean())

        best, least = first, _TIE * misfit(first)
        for meaning, rival in raw.rivals.items():
            own = angles if rival.angles is None else np.deg2rad(rival.angles)
            if (other := self._layout(rival, own)).fits and (value := misfit(other)) < least:
                best, least, how = other, value, meaning
        if best is not first:
            self.notes.append(Note("layout", f"{how}, found by the fit"))
        return best

    def _best_order(self, first: Reading, has_angles: bool) -> Reading:
        if (
            has_angles
            and first.fits
            and first.fits[0].misfit > _SUSPECT
            and (tried := list(self._others(first)))
        ):
            meaning, ruled_out, other = min(tried, key=lambda each: each[2].fits[0].misfit)
            if other.fits[0].misfit < _CLEARLY**2 * first.fits[0].misfit:
                if not ruled_out:
                    self.notes.append(Note("layout", f"{meaning}, found by the fit", "angles"))
                    return other
                if first.fits[0].misfit > 4 * _SUSPECT:
                    self._warn(f"the data fit far better if {meaning}", "angles")
        return first

    def fit(self, raw: Raw, angles: Array | None) -> None:
        best = self._arc(raw) if angles is None else self._best_reading(raw, angles)
        best = self._upright(best)
        if not best.fitter.is_limited:
            best = self._best_order(best, angles is not None)
        self.raw, self.angles, self.survey = best.raw, best.angles, best.survey
        fit = self._direction(best) if best.fits else None
        if fit and not best.fitter.is_limited:
            may_tilt = not fit.is_final
            if (axis := round_axis(best.sinogram)) and abs(axis - fit.axis) > _ROUND_GAP:
                # Other layers would explain a round object's shadow about any axis near the edge.
                fit = fit._replace(axis=axis, is_final=True)
            if may_tilt:
                fit = self._tilted(best, fit)
        self._axis(best, fit)

    def _direction(self, layout: Reading) -> Fit:
        fitter, sinogram, fits = layout[3:]
        close = [fit for fit in fits if fit.misfit < 4 * fits[0].misfit]
        each = {fit.reverse: fit for fit in close[::-1]}
        each = {way: fitter.refined(sinogram, fit) for way, fit in each.items()}
        if not fitter.source:
            return each[False]
        for way in {False, True} - set(each):
            each[way] = fitter.at(sinogram, each[not way].axis, way)
        ratio = each[True].misfit / each[False].misfit
        enough, stated = _CLEARLY if fitter.is_limited else 0.95, self.stated.reverse
        if stated is None:
            self.reverse = bool(ratio < enough)
            is_open = enough <= ratio <= 1 / enough
            how = "assumed; the fit cannot tell" if is_open else "found by the fit"
            is_poor = _CLOSE < ratio < 1 / _CLOSE and fits[0].misfit > _SUSPECT
            # The wrong way gives a mirror image, which only a round object can bear.
            if is_poor or is_open and not is_round(np.nan_to_num(sinogram)[..., None]):
                self._warn("neither direction of turning fits clearly better", "direction")
        else:
            how = "as given"
            if ratio ** (-1 if stated else 1) < 0.7 * enough:
                self._warn(
                    "the data fit clearly better if the stage turns the other way", "direction"
                )
        self.notes.append(
            Note("direction", f"{'reversed' if self.reverse else 'normal'}, {how}", "direction")
        )
        return each[self.reverse]

    def _tilted(self, layout: Reading, fit: Fit) -> Fit:
        """Fit the axis in several rows, turn the detector upright by their line, and repeat."""
        survey, (views, rows, columns) = layout.survey, layout.raw.frames.shape
        busy, pivot = np.sort(survey.busy_rows()), self._pivot_row(rows)
        if len(busy) < 2 or np.ptp(survey.rows[busy]) < 5:
            return fit
        busy = busy[
            np.unique(np.linspace(0, len(busy) - 1, 5 if columns < 64 else 3).round().astype(int))
        ]
        heights, fitter = survey.rows[busy] - pivot, layout.fitter
        axis, slope, error, misfit = fitter.line(survey.sample[:, busy], heights, fit)
        if abs(slope) < 2.5 * error or abs(slope) * rows < 0.2:
            pooled = np.isfinite(error) and columns < 200 and not fitter.source
            return fit._replace(axis=axis + slope * heights.mean()) if pooled else fit
        picks = np.arange(0, views, -(-views // _TILT_VIEWS))
        detector = survey.detector.pick(picks)
        fitter = Fitter(layout.angles[picks], columns, fitter.source, fitter.room)

        def read(part: range) -> tuple[Array, Array]:
            data, weights = detector.read(part)
            if self.stated.repair:
                repair(data, weights, fitter.angles)
            return data, weights

        def turned(axis: float, tilt: float) -> Array:
            lines = (range(row, row + 1) for row in survey.rows[busy])
            parts = (upright(read, line, (rows, columns), (pivot, axis), tilt) for line in lines)
            data, weights = (np.concatenate(each, axis=1) for each in zip(*parts))
            return filled(data, weights > 0) - survey.air[picks, None, None].astype(np.float32)

        tilt = 0.0
        for _ in range(3):
            tilt += math.degrees(math.atan(slope))
            sample = turned(axis, tilt)
            axis, slope, error, misfit_now = fitter.line(sample, heights, fit._replace(axis=axis))
            if abs(slope) < error:
                break
        tilt = round(tilt + math.degrees(math.atan(slope)), 3)
        # The rows of a cone are not quite fans, which can look like a tilt.
        if misfit_now > (0.95 if fitter.source else 1.1) * misfit or abs(tilt) > 20:
            return fit
        if self.stated.tilt is None:
            self.tilt = tilt
            self.notes.append(
                Note("tilt", f"{tilt:g}° in the detector's plane, found by the fit", "tilt")
            )
        elif abs(math.radians(tilt - self.stated.tilt)) * rows > 1:
            self._warn(f"the data fit better with the axis tilted by {tilt:g}°", "tilt")
        if columns > 200:
            axis = fitter.refined(sample[:, len(busy) // 2], fit._replace(axis=axis)).axis
        return fit._replace(axis=axis)

    def _axis(self, layout: Reading, fit: Fit | None) -> None:
        fitter, raw, given = layout.fitter, layout.raw, self.stated.center
        usual = (fitter.columns - 1) / 2 if raw.likely_center is None else raw.likely_center
        self.center, how = usual, _ASSUMED
        if given is not None:
            self.center, how = given, "as given"
        elif raw.center is not None:
            self.center, how = raw.center, "by the format's convention"
        if fit and 0 <= self.center <= fitter.columns - 1:
            gap = abs(fit.axis - self.center)

            def far_better() -> bool:
                found, other = (
                    fitter.at(layout.sinogram, a, fit.reverse, fit.axis).misfit
                    for a in (fit.axis, self.center)
                )
                return found < _CLEARLY * other or bool(self.tilt and gap > 0.5)

            rivals = [f for f in layout.fits if abs(f.axis - fit.axis) > 0.1 * fitter.columns]
            unique = all(layout.fits[0].misfit < 0.7 * each.misfit for each in rivals)
            sharp = unique and fit.width < 0.08 * fitter.columns and not fitter.is_limited
            sharp = sharp or fit.is_final
            if given is not None:
                if gap > 0.5 and far_better():
                    self._warn(
                        f"the data fit far better with the axis at column {fit.axis:.2f}", "center"
                    )
            elif sharp or far_better():
                near = gap < max(fit.width / 12, 0.03)
                self.center = (
                    usual if near else round(float(np.clip(fit.axis, 0, fitter.columns - 1)), 2)
                )
                how = "found by the fit"
                if not sharp:
                    how = "the best of several that fit"
                    self._warn(
                        "the fit cannot decide the rotation axis, and takes column "
                        f"{self.center:g}",
                        "center",
                    )
        self.notes.append(Note("rotation axis", f"column {self.center:g}, {how}", "center"))
        if how == _ASSUMED and raw.likely_center is None:
            self._warn(
                f"the views cannot show the rotation axis, so column {usual:g} is taken", "center"
            )
