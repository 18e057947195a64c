"""Running a learned series, with the data step as a division in Fourier space."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from odl_nid._base.fft import filter_eight
from odl_nid._base.jit import kernel
from odl_nid._base.simd import LANES
from odl_nid._base.threads import parallel, threads_for
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.series_step import add_gradient
from odl_nid.functionals._kernels.value_pull import subtract_pull
from odl_nid.functionals.series import Steps

_REACH = 8  # cells
_NO_PULL = 0.02  # A data step that moves the image by less than this share is left out.


class Spectrum(NamedTuple):
    """What a slice says about the image, by the distance of a frequency from zero."""

    #: In cycles per cell.
    frequencies: Array
    #: The share of the image that the slice holds, and the inverse of the noise's power in what
    #: is left after dividing by that, in units of the noise.
    response: Array
    trust: Array


def radii(shape: tuple[int, ...]) -> Array:
    """Return the distance from zero of each frequency of a real 2-D transform."""
    return np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))


class _Filters:
    """Filters slices of one size, which are mirrored up to a size that is quick to transform."""

    def __init__(self, slices: Array) -> None:
        self.plane = slices.shape[1:]
        self.shape = tuple(fft.next_fast_len(count, real=True) for count in self.plane)
        self.frequencies = radii(self.shape)
        self.workers = max(threads_for(8 * slices[0].size) // len(slices), 1)
        # A few slices keep more threads busy one by one.
        whole = len(slices) // LANES * LANES if slices.dtype == np.float32 else 0
        whole *= whole >= LANES * threads_for(slices.size) and min(self.plane) >= LANES
        #: The slices that are filtered at once.
        self.groups = [slice(k, k + LANES) for k in range(0, whole, LANES)]
        self.groups += [slice(k, k + 1) for k in range(whole, len(slices))]

    def __call__(self, planes: Array, gains: Array) -> None:
        """Filter one of the groups in place."""
        if gains.ndim == 0:
            planes *= gains
            return
        lacks = [(0, a - b) for a, b in zip(self.shape, self.plane)]
        padded = (
            planes if self.plane == self.shape else np.pad(planes, [(0, 0), *lacks], "symmetric")
        )
        if len(planes) == LANES:
            filter_eight(padded := np.ascontiguousarray(padded), gains)
        else:
            waves = fft.rfft2(padded, workers=self.workers)
            waves *= gains
            # In two steps, since irfft2 would first copy the spectrum.
            waves = fft.ifft(waves, axis=1, overwrite_x=True, workers=self.workers)
            padded = fft.irfft(waves[:, : self.plane[0]], self.shape[1], workers=self.workers)
        if padded is not planes:
            planes[...] = padded[:, : self.plane[0], : self.plane[1]]


def as_seen(slices: Array, spectrum: Spectrum | None) -> Array:
    """Return what slices without noise would show of an image. It is used up."""
    if spectrum:
        apply = _Filters(slices)
        response = np.interp(apply.frequencies, *spectrum[:2]).astype(np.float32)
        parallel(lambda group: apply(slices[group], response), apply.groups)
    return slices


def _margins(wanted: Array) -> Array:
    """Return for each row how many cells at both its ends lie far from all that are wanted."""
    either = wanted | wanted[:, ::-1]
    outside = np.where(either.any(axis=1), np.argmax(either, axis=1), wanted.shape[1] // 2)
    return np.maximum(ndimage.minimum_filter1d(outside, 2 * _REACH + 1) - _REACH, 0)


@kernel
def _advance(seen: Array, momentum: float, x: Array, ahead: Array) -> None:
    """``ahead`` comes with the change from ``seen``, and leaves with the next step's start."""
    for i in range(len(x)):
        new = seen[i] + ahead[i]
        x[i], ahead[i] = new, new + momentum * (new - x[i])


def run_series(
    series: Steps, seen: Array, scale: float, spectrum: Spectrum | None, wanted: Array | None = None
) -> Array:
    """Return the image behind ``seen`` (slices, rows, columns), which is used up.

    The noise has the size ``scale``. Without a ``spectrum`` it is white. Cells that are far
    from those ``wanted`` (rows, columns) keep their noise.
    """
    margins = None if wanted is None else _margins(wanted)
    apply = _Filters(seen := np.ascontiguousarray(seen))
    frequencies, response, trust = apply.frequencies, np.array(1.0), np.array(1.0)
    if spectrum:
        response, trust = (np.interp(frequencies, spectrum[0], curve) for curve in spectrum[1:])
        trust *= series.trust_factor(frequencies)
    hold = series.start[0] * (frequencies + 1e-6) ** series.start[1]
    sharpened, first = (
        np.asarray(g / response / scale, np.float32) for g in (1, trust / (trust + hold))
    )
    x, ahead = np.empty_like(seen), np.empty_like(seen)

    def begin(group: slice) -> None:
        x[group] = seen[group]
        apply(x[group], first)
        ahead[group] = x[group]
        apply(seen[group], sharpened)

    def data_step(step: int, kept: Array, momentum: float, group: slice) -> None:
        data, image, change = (each[group].reshape(-1) for each in (seen, x, ahead))
        change -= data
        if series.pulls is not None and series.span is not None:
            low, high = (series.span / scale).tolist()
            subtract_pull(image, series.pulls[step], low, high, change)
        apply(ahead[group], kept)
        _advance(data, np.float32(momentum), image, change)

    parallel(begin, apply.groups)
    momenta = [*series.momenta[1:], 0]
    for step, (hold, momentum) in enumerate(zip(series.holds, momenta)):
        banks = [(filters, -gains) for filters, gains in series.banks(step)]
        add_gradient(x, banks, int(series.offsets[step]), ahead, margins)
        kept = np.asarray(hold / (trust + hold), np.float32)
        if momentum == 0 and np.percentile(kept, 1) > 1 - _NO_PULL:
            kept = np.ones((), np.float32)
        parallel(partial(data_step, step, kept, momentum), apply.groups)
    x *= np.float32(scale)
    return x
