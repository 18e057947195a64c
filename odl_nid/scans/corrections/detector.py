"""From detector readings to line integrals and their weights. Arrays are (views, rows, columns)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.io.raw import Frames
from odl_nid.model.binning import averaged, summed
from odl_nid.operators.fbp import fill_gaps
from odl_nid.scans.corrections.counts import expected_counts, from_few_photons
from odl_nid.scans.corrections.references import EachRay, References

VALUES = ("counts", "transmission", "attenuation")
_UNLIT = 0.02  # of the flat field's bright parts


def filled(data: Array, known: Array) -> Array:
    """Interpolate the unknown samples along each detector row."""
    return fill_gaps(data.swapaxes(1, 2), known.swapaxes(1, 2)).swapaxes(1, 2)


@dataclass(frozen=True)
class Detector:
    """The frames of a scan, and how to turn them into attenuation."""

    frames: Frames
    flats: References | EachRay | None
    darks: References | None
    values: str
    photon_weights: bool
    #: Each view's place among all that were taken.
    places: Array
    #: Numbers that stand in for missing darks and flats.
    dark_level: float = 0.0
    flat_level: float | None = None
    #: The columns that the beam reaches, if not all.
    lit: range | None = None
    #: What one photon reads, if samples have so few that it matters.
    photon: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first releases stored plain frames as flats and darks, and no places."""
        for role in ("flats", "darks"):
            if isinstance(state[role], Frames):
                state[role] = References((state[role],))
        vars(self).update({"places": np.arange(state["frames"].shape[0]), **state})

    @property
    def is_calibrated(self) -> bool:
        """Whether air should read zero attenuation as it is."""
        return self.values != "counts" or bool(self.flats or self.flat_level)

    def held(self, rows: range) -> "Detector":
        """Return the detector with these rows in memory, for several reads from one pass."""
        return replace(self, frames=self.frames.held(rows))

    def pick(self, views: Any) -> "Detector":
        return replace(self, frames=self.frames.pick(views), places=self.places[views])

    def counts(self, rows: range) -> tuple[Array, Any]:
        """Return the readings and the flat field, both less the dark field."""
        data = self.frames.read(rows)
        dark = self.darks.at(rows, self.places) if self.darks else self.dark_level
        data -= dark
        if self.flats:
            return data, self.flats.at(rows, self.places) - dark
        return data, self.flat_level - dark if self.flat_level else np.float32(1)

    def read(self, rows: range) -> tuple[Array, Array]:
        """Return attenuation and weights. Unusable samples have zero for both."""
        with np.errstate(all="ignore"):
            if self.values == "attenuation":
                known = np.isfinite(data := self.frames.read(rows))
                return np.where(known, data, 0), known.astype(np.float32)
            counts, flat = self.counts(rows)
            known = np.isfinite(counts) & (flat > 0)
            if self.flats:
                bright = np.percentile(np.nan_to_num(flat), 90, axis=-1, keepdims=True)
                known &= flat > _UNLIT * bright
            if self.lit:
                known[..., : self.lit.start] = known[..., self.lit.stop :] = False
            if self.photon:
                attenuation, weights, known = from_few_photons(counts, flat, known, self.photon)
            else:
                attenuation, known = counts / flat, known & (counts > 0)
                np.negative(np.log(attenuation, out=attenuation), out=attenuation)
            known &= np.isfinite(attenuation)
        if not known.all():
            # A pixel that often reads nothing while both neighbours work is broken in every view.
            failures = np.pad(1 - known.mean(axis=0), ((0, 0), (1, 1)))
            known &= failures[:, 1:-1] < 0.1 + 3 * np.maximum(failures[:, :-2], failures[:, 2:])
            attenuation[~known] = counts[~known] = 0
        if self.values != "counts" or not self.photon_weights:
            return attenuation, known.astype(np.float32)
        if not self.photon:
            # The variance of a count's logarithm is one over the count that was to be expected.
            weights = expected_counts(counts)
            np.copyto(weights, counts, where=~(weights > 0))
        return attenuation, weights if known.all() else weights * known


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
