"""Refining a trajectory, and finding how far the object reaches, on ever finer copies of a scan.

A change of the geometry is judged by the part of its effect on the data that no image can mimic.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from odl_nid._base.validate import Array
from odl_nid.estimate.coarse import ITERATIONS, Coarse, Extent, Fit, spans_for
from odl_nid.estimate.sample import spread_over
from odl_nid.operators.ray.vectors import LEANING, Orbit
from odl_nid.scans.geometry.setup import MOST_ROOM
from odl_nid.scans.scan import Scan
from odl_nid.scans.trajectories.box import crossed_by, is_upright, seen_by
from odl_nid.scans.trajectories.poses import Motion, poses_of

_COLUMNS = 24, 48, 96, 192
_VIEWS_PER_COLUMN, _MOST_TURNS = 1.5, 3  # The former is for each turn.
_GOOD_ENOUGH = 0.15  # pixels
_STEPS, _SETTLED = 6, 0.01  # The latter is in coarse samples, as are the next two.
_PROBE, _FURTHEST = 0.25, 1.0
_SMOOTHING = 2.0  # cells
_GROUPS = 12  # of views, whose disagreement gives the error bars
_AS_GOOD = 1.05  # times the least held-out error
_WIDEST = 4.0  # times the field of view


class Guess(NamedTuple):
    """``way`` is −1 if the stage turns against its angles. Given poses need no ``motion``."""

    motion: Motion | None
    way: int = 1


class Level:
    """A scan's middle turns, on about so many columns."""

    def __init__(self, scan: Scan, poses: Array | None, columns: int) -> None:
        self.scan, self.given, setup = scan, poses, scan._sizes
        turns = (scan.angles - np.median(scan.angles)) / (2 * np.pi)
        middle = np.flatnonzero(np.abs(turns) <= _MOST_TURNS / 2)
        count = round(_VIEWS_PER_COLUMN * columns * max(np.ptp(turns[middle]), 1.3))
        self.views = middle[spread_over(len(middle), count)]
        (across, along), spans = spans_for(setup.columns, setup.all_rows, columns)
        rows = range(setup.all_rows // along * along)
        binned = replace(setup, bin=across, row_bin=along, rows=rows, tilt=0.0)
        small = replace(
            scan,
            angles=scan.angles[self.views],
            _setup=binned,
            _repair=False,
            _detector=scan._detector.pick(self.views),
            _air=scan._air[self.views],
        )
        data, weights = (np.ascontiguousarray(each.swapaxes(1, 2)) for each in small.samples)
        places = [a + (np.arange(n) + 0.5) * (b - a) / n for a, b, n in zip(*binned.detector())]
        self.coarse = Coarse(data, weights, places, spans, setup.zoom)
        #: The pixels in one coarse sample.
        self.span = across * spans[0]
        self._sizes = replace(setup, rows=range(setup.all_rows), row_bin=1)

    def orbit(self, guess: Guess) -> Orbit:
        poses = (
            self.given
            if guess.motion is None
            else poses_of(guess.motion, guess.way * self.scan.angles, self._sizes)
        )
        assert poses is not None
        return Orbit(poses[self.views], bool(self._sizes.distances))

    def fit(self, guess: Guess, extent: Extent) -> Fit:
        """The grid leaves out what these views cannot reach."""
        orbit = self.orbit(guess)
        low, high, _ = crossed_by(orbit, self._sizes, extent.radius)
        extent = extent._replace(low=max(extent.low, low), high=min(extent.high, high))
        return Fit(self.coarse, orbit.frames(), extent)

    def units(self) -> Array:
        """Return for each number of a motion the change that moves the data by one sample."""
        turn = math.degrees(2 * self.span / self._sizes.columns)
        return np.array([turn, self.coarse.sides[2], self.span, turn])

    def refined(
        self, guess: Guess, extent: Extent, free: Array, iterations: int
    ) -> tuple[Guess, Array, float]:
        """Return the guess after Gauss-Newton steps, its standard errors, and what is left."""
        data, errors = self.coarse.data, np.zeros(len(Motion._fields))
        fit = self.fit(guess, extent)
        x, residual = fit.solve(data, None, iterations)
        if guess.motion is None or not free.any():
            return guess, errors, self.coarse.unexplained(residual)
        numbers, moves = np.array(guess.motion), np.diag(self.units())[free]

        pitch = guess.motion.pitch

        def frames(numbers: Array) -> Array:
            """A longer pitch mostly stretches the image, so the grid is stretched with it."""
            motion = Motion(*numbers)
            stretch = motion.pitch / pitch if abs(pitch) > 2 * self.coarse.sides[2] else 1
            return self.orbit(guess._replace(motion=motion)).frames() / [1, 1, stretch]

        def slope(move: Array, x: Array) -> Array:
            ahead, behind = (
                fit.along(frames(numbers + e * _PROBE * move)).forward(x) for e in (1, -1)
            )
            return (ahead - behind) / (2 * _PROBE)

        step = np.full(len(moves), np.inf)
        for _ in range(_STEPS):
            if np.abs(step).max() > 30 * _SETTLED:  # Patterns hardly change over a short step.
                # With the image's noise in them, they would favour a geometry that fits noise.
                smooth = ndimage.gaussian_filter(x, _SMOOTHING)
                outside = [fit.solve(slope(e, smooth), None, iterations)[1] for e in moves]
                weighed = self.coarse.weighed(np.array(outside))
                slopes = np.array([slope(each, x) for each in moves])
                inverse = np.linalg.pinv(np.einsum("pvcr,qvcr->pq", weighed, slopes, dtype=float))
            step = inverse @ np.einsum("pvcr,vcr->p", weighed, residual, dtype=float)
            step /= max(np.abs(step).max() / _FURTHEST, 1)
            numbers = numbers + step @ moves
            fit.matrix = fit.along(frames(numbers))
            if np.abs(step).max() < _SETTLED:
                break
            x, residual = fit.solve(data, None, iterations)  # The last image would hold it back.
        pulls = np.einsum("pvcr,vcr->vp", weighed, residual, dtype=float)
        steps = np.array([each.sum(axis=0) for each in np.array_split(pulls, _GROUPS)]) @ inverse.T
        errors = np.hypot(np.linalg.norm(steps, axis=0), step) @ moves
        found = guess._replace(motion=Motion(*numbers.tolist()))
        return found, errors, self.coarse.unexplained(residual)

    def least(self, guess: Guess, extent: Extent, name: str, limit: float, steps: int) -> Extent:
        """Move a bound of an extent toward ``limit``, while held-out views do not suffer."""
        best = self.fit(guess, extent).held_out_error()
        for _ in range(steps):
            if abs(getattr(extent, name) - limit) < self.coarse.sides.min():
                break
            trial = extent._replace(**{name: (getattr(extent, name) + limit) / 2})
            if (error := self.fit(guess, trial).held_out_error()) < _AS_GOOD * best:
                extent, best = trial, min(best, error)
            else:
                limit = getattr(trial, name)
        return extent


class Found(NamedTuple):
    guess: Guess
    errors: Array
    #: Where the object is. Its heights are infinite unless it is flat.
    extent: Extent
    unexplained: float
    #: What the other direction of turning leaves, over what this one does.
    other_way: float


def _is_flat(orbit: Orbit) -> bool:
    """Only rays that climb can cross a whole object within a thin grid."""
    return is_upright(orbit) and abs(orbit.lean) > LEANING


def _first_extent(level: Level, guess: Guess, is_cut: bool) -> Extent:
    orbit = level.orbit(guess)
    seen = seen_by(orbit, level._sizes)
    if not _is_flat(orbit):
        return Extent(-np.inf, np.inf, seen.radius * (1 + 2 * MOST_ROOM * is_cut))
    # Rays through the detector's top and bottom cross a board far from the axis.
    along = (seen.high - seen.low) / math.tan(abs(orbit.lean))
    return seen._replace(
        radius=min(math.hypot(seen.radius, along), _WIDEST * seen.radius) if is_cut else seen.radius
    )


def _narrowed(level: Level, guess: Guess, extent: Extent, steps: int) -> Extent:
    orbit = level.orbit(guess)
    if _is_flat(orbit):
        extent = level.least(guess, extent, "low", extent.high, steps)
        extent = level.least(guess, extent, "high", extent.low, steps)
    return level.least(guess, extent, "radius", seen_by(orbit, level._sizes).radius, steps - 1)


def _with_room(level: Level, guess: Guess, extent: Extent, first: Extent) -> Extent:
    """Leave room for faint things. An object that fills the view may go on beyond it."""
    orbit, (side, _, thickness) = level.orbit(guess), level.coarse.sides
    room = 1.5 * thickness + 0.1 * (extent.high - extent.low)
    low, high = extent.low - room, extent.high + room
    is_cut = extent.radius > seen_by(orbit, level._sizes).radius + side
    return Extent(
        low if low > first.low else -np.inf,
        high if high < first.high else np.inf,
        extent.radius + side if is_cut else seen_by(orbit, level._sizes).radius,
    )


def mirror_center(level: Level) -> float:
    """Return the column about which the mean view is most symmetric, as it is over whole turns."""
    usable = level.coarse.weights.any(axis=(0, 2))
    profile, places = level.coarse.data.mean(axis=0)[usable], level.coarse.places[0][usable]

    def asymmetry(twice: int) -> float:
        part = profile[max(twice - len(profile) + 1, 0) : twice + 1]
        return float(np.var(part - part[::-1]) / (np.var(part, axis=0).mean() or 1e-30))

    count = len(profile)
    twice = min(range(count // 3, 2 * count - 1 - count // 3), key=asymmetry)
    return (
        level._sizes.center
        + float(np.interp(twice / 2, np.arange(count), places)) / level._sizes.pixel[0]
    )


def _levels(scan: Scan, poses: Array | None) -> Iterator[Level]:
    """The finest has half the image's columns, and so takes a small share of the run's time."""
    columns, spans = scan._sizes.columns, set[int]()
    for wanted in _COLUMNS:
        span = math.prod(each[0] for each in spans_for(columns, scan._sizes.all_rows, wanted))
        if span not in spans and wanted <= max(columns / scan._sizes.bin / 2, _COLUMNS[1]):
            spans.add(span)
            yield Level(scan, poses, wanted)


def fit_trajectory(
    scan: Scan,
    poses: Array | None,
    guesses: list[Guess],
    free: Array,
    is_cut: bool,
    thickness: float | None,
) -> Found:
    """Refine the ``free`` numbers of the best of some guesses, or check given ``poses``."""
    levels = _levels(scan, poses)
    level = next(levels)
    if (
        free[Motion._fields.index("center")]
        and abs((center := mirror_center(level)) - scan.center) > level.span
    ):
        guesses += [
            e._replace(motion=e.motion._replace(center=center)) for e in guesses if e.motion
        ]

    def attempt(guess: Guess) -> tuple[float, Guess, Array, float]:
        extent = _first_extent(level, guess, is_cut)
        guess, errors, left = level.refined(guess, extent, free, ITERATIONS)
        # What an unfinished solve leaves is alike for all guesses, and would hide the rest.
        return level.fit(guess, extent).held_out_error(5 * ITERATIONS), guess, errors, left

    if len(guesses) > 1:
        guesses.sort(key=lambda e: level.fit(e, _first_extent(level, e, is_cut)).held_out_error(12))
    firsts = [next((e for e in guesses if e.way == way), None) for way in (1, -1)]
    tried = sorted((attempt(each) for each in firsts if each), key=lambda each: each[0])
    least, guess, errors, unexplained = tried[0]
    other_way = tried[-1][0] / least if len(tried) > 1 and least else math.inf
    first = _first_extent(level, guess, is_cut)
    extent = _narrowed(level, guess, first, 5)
    filled = _with_room(level, guess, extent, first)
    finer = chain([next(levels, level)], levels)
    for level in finer:
        before = guess
        guess, errors, unexplained = level.refined(guess, filled, free, 2 * ITERATIONS)
        if guess.motion and before.motion:  # What a grid gets wrong falls with its square.
            errors = np.hypot(errors, np.subtract(guess.motion, before.motion) / 3)
        if _COLUMNS[0] * 1.5 < level.coarse.data.shape[1] < 2 * _COLUMNS[1]:
            filled = _with_room(level, guess, _narrowed(level, guess, extent, 3), first)
        if np.all(errors / level.units() * level.span < _GOOD_ENOUGH * scan._sizes.bin):
            break
    if thickness:
        middle = (extent.low + extent.high) / 2 if _is_flat(level.orbit(guess)) else 0.0
        filled = filled._replace(low=middle - thickness / 2, high=middle + thickness / 2)
    return Found(guess, errors, filled, unexplained, other_way)


def guesses_for(motion: Motion, ways: tuple[int, ...]) -> list[Guess]:
    """Return a motion with each sign of its lean and of its pitch."""
    leans = dict.fromkeys([motion.laminography, -motion.laminography or 0.0])
    pitches = dict.fromkeys([motion.pitch, -motion.pitch or 0.0])
    return [
        Guess(motion._replace(laminography=lean, pitch=pitch), way)
        for way, lean, pitch in product(ways, leans, pitches)
    ]
