"""Padding an image from its own cells, and the transpose of that."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odl_nid._base.jit import kernel
from odl_nid._base.validate import Array


@kernel
def _copy_out(image: Array, sources: tuple[Array, Array, Array], out: Array) -> None:
    for channel in range(len(image)):
        for a in range(out.shape[1]):
            for b in range(out.shape[2]):
                line, target = image[channel, sources[0][a], sources[1][b]], out[channel, a, b]
                for c in range(len(target)):
                    target[c] = line[sources[2][c]]


@kernel
def _add_back(padded: Array, sources: tuple[Array, Array, Array], out: Array) -> None:
    for channel in range(len(out)):
        for a in range(padded.shape[1]):
            for b in range(padded.shape[2]):
                line, target = padded[channel, a, b], out[channel, sources[0][a], sources[1][b]]
                for c in range(len(line)):
                    target[sources[2][c]] += line[c]


class Padding:
    """Pads the last axes of arrays, up to three, as ``np.pad`` does in this ``mode``."""

    def __init__(self, shape: Sequence[int], pads: Sequence[tuple[int, int]], mode: Any) -> None:
        places = [np.pad(np.arange(n, dtype=np.uint32), pad, mode) for n, pad in zip(shape, pads)]
        self.inner, self.outer = tuple(shape), tuple(map(len, places))
        self._sources = (*[np.zeros(1, np.uint32)] * (3 - len(shape)), *places)

    def _view(self, values: Array, shape: tuple[int, ...]) -> Array:
        return values.reshape(-1, *[1] * (3 - len(shape)), *shape)

    def apply(self, image: Array, out: Array | None = None) -> Array:
        if out is None:
            out = np.empty(image.shape[: -len(self.inner)] + self.outer, image.dtype)
        _copy_out(self._view(image, self.inner), self._sources, self._view(out, self.outer))
        return out

    def transpose(self, padded: Array) -> Array:
        out = np.zeros(padded.shape[: -len(self.outer)] + self.inner, padded.dtype)
        _add_back(self._view(padded, self.outer), self._sources, self._view(out, self.inner))
        return out
