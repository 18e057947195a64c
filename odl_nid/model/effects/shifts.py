"""A stage or a sample that shakes or drifts."""

import math
from typing import Any, Self

import numpy as np
from scipy import ndimage, sparse

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame, power_of
from odl_nid.operators.fbp import fill_gaps

_LOBES = 3
# Square cells move a view's edges by up to these shares of a pixel and of a binned one.
_LEAST_PIXELS, _LEAST_SAMPLES = 0.14, 0.03
_BEYOND_CHANCE = 4.5  # times the noise's variance
_LEAST_AXIS = 0.04  # pixels
_LEAST_ROWS = 6
_HALF_TURN = 0.9 * np.pi
_STEADY = 0.1  # The scatter of the views' masses, if the whole object is in view.
_FAR = 1.5  # samples. Beyond this, a fit that follows slopes needs a guess.


def _slope(values: Array, axis: int) -> Array:
    """Return the derivative, to fourth order."""
    return ndimage.correlate1d(values, np.array([1, -8, 0, 8, -1]) / 12, axis, mode="nearest")


def _read_at(data: Array, weights: Array, shifts: Array, axis: int) -> tuple[Array, Array]:
    """Read each view ``shifts`` samples further along an axis, with Lanczos's kernel."""
    out, trust, count = np.zeros_like(data), np.empty_like(weights), data.shape[axis]
    places, taps = np.arange(count), np.arange(1 - _LOBES, _LOBES + 1)
    for view, shift in enumerate(shifts.ravel().tolist()):
        whole = math.floor(shift)
        shares = np.sinc(taps - (shift - whole)) * np.sinc((taps - (shift - whole)) / _LOBES)
        for tap, share in zip(taps, (shares / shares.sum()).tolist()):
            out[view] += share * data[view].take(places + whole + tap, axis - 1, mode="clip")
        nearest = places + round(shift)
        on_detector = ((nearest >= 0) & (nearest < count)).reshape(-1, *[1] * (2 - axis))
        trust[view] = on_detector * weights[view].take(nearest, axis - 1, mode="clip")
    return out, trust


def _without_sway(shifts: Array, frame: Frame) -> Array:
    """Take out what only moves the object, and in a short arc also what moves the axis."""
    angles = frame.angles.ravel()
    waves = np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)]
    amounts = np.linalg.lstsq(waves, shifts.ravel())[0]
    if np.ptp(angles) > _HALF_TURN:
        amounts[0] = 0
    return shifts - (waves @ amounts).reshape(shifts.shape)


