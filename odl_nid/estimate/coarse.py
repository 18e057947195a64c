"""A scan along any trajectory, made so small that plain least squares is quick.

What such an image cannot explain tells of the geometry and the effects, and needs no prior.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from odl_nid._base.memory import require_memory
from odl_nid._base.validate import Array
from odl_nid._base.vectors import dot
from odl_nid.model.binning import summed
from odl_nid.operators.fbp import fill_gaps
from odl_nid.operators.ray.beam import Beam
from odl_nid.operators.ray.joseph import JosephProjector

_BLUR = 0.8  # samples. Less would leave edges that alias on a grid of that size.
_KNOWN = 0.99  # of what a blurred sample is made of
_ALIASED = 0.5  # of the roughness from column to column
_FEW = 0.03  # of the rays that cross any cell
_HELD_OUT = 5  # One view in so many.
_FEWEST_ROWS = 12
_BYTES_PER_CELL = 60
ITERATIONS = 18


class Extent(NamedTuple):
    """The cylinder about z that holds whatever the rays meet."""

    low: float
    high: float
    radius: float


def spans_for(columns: int, rows: int, wanted: int) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return two binnings that leave about so many columns: a plain one, and one for `Coarse`."""
    span = max(round(columns / wanted), 1)
    whole = span, min(span, max(rows // _FEWEST_ROWS, 1))
    first = max(whole[0] // 2, 1), max(whole[1] // 2, 1)
    return first, (whole[0] // first[0], whole[1] // first[1])


class Coarse:
    """``data`` and ``weights`` are (views, columns, rows), and are binned by ``spans``.

    ``places`` are their coordinates along the detector's axes, and ``zoom`` is the magnification.
    """

    def __init__(
        self, data: Array, weights: Array, places: list[Array], spans: tuple[int, int], zoom: float
    ) -> None:
        data, widths = fill_gaps(data, weights > 0), [0, *(_BLUR * span for span in spans)]
        self.spans = spans
        self.data = self.reduced(data)
        # The blur takes in what is not known near gaps and the detector's edges.
        known = ndimage.gaussian_filter((weights > 0).astype(np.float32), widths, mode="constant")
        self.weights = (summed(known, spans) > _KNOWN * math.prod(spans)).astype(np.float32)
        self.places = [summed(each[None], (n,))[0] / n for each, n in zip(places, spans)]
        self.sides = np.array([self.places[k][1] - self.places[k][0] for k in (0, 0, 1)]) / zoom
        waves = fft.dct(np.eye(count := self.data.shape[1]), norm="ortho", axis=0)
        self._ramp = (waves.T * (np.arange(count) + 1) @ waves / count).astype(np.float32)
        # Edges that are too sharp for the pixels alias, which no image explains either.
        bends = np.diff(data, 2, axis=1) / 6**0.5
        size = max(np.median(np.abs(bends)) / 0.6745, _ALIASED * bends.std())
        draw = np.random.default_rng(0).standard_normal(data.shape, np.float32)
        self._noise = self.energy(self.reduced(size * draw))

    def energy(self, values: Array) -> float:
        return float(np.sum(values * self.weighed(values), dtype=float))

    def weighed(self, values: Array, weights: Array | None = None) -> Array:
        """Apply the fit's metric. A ramp filter lets edges count, and solves end far sooner."""
        weights = self.weights if weights is None else weights
        return weights * (self._ramp @ (weights * values))

    def reduced(self, values: Array) -> Array:
        blurred = ndimage.gaussian_filter(values, [0, *(_BLUR * span for span in self.spans)])
        return (summed(blurred, self.spans) / math.prod(self.spans)).astype(np.float32)

    def unexplained(self, residual: Array) -> float:
        """Return what a residual holds beyond the noise, as a share of the data."""
        size, left = self.energy(self.data), self.energy(residual)
        return math.sqrt(max(left - self._noise, 0) / size) if size else 0.0


class Fit:
    """Least squares for an image within an ``extent``. ``frames`` are a `Beam`'s, in lengths."""

    def __init__(self, coarse: Coarse, frames: Array, extent: Extent) -> None:
        self.coarse, self.extent, sides = coarse, extent, coarse.sides
        across = 2 * math.ceil(extent.radius / sides[0]) + 2
        self.shape = across, across, max(math.ceil((extent.high - extent.low) / sides[2]), 1)
        require_memory(
            _BYTES_PER_CELL * math.prod(self.shape), "the grid of these poses", "check their unit"
        )
        middle = np.array([0, 0, (extent.low + extent.high) / 2])
        self.corner = middle - sides * self.shape / 2
        places = np.arange(across) + 0.5 - across / 2
        inside = (np.hypot(places[:, None], places) <= across / 2)[..., None]
        self.matrix = self.along(frames)
        # Cells that few rays cross, as at a helix's ends, get longer steps.
        crossings = self.matrix.transpose(coarse.weights)
        self.gains = inside / (crossings + (_FEW * crossings.max() or 1))

    def along(self, frames: Array) -> JosephProjector:
        """Return the projector of the same grid along other rays."""
        frames, places = frames.copy(), [each[:, None] for each in self.coarse.places]
        frames[:, 0, 0] -= self.corner
        return JosephProjector(
            Beam(frames / self.coarse.sides, places), self.shape, self.coarse.sides
        )

    def solve(
        self,
        data: Array,
        start: Array | None = None,
        iterations: int = ITERATIONS,
        weights: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return an image and its residual, by conjugate gradients, which keep both up to date."""
        weighed = partial(self.coarse.weighed, weights=weights)
        x = np.zeros(self.shape, np.float32) if start is None else start.copy()
        residual = data.astype(np.float32) - (0 if start is None else self.matrix.forward(x))
        direction, before = np.zeros_like(x), math.inf
        for _ in range(iterations):
            slope = self.matrix.transpose(weighed(residual))
            if not (size := dot(slope.ravel(), (scaled := self.gains * slope).ravel())):
                break
            direction, before = scaled + np.float32(size / before) * direction, size
            change = self.matrix.forward(direction)
            step = np.float32(size / dot(weighed(change).ravel(), change.ravel()))
            x += step * direction
            residual -= step * change
        return x, residual

    def outside(self, pattern: Array) -> Array:
        """Return the part of a pattern in the data that no image explains."""
        return self.solve(pattern)[1]

    def held_out_error(self, iterations: int = ITERATIONS) -> float:
        """Return how well some views are predicted from the others."""
        data, weights = self.coarse.data, self.coarse.weights
        is_held = (np.arange(len(data)) % _HELD_OUT == _HELD_OUT // 2)[:, None, None]
        residual = self.solve(data, None, iterations, weights * ~is_held)[1]
        return float(
            np.sum(residual * self.coarse.weighed(residual, weights * is_held), dtype=float)
        )
