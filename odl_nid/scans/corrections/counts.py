"""Line integrals and their weights from counts, by what each sample's neighbours predict."""

from typing import Any

import numpy as np

from odl_nid._base.jit import kernel
from odl_nid._base.validate import Array
from odl_nid.model.noise.neighbours import mean_around

#: The photons below which a logarithm is biased, and a count of zero may be chance.
FEW = 40.0
_CHANCE_OF_ZERO = 14.0  # photons
_LEAST = 0.05  # photons


@kernel
def _middle(a: Any, b: Any, c: Any, d: Any) -> Any:
    return (max(min(a, b), min(c, d)) + min(max(a, b), max(c, d))) * np.float32(0.5)


@kernel
def _middle_of_four(counts: Array, out: Array) -> None:
    views, rows, columns = counts.shape
    for v in range(views):
        before, after = abs(v - 1) % views, v + 1 if v + 1 < views else max(v - 1, 0)
        for r in range(rows):
            line, early, late, result = counts[v, r], counts[before, r], counts[after, r], out[v, r]
            for c in range(columns - 2):
                result[c + 1] = _middle(line[c], line[c + 2], early[c + 1], late[c + 1])
            for c, inner in ((0, min(1, columns - 1)), (columns - 1, max(columns - 2, 0))):
                result[c] = _middle(line[inner], line[inner], early[c], late[c])


def expected_counts(counts: Array) -> Array:
    """Return the median of each sample's neighbours in its row, in its own and the next views."""
    _middle_of_four(np.ascontiguousarray(counts), out := np.empty(counts.shape, counts.dtype))
    return out


def photon_size(counts: Array) -> float:
    """Return what one photon reads, from how the readings scatter: variance over mean."""
    bends = np.diff(counts, 2, axis=2) ** 2 / 6
    means = counts[..., :-2] + counts[..., 1:-1] + counts[..., 2:]
    usable = np.isfinite(bends)
    if not usable.any():
        return 0.0
    # The mean of the smaller nine tenths of a squared normal variable is 0.62.
    calm = bends[usable] <= np.percentile(bends[usable], 90)
    level = float(means[usable].mean()) / 3
    return float(bends[usable][calm].mean()) / 0.62 / level if level > 0 else 0.0


def from_few_photons(
    counts: Array, flat: Array, known: Array, photon: float
) -> tuple[Array, Array, Array]:
    """Return attenuation, weights and the usable samples, where counts may be zero.

    The logarithm is replaced by its tangent at the neighbours' mean, which has no bias, and gives
    way to the logarithm itself as the counts grow.
    """
    photons = np.where(known, counts / photon, 0).astype(np.float32)
    sinograms, usable = (np.ascontiguousarray(each.swapaxes(0, 1)) for each in (photons, known))
    mean = np.maximum(mean_around(sinograms, usable, 2), _LEAST).swapaxes(0, 1)
    known = known & ((photons > 0) | (mean < _CHANCE_OF_ZERO))
    softened = np.log(np.maximum(photons + FEW + 0.5 * mean / (mean + FEW), 1) / (mean + FEW))
    return np.log(flat / photon / mean) - (1 + FEW / mean) * softened, photon * mean, known
