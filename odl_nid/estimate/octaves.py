"""Parting the faults of pixels from the object, in each octave and at each place.

The object's share of the mean view is of two kinds. What is round is even about the axis, so the
odd part tells how large faults are. What is not round also shows in waves of the angle, which no
fault follows. These two sizes make a Wiener filter.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from odl_nid._base.validate import Array
from odl_nid.estimate.sample import HALF_TURN
from odl_nid.model.effects.frame import Frame, read_beside

_FINEST, _BROADEST = 0.7, 1 / 10  # samples, and of the detector's width
_CAUTION = 1.5  # times the object's expected power
_STANDS_OUT = 4.0  # times the expected power, from which a place has its own
_ROUND = 16.0  # times the faults' power, from which an even part is the object's
_SWAYS = 0.08  # of the detector's width, by which a rim may be off the axis and seem round
_WORTH_AN_OCTAVE = 3.0  # in log-likelihood
_SWAY = 1.1  # of the power that a sway explains
_LEFT_OF_EDGES = 0.3  # of their power, once their image is taken off
_EDGE = 80.0  # times the odd part's median power, from which both sides together show a round edge


class Band(NamedTuple):
    """One octave of a pattern's amounts. Arrays are (columns, rows)."""

    even: Array
    odd: Array
    #: The power that the object's turning and the noise add to each.
    even_doubt: Array
    odd_doubt: Array
    #: The power that both sides of the axis have nearby, as they do at a rim that sways.
    shared: Array
    #: The columns that have a mirror image on the detector.
    paired: Array
    width: float


def _octaves(values: Array, arc: float) -> Iterator[tuple[float, Array]]:
    """Yield the widths and the parts of ``values`` (any, columns, rows).

    In a short arc the object hardly moves, so only narrow faults can be told from it.
    """
    count, spectrum = values.shape[1], fft.dct(values, axis=1)
    turns, rest, width = np.pi * np.arange(count)[:, None] / count, 1.0, _FINEST
    while width < max(_BROADEST * count * min(arc / HALF_TURN, 1) ** 3, _FINEST + 0.1):
        smooth = np.exp(-((width * turns) ** 2) / 2)
        yield width, fft.idct(spectrum * (rest - smooth), axis=1)
        rest, width = smooth, 2 * width


def mirrored(values: Array, frame: Frame) -> tuple[Array, Array]:
    """Return the values on the other side of the axis, and the columns that have such a side."""
    ends = frame.columns[:, [0, -1]].mean() / frame.spans[0]
    other, paired = read_beside(values[:, ::-1], np.ones_like(values), np.array(2 * ends))
    return other, paired[0] > 0


@lru_cache(256)
def _gaussian_response(width: float, count: int) -> Array:
    pulse = np.eye(count, 1)
    return fft.dct(ndimage.gaussian_filter1d(pulse, width, axis=0), axis=0) / fft.dct(pulse, axis=0)


def _smoothed(values: Array, width: float) -> Array:
    """A Gaussian filter along the columns, which takes no longer for being broad."""
    return fft.idct(fft.dct(values, axis=0) * _gaussian_response(width, len(values)), axis=0)


def _nearby(power: Array, width: float) -> Array:
    return _smoothed(power, 1.5 * width + 1)


def _round_edges(even: Array, odd: Array, paired: Array, width: float) -> Array:
    """Return the power that stands out on both sides of the axis, as that of a round edge does."""
    sides = [_nearby((even + way * odd) ** 2, width / 2) for way in (1, -1)]
    both = np.where(paired, np.minimum(*sides), 0)
    usual = np.median(_nearby(odd**2, width / 2)[paired[:, 0] | ~paired.any()], axis=0)
    return np.maximum(both - _EDGE * usual, 0)


def bands_of(amounts: Array, plain: Array, frame: Frame, most: int | None = None) -> list[Band]:
    """Return the octaves of a pattern's amounts in each pixel, the finest first.

    ``amounts`` holds its own, those of its waves, and its own beside a sway. ``plain`` is its own
    before the image's edges were taken off.
    """
    amounts = np.concatenate([amounts, plain[None]])
    other, paired = mirrored(amounts, frame)
    odd_part, bands = paired * (amounts - other) / 2, list[Band]()
    parts = (_octaves(each, np.ptp(frame.angles)) for each in (amounts - odd_part, odd_part))
    floor = 1e-12 * np.mean(amounts**2) + 1e-300
    broader = np.zeros(())
    for (width, even), (_, odd) in reversed(list(islice(zip(*parts), most and most + 1))):
        even_doubt, odd_doubt = (
            floor + _CAUTION * _nearby(np.mean(each[1:-2] ** 2, axis=0), width)
            for each in (even, odd)
        )
        # A round edge just beside the axis sways once per turn, which the waves hardly show.
        odd_doubt += _SWAY * np.maximum(_nearby(odd[0] ** 2 - odd[-2] ** 2, width), 0)
        # Pixels sample a round edge differently on its two sides, and so does an image.
        own = _round_edges(even[-1], odd[-1], paired, width)
        edges = np.maximum(_round_edges(even[0], odd[0], paired, width), _LEFT_OF_EDGES * own)
        # An edge also shows in the next broader octave, where a single pixel fades.
        edges, broader = np.maximum(edges, broader), own
        doubts = even_doubt + edges, odd_doubt + edges / width
        sides = [_nearby((even[-1] + way * odd[-1]) ** 2, width / 2) for way in (1, -1)]
        reach = round(_SWAYS * len(odd[0])) | 1
        shared = paired * np.min(ndimage.maximum_filter1d(sides, reach, axis=1), axis=0)
        bands.insert(0, Band(even[0], odd[0], *doubts, shared, paired, width))
    return bands[:most]


def _usual_power(band: Band) -> Array:
    """Return each row's power of the faults' odd part, as most of its columns show it."""
    power = np.zeros(band.odd.shape[1])
    for _ in range(6):
        expected = band.odd_doubt + power
        trust = band.paired / expected**2
        seen = np.minimum(band.odd**2, 2 * _STANDS_OUT * expected)
        power = np.sum(trust * (seen - band.odd_doubt), axis=0) / (trust.sum(axis=0) + 1e-300)
        power = np.maximum(power, 0)
    return power


def _power(band: Band) -> Array:
    """Return the power of the faults' odd part at each place. Their even part has the same."""
    usual = _usual_power(band)
    local = _smoothed(band.odd**2, band.width)
    return usual + np.maximum(local - _STANDS_OUT * (band.odd_doubt + usual + band.shared), 0)


def _gain_of(band: Band, power: Array) -> Array:
    ratio = 1 + power / band.odd_doubt
    gains = (band.odd**2 / band.odd_doubt * (1 - 1 / ratio) - np.log(ratio)) / 2
    # Each pair of columns counts once, and neighbours within an octave are not independent.
    return np.sum(band.paired * gains, axis=0) / 2 / (2 * band.width)


def faults_of(band: Band) -> tuple[Array, Array]:
    """Return an octave's faults, and each row's gain in log-likelihood from having them."""
    gain = _gain_of(band, power := _power(band))
    power = power * np.where(band.paired, 1, 2)
    roundness = _smoothed(band.even**2, band.width) - _ROUND * power
    even_doubt = np.maximum(band.even_doubt, roundness)
    faults = band.even * power / (power + even_doubt) + band.odd * power / (power + band.odd_doubt)
    return (gain > _WORTH_AN_OCTAVE) * faults, gain
