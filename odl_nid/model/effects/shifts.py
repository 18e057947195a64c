"""A stage or a sample that shakes or drifts."""

from typing import Self

import numpy as np
from scipy import ndimage

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, Frame, fitted
from odl_nid.model.effects.frame import read_beside, rows_for_reading, slope, slope_across
from odl_nid.operators.fbp import fill_gaps

_LEAST_ROWS, _ROWS_FOR_GUESS = 4, 24
_STEADY = 0.1  # The scatter of the views' masses, if the whole object is in view.
_FAR = 1.5  # samples. Beyond this, a fit that follows slopes needs a guess.


def steady_and_rest(shifts: Array, frame: Frame) -> tuple[float, Array]:
    """Return what moves the axis, and what is left without that and a move of the object."""
    angles = frame.angles.ravel()
    waves = np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)]
    amounts = np.linalg.lstsq(waves, shifts)[0]
    return float(amounts[0]), shifts - waves @ amounts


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

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return the projections' slopes along the columns and the rows."""
        across = -slope_across(projections, frame)
        if projections.shape[2] < _LEAST_ROWS:
            return [across, np.zeros((1, 1, 1))]
        return [across, -slope(projections, 2) / frame.spans[1]]

    def describe(self) -> str:
        """Return the shifts' root mean square."""
        across, along = np.std(fitted(self), axis=(1, 2, 3))
        text = f"views shift by {across:.2g} pixels"
        return text + (f" across the axis and {along:.2g} along it" if along else "")

    def from_amounts(self, amounts: Array, data: Array, frame: Frame) -> Self:
        """Leave out what would only move the object. In a fan, a sway does more than that."""
        across, along = amounts
        if frame.is_parallel:
            across = steady_and_rest(across.ravel(), frame)[1].reshape(across.shape)
        return self.with_parameters(np.array([across, along - along.mean()]))

    def undo(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array]:
        """Shift each view back. What lay beyond the detector gets no weight."""
        data, weights, _ = self.correct(data, weights, frame)
        return read_beside(data, weights, fitted(self)[0] / frame.spans[0])

    def correct(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array, Frame]:
        """Move the rays across the axis. Sharp edges alias, so interpolating them would blur."""
        across, along = fitted(self)
        if along.any() and data.shape[2] > 1:
            turned = data.swapaxes(1, 2), weights.swapaxes(1, 2)
            shifted = read_beside(*turned, along / frame.spans[1])
            data, weights = (each.swapaxes(1, 2) for each in shifted)
        return data, weights, frame._replace(columns=frame.columns - across)

    def guess(self, data: Array, weights: Array, frame: Frame) -> Self | None:
        """In a parallel beam each row keeps its mass, whose centre swings like a point."""
        if not (frame.has_air and frame.is_parallel):
            return None
        data, shifts = fill_gaps(data, weights > 0), np.zeros((2, len(data), 1, 1))
        if data.shape[2] >= _ROWS_FOR_GUESS and _is_rough(
            lags := _lags(data.sum(axis=1, dtype=float))
        ):
            shifts[1, :, 0, 0] = lags * frame.spans[1]
            data, weights = self.with_parameters(shifts).undo(data, weights, frame)
        always = (weights > 0).any(axis=1).all(axis=0)
        profiles = data[..., always].sum(axis=2, dtype=float)
        profiles = np.maximum(profiles - 0.05 * profiles.max(initial=0), 0)
        masses = profiles.sum(axis=1)
        if masses.all() and masses.std() < _STEADY * masses.mean():
            centres = profiles @ frame.columns.ravel() / masses
            wobble = centres - ndimage.uniform_filter1d(centres, 3, mode="nearest")
            if _is_rough(wobble / frame.spans[0]):
                shifts[0, :, 0, 0] = steady_and_rest(centres, frame)[1]
        return self.with_parameters(shifts) if shifts.any() else None

    def rows_reached(self) -> int:
        """Return the largest shift along the axis, with room to interpolate."""
        reach = float(np.abs(fitted(self)[1]).max())
        return rows_for_reading(reach) if reach else 0


class InterpolatedShifts(Shifts):
    """Shifts as in an unfinished run of version 3, whose remaining slabs must match the others."""

    @property
    def name(self) -> str:
        return "interpolated shifts"

    def correct(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array, Frame]:
        return *Shifts().with_parameters(self.parameters).undo(data, weights, frame), frame
