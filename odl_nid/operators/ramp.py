"""The filter of a filtered back projection."""

from typing import Any

import numpy as np
from scipy import fft

from odl_nid._base.jit import kernel
from odl_nid._base.threads import parallel, spans
from odl_nid._base.transpose import transposed
from odl_nid._base.validate import Array

_BLOCK = 1 << 17  # Samples that are filtered at once.


@kernel
def _add_tails(filtered: Array, tail: Array, lines: Array) -> None:
    """Replace ``lines`` by their ``filtered`` values, plus what their two ends add."""
    mirrored = tail[::-1].copy()
    for view in range(len(lines)):
        for row in range(lines.shape[1]):
            line, source = lines[view, row], filtered[view, row]
            first, last = line[0], line[-1]
            for i in range(len(line)):
                line[i] = source[i] + first * mirrored[i] + last * tail[i]


class Ramp:
    """The Shepp-Logan filter, after the rays' ``weights`` (views, bins).

    The ends of a line are continued, fading, to avoid a rim.
    """

    def __init__(self, weights: Array, width: float, blur: float, dtype: Any) -> None:
        self.weights, bins = weights, weights.shape[1]
        self.size, wide = (fft.next_fast_len(times * bins, real=True) for times in (2, 3))
        offsets = fft.fftfreq(wide, 1 / wide)
        response = fft.rfft(2 / (np.pi**2 * width * (1 - 4 * offsets**2))).real
        response *= np.exp(-2 * (np.pi * blur * fft.rfftfreq(wide)) ** 2)
        # What a fading end adds is the same curve in every line, so the lines need no room for it.
        fade = np.pad(np.cos(np.linspace(0, np.pi / 2, bins // 2 + 1)) ** 2, (bins, 0))
        self.tail = fft.irfft(fft.rfft(fade, wide) * response, wide)[:bins].astype(dtype)
        places = fft.fftfreq(self.size, 1 / self.size).round().astype(int)
        self.response = fft.rfft(fft.irfft(response, wide)[places]).real.astype(dtype)

    def some_views(self, lines: Array, views: slice) -> Array:
        """Return the filtered ``lines`` (views, ..., bins)."""
        bins, dtype = lines.shape[-1], self.tail.dtype
        weighted = lines.reshape(len(lines), -1, bins) * self.weights[views, None].astype(dtype)
        waves = fft.rfft(weighted, self.size)
        waves *= self.response
        _add_tails(fft.irfft(waves, self.size, overwrite_x=True), self.tail, weighted)
        return weighted.reshape(lines.shape)

    def all_views(self, data: Array) -> Array:
        """Return the filtered ``data`` (views, bins) or (views, bins, rows)."""
        out, turned = np.empty_like(data), transposed if data.ndim == 3 else np.ascontiguousarray

        def fill(views: slice) -> None:
            out[views] = turned(self.some_views(turned(data[views]), views))

        parallel(fill, [slice(*span) for span in spans(len(data), data.size // _BLOCK)])
        return out
