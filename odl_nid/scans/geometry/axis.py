"""The rotation axis and the direction of turning, by the misfit of small reconstructions."""

from functools import cache
from typing import NamedTuple

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.scans.geometry.misfit import Bench, Guess
from odl_nid.scans.geometry.turns import coverage

_COARSE, _MIDDLE, _FINE = 16, 48, 128  # cells across the detector
_OFFSETS = (np.arange(8) - 3.5) / 4  # of a cell


class Fit(NamedTuple):
    misfit: float
    axis: float
    reverse: bool
    #: The distance from the axis at which the misfit has doubled.
    width: float
    #: Whether the axis was found otherwise, so that the misfit must not move it.
    is_final: bool = False


class Fitter:
    """Fits sinograms of ``columns`` columns. ``room`` is the grid's radius over the detector's."""

    def __init__(self, angles: Array, columns: int, source: float | None, room: float) -> None:
        self.angles, self.columns, self.source, self.room = angles, columns, source, room
        #: Less than half a turn can trade the axis for a shift of the object.
        self.is_limited = coverage(angles) < 0.9 * np.pi
        self._bench = cache(lambda pitch, reach: Bench(angles, source, pitch, reach))

    def pitch(self, cells: int) -> float:
        return max(self.columns / cells, 1.0)

    def bench(self, cells: int, axis: float) -> Bench:
        reach = 0.5 + np.ceil(abs(axis / (self.columns - 1) - 0.5) * 8 - 0.2) / 8
        return self._bench(self.pitch(cells), min(reach * self.room, max(reach, 1)) * self.columns)

    def refined(self, sinogram: Array, fit: Fit, cells: int = _FINE) -> Fit:
        """Walk downhill, and end at the lowest point of a parabola."""
        if fit.is_final:
            return fit
        axis, bench = fit.axis, self.bench(cells, fit.axis)
        for _ in range(4):
            axes = np.clip(axis + _OFFSETS * bench.pitch, -2, self.columns + 1)
            misfits = bench.misfits([Guess(sinogram, each, fit.reverse) for each in axes])
            axis = float(axes[best := int(np.argmin(misfits))])
            if 0 < best < len(axes) - 1:
                near = slice(max(best - 2, 0), best + 3)
                bend, slope, low = np.polyfit(axes[near] - axis, misfits[near], 2)
                if bend > 0:
                    shift = float(np.clip(-slope / (2 * bend), -bench.pitch / 4, bench.pitch / 4))
                    least = max(low + shift * (slope + shift * bend), misfits[best] / 4)
                    return Fit(least, axis + shift, fit.reverse, (least / bend) ** 0.5)
        return Fit(float(misfits[best]), axis, fit.reverse, np.inf)

    def at(self, sinogram: Array, axis: float, reverse: bool, like: float | None = None) -> Fit:
        """Return the fit of a given geometry, on the grid that suits the axis ``like``."""
        bench = self.bench(_FINE, axis if like is None else like)
        return Fit(float(bench.misfits([Guess(sinogram, axis, reverse)])[0]), axis, reverse, 0.0)

    def beyond_noise(self, sinogram: Array, fit: Fit) -> Fit:
        """Take off the part of the misfit that adding the noise once more would add.

        Geometries with little redundancy fit noise well, and must not win by that.
        """
        rough = np.nan_to_num(np.abs(np.diff(sinogram, 2, axis=1)))[:: len(sinogram) // 200 + 1]
        noise = np.pad(np.median(rough, axis=0), 1, "edge") / (0.6745 * 6**0.5)
        noisier = sinogram + noise * np.random.default_rng(0).standard_normal(sinogram.shape)
        guesses = [Guess(each, fit.axis, fit.reverse) for each in (sinogram, noisier)]
        once, twice = self.bench(_MIDDLE, fit.axis).misfits(guesses)
        # On the very edge no line is seen twice, so that a full turn always fits there.
        on_edge = min(fit.axis, self.columns - 1 - fit.axis) < max(0.02 * self.columns, 1)
        return fit._replace(misfit=max(2 * once - twice, 0.2 * once) * (8 if on_edge else 1))

    def rough(self, sinogram: Array, directions: tuple[bool, ...]) -> list[Fit]:
        """Search the whole detector. Return the promising minima, best first."""
        axes = np.linspace(0, self.columns - 1, 26)[1:-1]
        bench = self._bench(self.pitch(_COARSE), self.columns)
        guesses = [Guess(sinogram, axis, way) for way in directions for axis in axes]
        misfits = bench.misfits(guesses, 25).reshape(len(directions), -1)
        if coverage(self.angles) > 1.5 * np.pi:  # Only the lines that are seen twice can disagree.
            misfits *= self.columns / np.minimum(axes, self.columns - 1 - axes)
        before, after = (
            np.pad(misfits, ((0, 0), (1, 1)), "reflect")[:, k:][:, : len(axes)] for k in (0, 2)
        )
        lowest = misfits - (before - after) ** 2 / np.maximum(
            8 * (before + after - 2 * misfits), 1e-30
        )
        minima = np.flatnonzero((misfits <= before) & (misfits <= after))
        fits = sorted(
            Fit(max(lowest.flat[k], misfits.flat[k] / 5), *guesses[k][1:], np.inf) for k in minima
        )
        fits = [fit for fit in fits[: 2 * len(directions)] if fit.misfit <= 4 * fits[0].misfit]

        def scored(fit: Fit) -> Fit:
            return self.beyond_noise(sinogram, self.refined(sinogram, fit, _MIDDLE))

        fits = sorted(map(scored, fits))
        # A thin shell fits only very near its axis, which can lie between those that were tried.
        if (
            fits
            and not self.is_limited
            and abs((pivot := self._pivot(sinogram)) - fits[0].axis) > bench.pitch
        ):
            other = min(scored(Fit(np.inf, pivot, way, np.inf)) for way in directions)
            if other.misfit < fits[0].misfit:
                fits.insert(0, other)
        return fits

    def _pivot(self, sinogram: Array) -> float:
        """Return the column about which the centre of mass swings. It needs the whole object."""
        sinogram = np.nan_to_num(sinogram)
        masses = sinogram.sum(axis=1, dtype=float)
        moments = np.einsum("vc,c->v", sinogram, np.arange(self.columns, dtype=float))
        swing = np.c_[np.ones(len(masses)), np.cos(self.angles), np.sin(self.angles)]
        pivot = np.linalg.lstsq(masses[:, None] * swing, moments)[0][0]
        return float(np.clip(pivot, 0, self.columns - 1))

    def line(self, sample: Array, rows: Array, fit: Fit) -> tuple[float, float, float, float]:
        """Fit each row's axis.

        Return their line's column at row 0, slope, its error, and the misfit.
        """
        fits = [self.refined(sample[:, k], fit, 2 * _MIDDLE) for k in range(len(rows))]
        misfits, axes, _, widths, _ = np.array(fits).T
        if np.isfinite(widths).sum() < 2:
            return fit.axis, 0.0, np.inf, float(misfits.sum())
        errors = np.hypot(widths / 16, 0.015 * self.pitch(2 * _MIDDLE))
        line, covariance = np.polyfit(rows, axes, 1, w=1 / errors, cov="unscaled")
        scatter = np.sum(((np.polyval(line, rows) - axes) / errors) ** 2) / max(len(rows) - 2, 1)
        return line[1], line[0], (covariance[0, 0] * max(scatter, 1)) ** 0.5, float(misfits.sum())
