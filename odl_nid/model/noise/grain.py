"""A camera's noise: how it grows with the signal, and how far neighbouring pixels share it."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from odl_nid._base.validate import Array
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.spread import WHITE

_SIDE, _MOST_BLOCKS, _LEAST_BLOCKS = 8, 20_000, 150
_RADII = np.hypot(*np.indices((_SIDE, _SIDE))).ravel()
_LOW, _MIDDLE, _HIGH = (
    (_RADII > 1.1) & (_RADII < 2.5),
    (_RADII > 2.5) & (_RADII < 4.5),
    _RADII > 5.5,
)
_CORNER = _RADII > 7.5
# From examples/benchmarks/pictures.py: the evidence that texture on white noise does not give.
_FALL, _PLATEAU, _GROWTH, _GOES_ON = 1.8, 1.45, 1.8, 0.35


@dataclass(frozen=True, eq=False)
class Grain(NoiseModel):
    """Gaussian noise as measured on one picture. `Measurement` puts it into the weights."""

    #: For each channel, the Gaussian blur in pixels that would give white noise its correlation.
    blurs: tuple[float, ...]
    #: The noise's variance at each value.
    variance: Array
    _weighs_by_neighbours = True

    def loss(self, prediction: Array, data: Array, weights: Array) -> Array:
        return WHITE.loss(prediction, data, weights)

    def linearised(self, prediction: Array, data: Array, weights: Array) -> tuple[Array, Array]:
        return data, weights

    def correlated(self, white: Array) -> Array:
        """Return noise of deviation 1 with this correlation."""
        channels = white.reshape(self.variance.shape)
        blurred = [
            ndimage.gaussian_filter(c, b, axes=(-2, -1)) for c, b in zip(channels, self.blurs)
        ]
        return np.array([each / each.std() for each in blurred]).ravel()

    def __str__(self) -> str:
        low, high = np.sqrt([self.variance.min(), self.variance.max()])
        shared = f", shared over {max(self.blurs):.2g} pixels" if max(self.blurs) else ""
        return f"Gaussian, from {low:.2g} to {high:.2g}{shared}"


def _level(energies: Array) -> float:
    """Return the mean energy of the blocks that hold nothing but noise."""
    level = float(np.percentile(energies, 15))
    for _ in range(3):
        level = float(energies[energies <= 1.9 * level].mean())
    return level


def _blur_for(fall: float) -> float:
    """Return the blur whose spectrum falls by this factor from the middle band to the high one."""
    blurs, waves = (
        np.linspace(0.25, 1.6, 28),
        np.cos(np.outer(np.arange(_SIDE), np.arange(-6, 7)) * np.pi / _SIDE),
    )
    lines = (waves @ np.exp(-0.5 * (np.arange(-6, 7)[:, None] / blurs) ** 2)) ** 2
    spectra = (lines[:, None] * lines[None]).reshape(_SIDE**2, -1)
    return float(
        np.interp(fall, spectra[_MIDDLE].mean(axis=0) / spectra[_HIGH].mean(axis=0), blurs)
    )


def _of_channel(image: Array) -> tuple[float, Array, bool] | None:
    """Return the blur, the variance, and whether it grows; or None without enough flat blocks."""
    views = sliding_window_view(image, (_SIDE, _SIDE), axis=(-2, -1))
    count = int(np.prod(places := views.shape[:-2]))
    picks = np.random.default_rng(0).choice(count, min(count, _MOST_BLOCKS), replace=False)
    blocks = views[np.unravel_index(picks, places)].astype(float)
    blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0]  # Not where it is NaN, or saturated.
    if len(blocks) < _LEAST_BLOCKS:
        return None
    power = (fft.dctn(blocks, axes=(1, 2), norm="ortho") ** 2).reshape(len(blocks), -1)
    means, detail = blocks.mean(axis=(1, 2)), power[:, _RADII > 2.5].mean(axis=1)
    groups = np.array_split(np.argsort(means), min(len(blocks) // _LEAST_BLOCKS, 8))
    values, levels = (
        np.array([f(x[g]) for g in groups]) for f, x in ((np.median, means), (_level, detail))
    )
    # Groups that lie wholly on edges or texture stand above the line through the others.
    line, kept = np.array([0.0, levels.min()]), np.ones(len(groups), bool)
    for _ in range(4 * (len(groups) > 2)):
        line = (
            np.polyfit(values[kept], levels[kept], 1, w=1 / levels[kept])
            if np.ptp(values[kept])
            else line
        )
        kept = levels <= np.maximum(1.35 * np.polyval(line, values), np.sort(levels)[2])

    def curve(at: Array) -> Array:
        return np.clip(np.polyval(line, at), levels.min() / 2, 2 * levels[kept].max())

    fitting = np.abs(np.log(levels / curve(values))) < 0.3
    grows = bool(fitting.mean() > 0.55 and np.ptp(np.log(curve(values[fitting]))) > np.log(_GROWTH))
    # Bright or dark parts may hold more texture, but that hardly reaches the highest band.
    finest = np.array([_level(power[g][:, _HIGH].mean(axis=1)) for g in groups])
    grows = grows and bool(np.ptp(np.log(finest[fitting])) > 0.8 * np.log(_GROWTH))
    power /= curve(means)[:, None]
    flat, calm = power[:, _RADII > 1.1].mean(axis=1), power[:, _LOW].mean(axis=1)
    spectrum = power[(flat <= 1.9 * _level(flat)) & (calm <= 3 * _level(calm))].mean(axis=0)
    low, middle, high = (spectrum[band].mean() for band in (_LOW, _MIDDLE, _HIGH))
    # A texture's spectrum keeps rising toward low frequencies, and that of noise levels off.
    fall = middle / high
    blur = _blur_for(fall) if fall > _FALL and low / middle < _PLATEAU * fall**0.2 else 0.0
    # White noise beneath a fine texture is a floor, where a blur's spectrum goes on falling.
    last_fall = spectrum[_HIGH & ~_CORNER].mean() / spectrum[_CORNER].mean()
    blur *= bool(last_fall > min(fall, 2) ** _GOES_ON)
    grows &= bool(blur) or fall < 1.35
    spectrum[_RADII <= 1.1] = low
    smooth = ndimage.gaussian_filter(
        np.nan_to_num(image, nan=float(means.mean())), 2, axes=(-2, -1)
    )
    scale = curve(smooth) if grows else np.full(image.shape, np.median(curve(means)))
    return blur, scale * (spectrum.mean() if blur else high), grows


def find_grain(channels: Array) -> Grain | None:
    """Return the grain of an array (channels, ..., rows, columns), or None for plain white
    noise.
    """
    if channels.ndim < 3 or min(channels.shape[-2:]) < 3 * _SIDE:
        return None
    found = [each for each in map(_of_channel, channels) if each]
    if (
        len(found) < len(channels)
        or sum(bool(blur or grows) for blur, _, grows in found) <= len(found) / 2
    ):
        return None
    return Grain(tuple(each[0] for each in found), np.array([each[1] for each in found]))
