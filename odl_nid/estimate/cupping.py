"""The response, where only the image can show it.

A round object looks alike from all sides, so a bent response leaves its views consistent. It shows
as cupping: slopes in regions that have no edges, of the very shape that its outline predicts.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from odl_nid._base.validate import Array
from odl_nid.estimate.images import Plane
from odl_nid.estimate.judge import SHOWN
from odl_nid.estimate.sample import Sample
from odl_nid.model.binning import summed
from odl_nid.model.effects.base import Effect

_SMOOTHING, _CLEARANCE = 1.2, 3  # cells
_EDGE = 3.0  # times the usual slope
_MATTER = 0.25  # of the densest matter
_BLOCKS = 12  # along each side, whose errors are taken to be independent
_EXPLAINED = 0.75  # of the energy of the blocks' mean slopes
_MOST_BEND = 0.8


class Cupping(NamedTuple):
    #: That of the effect's first pattern, and its standard error.
    amount: float
    error: float
    #: The share of the slopes that it explains.
    explained: float

    @property
    def is_shown(self) -> bool:
        is_clear = self.amount**2 > 2 * SHOWN * self.error**2
        return is_clear and self.explained > _EXPLAINED and 0 < -self.amount < _MOST_BEND


def _slopes(image: Array) -> Array:
    return np.array([ndimage.gaussian_filter(image, _SMOOTHING, each) for each in ((1, 0), (0, 1))])


def _level(image: Array, matter: Array) -> Array:
    """Tell which cells of matter lie clear of all edges."""
    slopes = np.hypot(*_slopes(image))
    usual = np.percentile(slopes[matter], 35)
    return ndimage.binary_erosion(matter & (slopes < _EDGE * usual), iterations=_CLEARANCE)


def cupping_of(effect: Effect, sample: Sample) -> Cupping:
    """Fit the effect's first pattern to the slopes in the image of the sample's middle row.

    The pattern's own image shares the object's texture and noise. So both sides are weighed by the
    slopes that evenly dense matter of the same outline would have, which do not.
    """
    plane, data, row = Plane(sample.frame), sample.filled, sample.data.shape[2] // 2
    image = plane.image(data[..., row])
    smooth = ndimage.gaussian_filter(image, _SMOOTHING)
    densest = np.percentile(smooth[plane.inside], 98)
    matter = ndimage.binary_opening(plane.inside & (smooth > _MATTER * densest))
    if not matter.any():
        return Cupping(0.0, np.inf, 0.0)
    lengths = plane.project(matter * smooth[matter].mean())[..., None]
    level, span = _level(image, matter), max(len(image) // _BLOCKS, 1)

    def in_blocks(values: Array) -> Array:
        return summed(values * level, (span, span)).reshape(2, -1).astype(float)

    seen = _slopes(image)
    own = _slopes(plane.image(effect.patterns(data, sample.frame)[0][..., row]))
    predicted = _slopes(plane.image(effect.patterns(lengths, sample.frame)[0][..., 0]))
    pulls, sizes = (in_blocks(predicted * each).sum(axis=0) for each in (seen, own))
    if not sizes.sum() > 0:
        return Cupping(0.0, np.inf, 0.0)
    amount = pulls.sum() / sizes.sum()
    error = np.linalg.norm(pulls - amount * sizes) / sizes.sum()
    before, after = (np.sum(in_blocks(each) ** 2) for each in (seen, seen - amount * own))
    return Cupping(float(amount), float(error), float(1 - after / (before or 1)))
