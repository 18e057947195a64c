"""The corrections that earlier releases made, for the runs that they left unfinished.

The finished slabs of such a run are checked against its corrected samples bit for bit, so nothing
here may change.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, ndimage

from odl_nid._base.validate import Array
from odl_nid.io.raw import Frames

_FOURTH = np.array([1, -4, 6, -4, 1], np.float32)
_GAIN = float(np.linalg.norm(_FOURTH))
_UNLIT = 0.02  # of the flat field's bright parts


def _spread(values: Array, axis: int | None = None) -> Array:
    return 1.4826 * np.median(np.abs(values), axis=axis)


def _typical(frames: Frames, rows: range) -> Array:
    """Average flats or darks, leaving out what is not finite."""
    values = frames.read(rows)
    known = np.isfinite(values)
    return np.where(known, values, 0).sum(axis=0) / known.sum(axis=0, dtype=np.float32)


@dataclass(frozen=True)
class ReleasedDetector:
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

    def held(self, rows: range) -> "ReleasedDetector":
        """Return the detector with these rows in memory, for several reads from one pass."""
        return replace(self, frames=self.frames.held(rows))

    def pick(self, views: Any) -> "ReleasedDetector":
        return replace(self, frames=self.frames.pick(views))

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


def column_offsets(data: Array, step: int, axis: float | None, wide: int = 0) -> Array:
    """Return each column's constant error. A few may be large, and all may have a small one."""
    some = data[::step]
    rough = ndimage.correlate1d(some, _FOURTH, axis=1, mode="mirror")
    typical = np.median(rough, axis=0)
    unsteady = np.ptp([np.median(part, axis=0) for part in np.array_split(rough, 3)], axis=0)
    spread = _spread(rough - typical, 0) + 1e-7 * (
        span := float(np.ptp(np.median(some, axis=0)) + 1e-3 * np.ptp(some)) + 1e-12
    )
    rough = ndimage.correlate1d(data, _FOURTH, axis=1, mode="mirror")
    seen = np.clip(rough, typical - 2 * spread, typical + 2 * spread).mean(axis=0, dtype=float)
    chance = spread / len(data) ** 0.5
    # A centred cylinder's edge is in the same column in every view too. Unlike a stripe, it is a
    # lasting change of slope.
    profile = np.pad(
        ndimage.median_filter(np.median(some, axis=0), 5, mode="nearest"),
        3,
        "reflect",
        reflect_type="odd",
    )
    kinks = ndimage.maximum_filter1d(np.abs(profile[6:] - 2 * profile[3:-3] + profile[:-6]), 3)
    doubt = (
        (kinks * (0.05 + 2 * kinks / span)) ** 2
        + (0.3 * chance) ** 2
        + np.maximum(unsteady - 6 * spread / len(some) ** 0.5, 0) ** 2
    )
    doubt[[0, 1, -2, -1]] = np.inf
    calm = np.sqrt(doubt) <= np.percentile(np.sqrt(doubt[2:-2]), 70)
    everywhere = wide > 0 or np.percentile(np.abs(seen / chance)[calm], 25) > 1 and len(seen) > 128
    least = np.maximum(chance, _spread(seen[calm]) * everywhere) / _GAIN
    offsets, left = np.abs(seen) / 6, np.zeros_like(seen)
    for _ in range(12):
        trust, bands = 1 / (doubt + left**2 / 4), np.zeros((5, len(seen)))
        for lag in range(5):
            taps = np.r_[np.zeros(lag), _FOURTH[lag:] * _FOURTH[: 5 - lag]][::-1]
            bands[lag] = ndimage.correlate1d(trust, taps[::-1], mode="constant")
        bands[0] += 1 / (least**2 + offsets**2 * (not wide))
        offsets = linalg.solveh_banded(
            bands, np.convolve(trust * seen, _FOURTH, "same"), lower=True
        )
        left = seen - np.convolve(offsets, _FOURTH, "same")
    offsets *= everywhere | (
        np.abs(offsets) > 3.3 * least + (0.03 + kinks / span / 2) * kinks + 2e-3 * span
    )
    if (
        axis is not None
    ):  # A thin tube about the axis shows on both sides of it, and a pixel does not.
        columns = np.arange(len(seen))
        mirrored = np.interp(
            2 * axis - columns, columns, ndimage.maximum_filter1d(offsets, 3), 0, 0
        )
        offsets[
            ndimage.binary_dilation(np.minimum(offsets, 3 * mirrored) > 0.08 * span, iterations=4)
        ] = 0
    if (
        everywhere and len(seen) >= 150 and wide < 2
    ):  # Wider bands are single columns of a binned detector.
        count = len(seen) // 3
        rest = (data - offsets.astype(data.dtype))[:, : 3 * count]
        binned = (rest[:, ::3] + rest[:, 1::3] + rest[:, 2::3]) / 3
        bands = column_offsets(binned, step, None, wide + 1)
        offsets += ndimage.map_coordinates(bands, [(np.arange(len(seen)) - 1) / 3], mode="nearest")
    return offsets.astype(data.dtype)
