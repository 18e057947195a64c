"""Small reconstructions that tell how well a geometry explains a sinogram.

A guess at the axis or the direction only moves or mirrors the data on a wide, virtual detector. So
all guesses share one projector, and are solved side by side as the slices of a stack. Lengths are
in detector columns, as they appear at the axis.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from odl_nid._base.validate import Array
from odl_nid.operators.ray.beam import Beam
from odl_nid.operators.ray.halves import cut_rays
from odl_nid.operators.ray.stack import StackProjector
from odl_nid.scans.geometry.turns import coverage, unwrapped

_BLUR = 0.9  # cells. It hides the grid from the data.
_VIEWS_PER_CELL = 1.3


class Guess(NamedTuple):
    sinogram: Array
    axis: float
    reverse: bool = False


def _beam(angles: Array, cells: int, source: float | None) -> Beam:
    along = np.c_[np.cos(angles), np.sin(angles)]
    frames, onward = np.zeros((len(angles), 2, 2, 2)), along[:, ::-1] * [-1, 1]
    frames[:, 0, 0], frames[:, 0, 1], frames[:, 1, 0] = cells / 2, along, onward
    if source:
        frames[:, 1, 1] = along / source
    return Beam(frames, [(np.arange(cells) + 0.5 - cells / 2)[:, None]], (np.ones(cells),))


class Bench:
    """A grid with cells of ``pitch``, out to ``reach``. ``source`` is a fan's distance."""

    def __init__(self, angles: Array, source: float | None, pitch: float, reach: float) -> None:
        self.pitch, cells = pitch, 2 * math.ceil(reach / pitch) + 2
        order = np.argsort(angles := unwrapped(angles))
        count = min(len(order), round(_VIEWS_PER_CELL * cells))
        self.views = order[np.linspace(0, len(order) - 1, count).round().astype(int)]
        beam = _beam(angles[self.views], cells, source and source / pitch)
        halves = cut_rays(*beam.lines(), (cells, cells), np.ones(2))
        self.matrix = StackProjector(
            halves, np.full((1, 1), 0.5), (cells, cells, 1), beam.shape, "f"
        )
        self.places = beam.coordinates[0]
        radius = min(cells / 2, 0.8 * (source or math.inf) / pitch)
        self.inside = (np.hypot(self.places, self.places.T) <= radius)[..., None].astype("f")
        # A ramp, as far as the views are dense enough for it, lets few iterations converge.
        dense = count / max(coverage(angles), np.pi) / cells
        ramp = np.clip(fft.rfftfreq(2 * cells), 0.5 / cells, max(dense, 0.5 / cells))
        self.filter = linalg.toeplitz(fft.irfft(ramp)[:cells]).astype("f")
        probe = np.random.default_rng(0).random((cells, cells, 1), "f")
        for _ in range(8):
            probe = self._back(self.matrix.forward(probe / np.sum(probe**2) ** 0.5))
        self.step = 0.85 / float(np.sum(probe**2)) ** 0.5

    def _back(self, residual: Array, trust: Array | float = 1.0) -> Array:
        return self.inside * self.matrix.transpose(trust * (self.filter @ residual))

    def _placed(self, guess: Guess) -> tuple[Array, Array]:
        """Return the data on the virtual detector, and how far known samples cover its bins."""
        columns = (np.arange(guess.sinogram.shape[1]) - guess.axis) * (1 - 2 * guess.reverse)
        distances = np.minimum(np.abs(columns / self.pitch - self.places) / _BLUR, 7).astype("f")
        shares = np.exp(-0.5 * distances**2)
        values = guess.sinogram[self.views].astype("f")
        # BLAS would leave its threads spinning, in the way of ours.
        placed = np.einsum("vc,bc->vb", np.nan_to_num(values), shares)
        totals = shares.sum(axis=1)[None]
        if not (known := np.isfinite(values)).all():
            totals = np.maximum(np.einsum("vc,bc->vb", known.astype("f"), shares), 1e-20)
        covered = totals / (self.pitch * _BLUR * (2 * np.pi) ** 0.5)
        return placed / totals, np.broadcast_to(np.clip(5 * covered - 4, 0, 1), placed.shape)

    def misfits(self, guesses: Sequence[Guess], iterations: int = 30) -> Array:
        """Return the share of each sinogram's energy that no non-negative image explains."""
        data, trust = (np.stack(each, -1).astype("f") for each in zip(*map(self._placed, guesses)))
        x = ahead = np.zeros((*self.inside.shape[:2], len(guesses)), "f")
        for k in range(iterations):
            pull = self._back(trust * (self.matrix.forward(ahead) - data), trust)
            x, before = np.maximum(ahead - self.step * pull, 0), x
            ahead = x + k / (k + 3) * (x - before)
        left, whole = (
            np.sum(each * (self.filter @ each), axis=(0, 1), dtype=float)
            for each in (trust * (self.matrix.forward(x) - data), trust * data)
        )
        return (left + 1e-30) / (whole + 1e-30)
