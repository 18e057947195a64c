"""Convolution with a point-spread function."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from odl_nid._base.layout import Element, Layout, Space, cell_sides, grid_of, to_numpy
from odl_nid._base.padding import Padding
from odl_nid._base.threads import get_num_threads
from odl_nid._base.validate import Array, one_of
from odl_nid.operators.base import ArrayOperator
from odl_nid.operators.resample import resized

_PADDING: dict[str, Any] = {"unknown": None, "reflect": "symmetric", "periodic": "wrap"}
# A pair of FFTs costs about as much per cell as this many shifted additions.
_MOST_DIRECT_TAPS = 20


def _normalised(psf: Element, shape: tuple[int, ...]) -> Array:
    values = to_numpy(psf)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"the PSF must hold real numbers, got {values.dtype}")
    if values.size == 0:
        raise ValueError("the PSF is empty")
    if values.ndim != len(shape):
        raise ValueError(f"the PSF has {values.ndim} dimensions but the image has {len(shape)}")
    if not np.isfinite(values).all():
        raise ValueError("the PSF holds values that are not finite (NaN or infinite)")
    if any(size > count for size, count in zip(values.shape, shape)):
        raise ValueError(f"the PSF {values.shape} is larger than the image {shape}; crop it")
    values = values.astype(float)
    if values.sum() <= 1e-6 * np.abs(values).sum():
        raise ValueError(f"the PSF is empty: its sum is {values.sum():g}, and must be positive")
    return values / values.sum()


class Blur(ArrayOperator):
    """Convolution with a point-spread function, directly or by real FFTs, whichever is faster.

    Parameters
    ----------
    space : odl.DiscretizedSpace or odl.ProductSpace
        The scene, in one to three dimensions. The channels of ``grid ** n`` are blurred alike.
    psf : array
        In the space's axis order, with its centre at index ``size // 2``. It is scaled to sum to 1.
    boundary : {"unknown", "reflect", "periodic"}
        By default nothing is assumed beyond the border, so the range is the inner part of ``space``
        that depends on ``space`` alone. `reconstruct` also takes a picture of the whole of
        ``space``, and then estimates the scene beyond it. Otherwise the range is ``space``.
    """

    def __init__(self, space: Space, psf: Element, *, boundary: str = "unknown") -> None:
        one_of("boundary", boundary, _PADDING)
        self._axes = tuple(range(-len(cell_sides(space)), 0))
        shape = grid_of(space).shape
        self._psf = _normalised(psf, shape)
        self._boundary = boundary
        self._margins = [(n - 1) // 2 for n in self._psf.shape], [n // 2 for n in self._psf.shape]
        if _PADDING[boundary]:
            super().__init__(space, space)
        else:
            inner = resized(space, *np.negative(self._margins))
            super().__init__(space, inner.complex_space if Layout(space).is_complex else inner)
        self._inner = grid_of(self.range).shape
        self._outer = tuple(n + size - 1 for n, size in zip(self._inner, self._psf.shape))
        self._sizes = [fft.next_fast_len(n, real=True) for n in self._outer]
        # Flipped, the PSF correlates: output cell i reads the input from cell i on.
        self._taps = np.flip(self._psf).astype(self._source.dtype)
        direct = np.count_nonzero(self._psf) <= _MOST_DIRECT_TAPS
        self._spectrum = None if direct else fft.rfftn(self._taps, self._sizes)

    @property
    def psf(self) -> Array:
        """A copy of the normalised PSF."""
        return self._psf.copy()

    @property
    def boundary(self) -> str:
        """What is assumed beyond the border."""
        return self._boundary

    @property
    def margins(self) -> tuple[list[int], list[int]]:
        """How far a blurred cell reaches toward lower and toward higher indices.

        :meta private:
        """
        return self._margins

    _caches = ("_padding",)

    def _arguments(self) -> dict[str, Any] | None:
        return {"space": self.domain, "psf": self._psf, "boundary": self._boundary}

    @cached_property
    def _padding(self) -> Padding | None:
        mode = _PADDING[self._boundary]
        return mode and Padding(self._inner, list(zip(*self._margins)), mode)

    def scene(self, x: Array) -> Array:
        """Return the array ``x`` with whatever is assumed beyond its border.

        :meta private:
        """
        return self._padding.apply(x) if self._padding else x

    def _windows(self) -> list[tuple[float, Any]]:
        return [
            (self._taps[tuple(at)], (..., *(slice(k, k + n) for k, n in zip(at, self._inner))))
            for at in np.argwhere(self._taps)
        ]

    def _filter(self, values: Array, spectrum: Array, shape: tuple[int, ...]) -> Array:
        workers = get_num_threads() if values.size > 1 << 17 else 1
        product = fft.rfftn(values, self._sizes, self._axes, workers=workers) * spectrum
        whole = fft.irfftn(product, self._sizes, self._axes, overwrite_x=True, workers=workers)
        return np.ascontiguousarray(whole[(..., *map(slice, shape))])

    def _apply(self, x: Array) -> Array:
        x = self.scene(x)
        if self._spectrum is not None:
            return self._filter(x, self._spectrum.conj(), self._inner)
        out = np.zeros(self._target.shape, x.dtype)
        for tap, window in self._windows():
            out += tap * x[window]
        return out

    def _transpose(self, y: Array) -> Array:
        if self._spectrum is not None:
            out = self._filter(y, self._spectrum, self._outer)
        else:
            out = np.zeros((*y.shape[: -len(self._axes)], *self._outer), y.dtype)
            for tap, window in self._windows():
                out[window] += tap * y
        return self._padding.transpose(out) if self._padding else out

    def __repr__(self) -> str:
        return f"Blur({self.domain!r}, <PSF {self._psf.shape}>, boundary={self._boundary!r})"
