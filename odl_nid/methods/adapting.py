"""Fitting the learned series to one scan, so that some of its views predict the others.

This is Noise2Inverse (arXiv:2001.11801), with so few numbers that one core is enough.
"""

import math
from copy import deepcopy
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from odl_nid._base.progress import Progress
from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array
from odl_nid.functionals.series import Steps
from odl_nid.methods.view_sets import ViewSets
from odl_nid.solvers.training.numbers import Numbers
from odl_nid.solvers.training.optimiser import Rotated
from odl_nid.solvers.training.passes import Pass, batch_of, waves_of
from odl_nid.solvers.unrolled import Spectrum, radii, run_series

# A batch, as (slices, rows, columns, patches). These sides fill the kernels' tiles at all scales.
_BATCH = {2: (1, 60, 60, 3), 3: (8, 28, 28, 3)}
UPDATES = {2: 120, 3: 201}
_AT_ONCE, _CHECKS, _WARM_UP = 2, 3, 8
_RATE, _RATE_OF_WAVES = 0.022, 0.011
_PREDICTED = 2  # sets
_SPECTRUM_KNOTS, _VALUE_KNOTS = 7, 11
_BLOCK = 16  # The side of the squares whose errors count as independent.
_MOST_TESTED = 1 << 20  # cells


class Improvement(NamedTuple):
    """By what share the squared error on the held-out views is lower, and its standard error."""

    share: float
    doubt: float


class _Patches:
    """Patches from anywhere in the object, turned and mirrored."""

    def __init__(self, sets: ViewSets, ndim: int) -> None:
        self.sets, self.rng = sets, np.random.default_rng(0)
        planes, side, _, self.count = _BATCH[ndim]
        self.planes = min(planes, len(sets.pilot))
        self.side = side = min(side, *sets.inside.shape)
        # Empty air teaches little, so patches are drawn more often where there is detail.
        slopes = np.hypot(*np.gradient(sets.pilot, axis=(1, 2))).mean(axis=0) * sets.inside
        busy = ndimage.uniform_filter(slopes, side)
        chances = sets.inside * np.clip(busy / (busy.mean() or 1), 0.2, 1.5)
        self.chances = np.cumsum(chances) / chances.sum()

    def draw(self) -> tuple[Array, Array, Array]:
        """Return the mean of some sets, that of the others, and which cells count."""
        rng, images, side, drawn = self.rng, self.sets.images[1:], self.side, []
        for _ in range(self.count):
            place = min(int(np.searchsorted(self.chances, rng.random())), len(self.chances) - 1)
            middle = np.unravel_index(place, images.shape[2:])
            row, column = np.clip(
                np.subtract(middle, side // 2), 0, np.subtract(images.shape[2:], side)
            )
            first = rng.integers(images.shape[1] - self.planes + 1)
            cells = np.s_[row : row + side, column : column + side]
            block = np.s_[first : first + self.planes, *cells]
            each = images[:, *block][rng.permutation(len(images))]
            inside = np.broadcast_to(self.sets.inside[cells], each.shape[1:])
            wanted = each[:_PREDICTED].mean(axis=0) + self.sets.lacking[block]
            three = np.stack([each[_PREDICTED:].mean(axis=0), wanted, inside])
            three = np.flip(three, tuple(1 + np.flatnonzero(rng.random(3) < 0.5)))
            drawn.append(three.swapaxes(2, 3) if rng.random() < 0.5 else three)
        given, wanted, counts = np.stack(drawn, axis=-1)
        return given, wanted, counts


class _Test:
    """The views that are never trained on."""

    def __init__(self, sets: ViewSets, scale: float, spectrum: Spectrum) -> None:
        planes = max(_MOST_TESTED // sets.inside.size, _BATCH[3][0])
        images, self.inside = sets.images[:, :planes], sets.inside
        self.given, self.wanted = images[1:].mean(axis=0), images[0] + sets.lacking[:planes]
        self.scale = scale * math.sqrt(len(images) / (len(images) - 1))
        self.spectrum = spectrum._replace(response=np.ones_like(spectrum.response))
        self.known = np.interp(radii(self.inside.shape), spectrum[0], spectrum.trust) > 0

    def errors(self, series: Steps) -> Array:
        """Return the squared errors, summed over small squares."""
        misses = run_series(series, self.given.copy(), self.scale, self.spectrum) - self.wanted
        misses = batch_of(waves_of(misses * self.inside) * self.known, misses.shape)
        squares = np.sum(misses**2, axis=0, dtype=float)
        for axis in (0, 1):
            squares = np.add.reduceat(squares, np.arange(0, squares.shape[axis], _BLOCK), axis)
        return squares.ravel()


def _gain(before: Array, after: Array) -> Improvement:
    gains = (before - after) / (before.sum() or math.inf)
    return Improvement(float(gains.sum()), float(gains.std() * math.sqrt(len(gains))))


def _with_room_to_adapt(series: Steps, sets: ViewSets) -> Steps:
    low, high = np.percentile(sets.pilot[:, sets.inside], [0.1, 99.9])
    margin = 0.125 * (high - low or 1)
    return series._replace(
        spectrum=np.zeros(_SPECTRUM_KNOTS),
        pulls=np.zeros((len(series.holds), _VALUE_KNOTS), np.float32),
        span=np.array([low - margin, high + margin], float),
    )


def adapt(
    start: Steps, sets: ViewSets, scale: float, spectrum: Spectrum, progress: Progress
) -> tuple[Steps, Improvement]:
    """Return the series that predicts the held-out views best, with its gain over ``start``.

    ``scale`` is the size of the noise in the mean of all sets.
    """
    numbers, patches = Numbers(_with_room_to_adapt(start, sets)), _Patches(sets, start.ndim)
    optimiser, test = Rotated(numbers.values), _Test(sets, scale, spectrum)
    noise = scale * math.sqrt(len(sets.images) / (len(sets.images) - 1 - _PREDICTED))
    trust = np.interp(radii((patches.side,) * 2), spectrum[0], spectrum.trust)[..., None]

    def slopes(batch: tuple[Array, Array, Array]) -> dict[str, Array]:
        given, wanted, counts = batch
        run = Pass(series, given / noise, trust, noise)
        # No view shows the frequencies in the corners, so nothing can be learned of them.
        misses = waves_of(counts * (run.x - wanted / noise)) * (trust > 0)
        return numbers.slopes(series, run.slopes(counts * batch_of(misses, given.shape)))

    first = test.errors(start)
    best, gain = None, Improvement(0.0, 0.0)
    series, updates = numbers.series(), UPDATES[start.ndim]
    for count in range(1, updates + 1):
        found = parallel(slopes, [patches.draw() for _ in range(_AT_ONCE)])
        pace = min(count / _WARM_UP, 1) * (1 - (count - 1) / updates)
        optimiser.step(
            {name: np.sum([each[name] for each in found], axis=0) for name in found[0]},
            {name: pace * (_RATE_OF_WAVES if "waves" in name else _RATE) for name in found[0]},
        )
        series = numbers.series()
        progress.advance()
        if count % (updates // _CHECKS) == 0:
            now = _gain(first, test.errors(series))
            if now.share > gain.share:
                best, gain = deepcopy(numbers), now
            elif 2 * count > updates and not now.share > gain.share - 2 * now.doubt:
                break
    if best is None:
        return start, gain
    # Half the change holds less of the training's noise, so it wins where the views cannot tell.
    whole = best.series()
    best.values = {name: each / 2 for name, each in best.values.items()}
    halfway = _gain(first, test.errors(best.series()))
    return (best.series(), halfway) if halfway.share > gain.share - gain.doubt else (whole, gain)
