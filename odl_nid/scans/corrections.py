"""From detector readings to line integrals and their weights. Arrays are (views, rows, columns)."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from odl_nid._base.validate import Array
from odl_nid.operators.fbp import fill_gaps
from odl_nid.scans.raw import Frames, ScanError

VALUES = ("counts", "transmission", "attenuation")
_EDGE = 0.025  # of the detector's width
# Smaller air offsets, as a fraction of the largest attenuation, are left to the reconstruction.
_LEAST_AIR = 0.02


def infer_values(sample: Array) -> str:
    """Tell what a scan without flats holds: an object lowers intensity and raises attenuation."""
    known = np.isfinite(sample)
    low, high = np.percentile(sample[known], [0.1, 99.9])
    values = np.clip(filled(sample, known), low, high)
    profile, width = values.mean(axis=(0, 1)), max(round(2 * _EDGE * sample.shape[2]), 1)
    # If the object covers one edge, the other is the one that stays the same from view to view.
    edges = values[..., :width].mean(axis=2), values[..., -width:].mean(axis=2)
    excess = min(edges, key=lambda edge: edge.std(axis=0).mean()).mean() - profile.mean()
    if abs(excess) <= 0.05 * np.ptp(profile) or excess > 0 and low < -0.2 * high:
        raise ScanError("the values could be intensities or attenuation; say which with --values")
    return "attenuation" if excess < 0 else "transmission" if high < 1.5 else "counts"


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

    def read(self, rows: range) -> tuple[Array, Array]:
        """Return attenuation and weights. Unusable samples have zero for both."""
        data = self.frames.read(rows)
        with np.errstate(all="ignore"):
            if self.values == "attenuation":
                known = np.isfinite(data)
                return np.where(known, data, 0), known.astype(np.float32)
            dark = _typical(self.darks, rows) if self.darks else 0
            data -= dark
            flat = _typical(self.flats, rows) - dark if self.flats else 1
            attenuation = -np.log(data / flat)
            known = np.isfinite(attenuation) & (data > 0)
        # A pixel that often reads nothing while both neighbours work is broken in every view.
        failures = np.pad(1 - known.mean(axis=0), ((0, 0), (1, 1)))
        known &= failures[:, 1:-1] < 0.1 + 3 * np.maximum(failures[:, :-2], failures[:, 2:])
        # The variance of the logarithm of a photon count is one over the count.
        weights = data if self.values == "counts" and self.photon_weights else np.float32(1)
        return np.where(known, attenuation, 0), np.where(known, weights, 0)


def sides_cut(sample: Array) -> tuple[bool, bool]:
    """Tell whether the object reaches beyond the detector's first and last column, in any view."""
    width = max(round(_EDGE * sample.shape[2]), 1)
    smooth = uniform_filter1d(sample, max(len(sample) // 12, 1), axis=0)
    smooth -= np.percentile(smooth, 1, axis=(1, 2), keepdims=True)
    span, cut = np.percentile(smooth, 99.5), []
    for side in (smooth, smooth[..., ::-1]):
        noise = np.median(np.abs(np.diff(side[..., : width + 1], axis=2)))
        rise, early = (side[..., k] - side[..., 0] for k in (width, max(width // 2, 1)))
        # Air is level and low. An object that ends just inside the detector rises only late.
        rising = (rise > 0.01 * span + 4 * noise) & (early > 0.2 * rise)
        high = side[..., :width].min(axis=2) > 0.15 * span + 4 * noise
        cut.append(bool(rising.mean(axis=0).max() > 0.1 or high.any()))
    return cut[0], cut[1]


def air_offsets(sample: Array, sees_air: bool, calibrated: bool, notes: list[str]) -> Array:
    """Return the attenuation that air reads in each view, or zeros if none is to be taken off."""
    offsets = np.zeros(len(sample))
    if not sees_air:
        if not calibrated:
            offsets += np.percentile(sample, 0.5)
            notes.append(
                "air: none in view and no flats, so the brightest samples stand for it (--flats)"
            )
        return offsets
    profile = sample.mean(axis=0)
    span = float(np.percentile(sample, 99.5) - profile.min())
    air = sample[:, profile <= np.percentile(profile, 2) + 0.02 * span]
    by_view = np.median(air, axis=1)
    level = float(np.median(by_view))
    if not calibrated or abs(level) > _LEAST_AIR * span:
        offsets += level
        notes.append(
            f"air: reads {np.exp(-level):.4g} as an intensity, and is set to zero attenuation"
        )
    noise = np.median(np.abs(air - by_view[:, None])) * 1.86 / air.shape[1] ** 0.5
    if np.subtract(*np.percentile(by_view, [84, 16])) / 2 > 3 * noise + 1e-3 * span:
        offsets = by_view
        notes.append("air: varies between views, so each view is normalised by its own")
    return offsets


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

    def total(values: Array) -> Array:
        views, height, width = values.shape
        part = values[:, : height // rows * rows, : width // columns * columns]
        return part.reshape(views, -1, rows, width // columns, columns).sum(
            axis=(2, 4), dtype=np.float32
        )

    return total(data) / np.maximum(total(weights > 0), 1), total(weights)
