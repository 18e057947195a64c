"""From detector readings to line integrals and their weights. Arrays are (views, rows, columns)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.io.raw import Frames
from odl_nid.model.reducer import averaged, summed
from odl_nid.operators.fbp import fill_gaps

VALUES = ("counts", "transmission", "attenuation")
_UNLIT = 0.02  # of the flat field's bright parts


def filled(data: Array, known: Array) -> Array:
    """Interpolate the unknown samples along each detector row."""
    return fill_gaps(data.swapaxes(1, 2), known.swapaxes(1, 2)).swapaxes(1, 2)


def _typical(frames: Frames, rows: range) -> Array:
    """Average flats or darks, leaving out what is not finite."""
    values = frames.read(rows)
    known = np.isfinite(values)
    return np.where(known, values, 0).sum(axis=0) / known.sum(axis=0, dtype=np.float32)


@dataclass(frozen=True)
class Detector:
    """The frames of a scan, and how to turn them into attenuation."""

    frames: Frames
    flats: Frames | None
    darks: Frames | None
    values: str
    photon_weights: bool
    #: Numbers that stand in for missing darks and flats.
    dark_level: float = 0.0
    flat_level: float | None = None
    #: The columns that the beam reaches, if not all.
    lit: range | None = None

    def held(self, rows: range) -> "Detector":
        """Return the detector with these rows in memory, for several reads from one pass."""
        return replace(self, frames=self.frames.held(rows))

    def read(self, rows: range) -> tuple[Array, Array]:
        """Return attenuation and weights. Unusable samples have zero for both."""
        data = self.frames.read(rows)
        with np.errstate(all="ignore"):
            if self.values == "attenuation":
                known = np.isfinite(data)
                return np.where(known, data, 0), known.astype(np.float32)
            dark = _typical(self.darks, rows) if self.darks else self.dark_level
            data -= dark
            flat: Any = _typical(self.flats, rows) - dark if self.flats else 1
            if self.flat_level and not self.flats:
                flat = self.flat_level - dark
            attenuation = -np.log(data / flat)
            known = np.isfinite(attenuation) & (data > 0)
            if self.flats:
                known &= flat > _UNLIT * np.percentile(np.nan_to_num(flat), 90, axis=1)[:, None]
        if self.lit:
            known[..., : self.lit.start] = known[..., self.lit.stop :] = False
        # A pixel that often reads nothing while both neighbours work is broken in every view.
        failures = np.pad(1 - known.mean(axis=0), ((0, 0), (1, 1)))
        known &= failures[:, 1:-1] < 0.1 + 3 * np.maximum(failures[:, :-2], failures[:, 2:])
        # The variance of the logarithm of a photon count is one over the count.
        weights = data if self.values == "counts" and self.photon_weights else np.float32(1)
        return np.where(known, attenuation, 0), np.where(known, weights, 0)


def without_stripes(data: Array, weights: Array, angles: Array) -> Array:
    """Remove the stripes that become rings, with algotom's combined filter."""
    from algotom.prep.removal import remove_all_stripe

    order, out = np.argsort(angles), filled(data, weights > 0)
    large, small = (min(size, data.shape[2] // share) | 1 for size, share in ((51, 8), (21, 24)))
    for row in range(data.shape[1]):
        if np.ptp(out[:, row]) > 0:
            out[order, row] = remove_all_stripe(out[order, row], 3.0, max(large, 3), max(small, 3))
    return np.where(weights > 0, out, 0)


def binned(data: Array, weights: Array, rows: int, columns: int) -> tuple[Array, Array]:
    """Average blocks of usable samples. Rows and columns that are left over are dropped."""
    if rows == columns == 1:
        return data, weights

    return averaged(data, weights > 0, (rows, columns))[0], summed(weights, (rows, columns))
