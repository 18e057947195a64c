"""What an effect is."""

import copy
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, ndimage

from odl_nid._base.validate import Array

#: The axes of (views, columns, rows) along which one parameter holds, by ``Effect.per``.
SHARED_AXES = {"view": (1, 2), "pixel": (0,), "scan": (0, 1, 2)}
_FIRST_BAND = 4  # frequencies. Each later band is an octave.
_LEAST_TURNING = 0.01  # of the slopes' energy
_FAINT = 0.08  # of the object
_BEYOND_CHANCE = 2.5  # times the noise's variance


def bends_of(projections: Array) -> Array:
    """Return the largest second difference near each sample. Square cells err in proportion."""
    bends = np.abs(ndimage.correlate1d(projections, [1, -2, 1], axis=1, mode="nearest"))
    return ndimage.maximum_filter1d(bends, 3, axis=1)


def is_round(projections: Array) -> bool:
    """Tell whether nearly all of the object's edges look alike from all sides.

    What turns with the object is shared by neighbouring views, unlike noise and jitter.
    """
    slopes = ndimage.gaussian_filter1d(projections, 1.5, axis=1, order=1, mode="nearest")
    steady = slopes.mean(axis=0)
    turning = np.mean((slopes[1:] - steady) * (slopes[:-1] - steady), dtype=float)
    return bool(turning <= _LEAST_TURNING * np.mean(steady**2))


def outer_air(profile: Array) -> Array:
    """Tell which pixels of a mean view (columns, rows) lie in the air at the detector's ends."""
    faint = profile < np.percentile(profile, 10) + _FAINT * np.ptp(profile)
    ends = np.logical_and.accumulate(faint), np.logical_and.accumulate(faint[::-1])[::-1]
    margin = np.ones((2 * min(len(profile) // 40 + 1, 8) + 1, 1), bool)
    return ndimage.binary_erosion(ends[0] | ends[1], margin, border_value=1)


def power_of(values: Array, axis: int) -> Array:
    """Return the mean power in each frequency's octave."""
    squares = np.moveaxis(fft.dct(values, axis=axis, norm="ortho"), axis, 0) ** 2
    count = len(squares)
    bands = np.log2(np.maximum(2 * np.arange(count) // _FIRST_BAND, 1)).astype(int)
    power = np.bincount(bands, squares.reshape(count, -1).mean(axis=1)) / np.bincount(bands)
    return power[bands].reshape([count if k == axis else 1 for k in range(values.ndim)])


class Frame(NamedTuple):
    """Where and when the samples were taken. The arrays broadcast to (views, columns, rows)."""

    #: Each view's angle, in radians.
    angles: Array
    #: From −1 at the first view to 1 at the last.
    times: Array
    #: Each column's distance from the rotation axis, in pixels.
    columns: Array
    #: How many pixels one sample spans along the columns and the rows.
    spans: tuple[int, int] = (1, 1)
    #: Whether many views have air beside the object.
    has_air: bool = True
    is_parallel: bool = True
    #: A pixel's side along the columns and the rows, in the unit of the geometry.
    pitch: tuple[float, float] = (1.0, 1.0)


class Effect:
    """Something that an instrument does to its projections, with a few unknown parameters.

    A subclass says what each parameter holds for, in ``per``, and gives `patterns` and `describe`.
    The measured data are taken to be the projections plus each pattern times its parameter.
    """

    #: "view", "pixel" or "scan".
    per = "scan"
    #: One array for each pattern, which broadcasts to (views, columns, rows). None before the fit.
    parameters: Array | None = None
    #: Whether it is fitted along with an image, and not only guessed.
    _is_fitted = True
    #: Whether its parameters are the amounts of its patterns, and not something that those move.
    _is_linear = True
    #: Whether other effects mislead what found its steady part, which is then fitted with them.
    _comes_along = False
    #: The names of the effects that its correction's own errors look like. They are not tried.
    _mimics: tuple[str, ...] = ()
    #: The patterns whose parameters know nothing of their neighbours.
    _white: tuple[int, ...] = ()
    #: The leading patterns that are only there for the others to be orthogonal to.
    _held = 0
    #: The share of a pattern's usual energy below which it has no score.
    _faintest = 1e-4
    #: The patterns that are fitted before any has shown. None stands for all.
    _first_patterns: list[int] | None = None

    @property
    def name(self) -> str:
        """What notes and records call it."""
        return type(self).__name__.lower()

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return what a parameter of 1 adds to ``projections`` (views, columns, rows)."""
        raise NotImplementedError

    def describe(self) -> str:
        """Return one line that says how large the fitted effect is."""
        return f"has parameters of up to {np.abs(self._fitted).max():.3g}"

    def undo(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array]:
        """Return the data without the fitted effect, and their weights."""
        patterns = self.patterns(data, frame)
        for amounts, pattern in zip(self._fitted.astype(data.dtype), patterns):
            if amounts.any():
                data = data - (amounts * pattern).astype(data.dtype)
        return data, weights

    @property
    def _fitted(self) -> Array:
        if self.parameters is None:
            raise ValueError(f"the effect {self.name} has not been fitted; reconstruct does that")
        return self.parameters

    def _with(self, parameters: Array | None) -> Self:
        other = copy.copy(self)
        object.__setattr__(other, "parameters", parameters)
        return other

    def _guessed(self, data: Array, weights: Array, frame: Frame) -> Self | None:
        """Return the effect as the data alone clearly show it, if they do."""
        return None

    def _may_hide(self, projections: Array, frame: Frame) -> bool:
        """Tell whether an image can take it up so well that only a fit shows it."""
        return False

    def _power(self, rough: Array, axis: int, frame: Frame) -> Array:
        """Return the spectrum to expect of one pattern's parameters, given rough ones."""
        return power_of(rough, axis)

    def _brings(self, projections: Array) -> dict[int, Array]:
        """Return how much of the first pattern usually comes along with some of the others."""
        return {}

    def _doubt(self, projections: Array, frame: Frame) -> Array:
        """Return the errors of the image's own projections that could pass for the effect."""
        return np.zeros((1, 1, 1))

    def _shows(self, scores: Array, frame: Frame) -> bool:
        """Tell whether one pattern's scores, in units of the noise, are more than chance."""
        return bool(np.var(scores) > _BEYOND_CHANCE)

    def _matters(self, projections: Array, weights: Array, frame: Frame) -> bool:
        """Tell whether the fitted effect is larger than what the grid's own errors could feign."""
        return True

    def _remnant(self, frame: Frame) -> Self | None:
        """Return what to keep of a fit that does not matter as a whole."""
        return None

    def _moved(self, change: Array, projections: Array, frame: Frame) -> Self:
        """Return the effect after a fit has found ``change`` in the data that it had corrected."""
        return self._with(change if self.parameters is None else self.parameters + change)

    def _rows_reached(self) -> int:
        """Return how many rows on either side `undo` needs."""
        return 0

    def __repr__(self) -> str:
        state = "not fitted" if self.parameters is None else self.describe()
        return f"<{type(self).__name__}: {state}>"