def _lags(profiles: Array) -> Array:
    """Return how far each of some like profiles is shifted against their mean."""
    slopes = ndimage.gaussian_filter1d(profiles, 1.0, axis=1, order=1, mode="nearest")
    count, lags = slopes.shape[1], np.zeros(len(slopes))
    spectra, waves = np.fft.rfft(slopes, 2 * count), np.fft.rfftfreq(2 * count)
    usual = spectra[len(spectra) // 2]
    for _ in range(3):
        matches = np.fft.irfft(spectra * usual.conj(), 16 * count)
        lags = (np.argmax(matches, axis=1) / 8 + count) % (2 * count) - count
        usual = np.mean(spectra * np.exp(2j * np.pi * waves * lags[:, None]), axis=0)
    aligned = np.fft.irfft(spectra * np.exp(2j * np.pi * waves * lags[:, None]))[:, :count]
    helps = aligned.var(axis=0).sum() < 0.5 * slopes.var(axis=0).sum()
    return (lags - np.median(lags)) * helps


def aligned_scatter(profiles: Array) -> float:
    """Return by what share of their size some profiles differ, once their shifts are taken out."""
    places = np.arange(profiles.shape[1])
    aligned = [
        np.interp(places + lag, places, each) for lag, each in zip(_lags(profiles), profiles)
    ]
    return float(
        np.sqrt(np.var(aligned, axis=0).sum() / (np.sum(profiles**2) / len(profiles) or 1))
    )


def _is_rough(shifts: Array) -> bool:
    return bool(np.std(np.diff(shifts)) > _FAR)


class Shifts(Effect):
    """Each view is shifted across the rotation axis and along it, at random or by a slow drift.

    The parameters are in pixels. What would only move the whole object is left out.
    """

    per = "view"
    _comes_along = True

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return the projections' slopes along the columns and the rows."""
        across = -_slope(projections, 1) / frame.spans[0]
        if projections.shape[2] < _LEAST_ROWS:
            return [across, np.zeros((1, 1, 1))]
        return [across, -_slope(projections, 2) / frame.spans[1]]

    def describe(self) -> str:
        """Return the shifts' root mean square."""
        across, along = np.std(self._fitted, axis=(1, 2, 3))
        mean = float(self._fitted[0].mean())
        if not np.ptp(self._fitted, axis=1).any():
            return f"the axis lies {mean:+.2f} pixels further, once the other effects are taken out"
        text = f"views shift by {across:.2g} pixels"
        text += f" across the axis and {along:.2g} along it" if along else ""
        return text + (f", and the axis lies {mean:+.2f} further" if abs(mean) > 0.1 else "")

    def undo(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array]:
        """Shift each view back. What lay beyond the detector gets no weight."""
        data = fill_gaps(data, weights > 0)
        for axis, (shifts, span) in enumerate(zip(self._fitted, frame.spans), 1):
            if shifts.any() and data.shape[axis] > 1:
                data, weights = _read_at(data, weights, shifts / span, axis)
        return data, weights

    def _split(self) -> tuple[Self, Array]:
        """Return the effect with whole pixels across the axis, and each view's rest of a pixel."""
        across, along = self._fitted
        return self._with(np.array([np.round(across), along])), (across - np.round(across)).ravel()

    def _carrier(self, columns: int, frame: Frame) -> Any:
        """Return the matrix by which `undo` moves flat (views, columns) across the axis."""
        shifts = self._fitted[0] / frame.spans[0]
        taps = np.floor(shifts) + np.arange(1 - _LOBES, _LOBES + 1)
        shares = np.sinc(taps - shifts) * np.sinc((taps - shifts) / _LOBES)
        shares = (shares / shares.sum(axis=2, keepdims=True)).repeat(columns, axis=1)
        places = np.clip(np.arange(columns)[:, None] + taps, 0, columns - 1).astype(int)
        places += columns * np.arange(len(shifts))[:, None, None]
        starts, size = np.arange(0, places.size + 1, 2 * _LOBES), len(shifts) * columns
        return sparse.csr_array((shares.astype("f").ravel(), places.ravel(), starts), (size, size))

    def _guessed(self, data: Array, weights: Array, frame: Frame) -> Self | None:
        """In a parallel beam each row keeps its mass, whose centre swings like a point."""
        if not (frame.has_air and frame.is_parallel):
            return None
        data, shifts = fill_gaps(data, weights > 0), np.zeros((2, len(data), 1, 1))
        if data.shape[2] >= 4 * _LEAST_ROWS and _is_rough(
            lags := _lags(data.sum(axis=1, dtype=float))
        ):
            shifts[1, :, 0, 0] = lags * frame.spans[1]
            data, weights = self._with(shifts).undo(data, weights, frame)
        always = (weights > 0).any(axis=1).all(axis=0)
        profiles = data[..., always].sum(axis=2, dtype=float)
        profiles = np.maximum(profiles - 0.05 * profiles.max(initial=0), 0)
        masses = profiles.sum(axis=1)
        if masses.all() and masses.std() < _STEADY * masses.mean():
            centres = profiles @ frame.columns.ravel() / masses
            if _is_rough(
                centres / frame.spans[0]
                - ndimage.uniform_filter1d(centres / frame.spans[0], 3, mode="nearest")
            ):
                # A short arc cannot show the axis, but an object that is put on it fits any axis.
                is_short = np.ptp(frame.angles) <= _HALF_TURN
                shifts[0, :, 0, 0] = centres if is_short else _without_sway(centres, frame)
        return self._with(shifts) if shifts.any() else None

    def _shows(self, scores: Array, frame: Frame) -> bool:
        return bool(np.var(scores) > _BEYOND_CHANCE)

    def _matters(self, projections: Array, weights: Array, frame: Frame) -> bool:
        least = np.maximum(_LEAST_PIXELS, _LEAST_SAMPLES * np.array(frame.spans))
        return bool(np.any(np.std(self._fitted, axis=(1, 2, 3)) > least))

    def _power(self, rough: Array, axis: int, frame: Frame) -> Array:
        """The mean is the error of the axis, which has another cause than the jitter."""
        power = power_of(rough - rough.mean(), axis)
        power[0] += len(rough) * frame.spans[0] ** 2
        return power

    def _remnant(self, frame: Frame) -> Self | None:
        steady = np.zeros_like(self._fitted)
        steady[0] = mean = self._fitted[0].mean()
        # Binned data tell the axis less well than the geometry's own fit did.
        return self._with(steady) if abs(mean) > _LEAST_AXIS and frame.spans[0] == 1 else None

    def _moved(self, change: Array, projections: Array, frame: Frame) -> Self:
        change = np.array([_without_sway(change[0], frame), change[1] - change[1].mean()])
        return super()._moved(change, projections, frame)

    def _rows_reached(self) -> int:
        reach = float(np.abs(self._fitted[1]).max())
        return math.ceil(reach) + _LOBES if reach else 0
