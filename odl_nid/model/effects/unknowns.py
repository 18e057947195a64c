"""One pattern's parameters as unknowns of a least-squares problem, with the sizes to expect."""

from copy import copy
from typing import Any

import numpy as np
from scipy import fft, ndimage

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import SHARED_AXES, Effect, Frame
from odl_nid.model.effects.rings import Roundness
from odl_nid.model.effects.scores import decoys
from odl_nid.model.noise.level import spread

_KEPT = {"view": "v", "pixel": "cr", "scan": ""}
_SPIKE = 3.0  # deviations from the neighbours' median
_GENEROUS = 2.0  # The image takes up about half of an effect before that is fitted.
_OPEN = 15.0  # A first image may have taken up nearly all of it.
_LEAST_POWER = 0.1  # of the noise's
_FREE = 1e6  # times the noise's power


def summed_for(per: str, first: Array, second: Array) -> Array:
    """Add up the products over the samples that share a parameter."""
    shape = [1 if axis in SHARED_AXES[per] else n for axis, n in enumerate(first.shape)]
    second = np.broadcast_to(second, first.shape)
    return np.einsum(f"vcr,vcr->{_KEPT[per]}", first, second).reshape(shape).astype(float)


class Unknown:
    """The parameters are a stationary series along the columns or the views, plus a few spikes.

    The spectrum of the one and the places of the other are read off the ``present`` parameters and
    the residual. A vector of unknowns holds the series and the spikes. ``seen`` has the residual,
    its weights, and what those are once the effect's doubt is added to the noise. A ``carrier``
    takes a pixel's samples to where they lie once the views are shifted back. ``number`` says which
    of the effect's patterns this is.
    """

    def __init__(
        self,
        effect: Effect,
        number: int,
        pattern: Array,
        present: Array,
        seen: tuple[Array, Array, Array],
        frame: Frame,
        is_new: bool,
        roundness: Roundness | None = None,
        carrier: Any = None,
    ) -> None:
        residual, weights, trust = seen
        self.per, self.pattern, self.axis = effect.per, pattern, int(effect.per == "pixel")
        self.carrier, self.shape = carrier, weights.shape
        energy = summed_for(self.per, weights * pattern, pattern)
        usual = float(energy.mean()) or 1.0
        present = np.broadcast_to(present, energy.shape)
        self.energy = energy + 0.1 * usual
        if self.per == "scan":
            spikes, self.power = np.zeros_like(energy), np.full(energy.shape, _FREE / usual)
        else:
            rough = present - self.back(weights * residual)[0] / self.energy
            bumps = rough - ndimage.median_filter(rough, 5, mode="mirror", axes=self.axis)
            sure = summed_for(self.per, trust * pattern, pattern) + 1e-3 * usual
            is_spike = bumps**2 > _SPIKE**2 * np.maximum(spread(bumps) ** 2, 1 / sure)
            spikes = bumps * is_spike * (roundness.edges == 0 if roundness else 1)
            feigned: Array | float = 1 / usual
            if self.per == "pixel":
                decoy = self._as_decoy(frame).back(weights * residual)[0]
                feigned = np.maximum(feigned, effect._power(decoy / self.energy, self.axis, frame))
            power = effect._power(rough - spikes, self.axis, frame) - feigned
            power = np.maximum(_GENEROUS * power, _LEAST_POWER / usual)
            if number in effect._white:
                power[:] = power.flat[-1] * (1 + is_new * _OPEN / _GENEROUS)
            elif is_new:
                power += _OPEN * np.mean(rough**2)
            if roundness and number == 0:  # Offsets may have any mean, since the air tells it.
                power[:, 0] += frame.has_air * _GENEROUS * rough.shape[1] * np.mean(rough**2)
                power = np.minimum(power, roundness.most_power + _LEAST_POWER / usual)
            # An image takes up more of the low frequencies, so they are no weaker than they seem.
            self.power = np.flip(np.maximum.accumulate(np.flip(power), self.axis))
        self.variance = _GENEROUS * spikes**2 + 1e-6 / usual
        held = np.where(spikes != 0, present, 0)
        self.start = np.array([present - held, held])
        self._shares = self.power / (self.power + 1 / usual)

    def placebo(self, frame: Frame) -> "Unknown":
        """Return unknowns of the same sizes, whose course in time no fault follows.

        Fitted alongside and then discarded, they take from the image as much as these do. That
        stays in the residual, and so shows how much of a fit is the object's own detail.
        """
        other = self._as_decoy(frame)
        other.start = np.zeros_like(self.start)
        other.variance = np.full_like(self.variance, self.variance.min())
        return other

    def _as_decoy(self, frame: Frame) -> "Unknown":
        other = copy(self)
        other.pattern = self.pattern * decoys(frame)[0].astype(self.pattern.dtype)
        return other

    def _filtered(self, values: Array, gains: Array) -> Array:
        waves = fft.dct(values, axis=self.axis, norm="ortho")
        return fft.idct(gains * waves, axis=self.axis, norm="ortho")

    def forward(self, vector: Array) -> Array:
        samples = vector.sum(axis=0).astype(self.pattern.dtype) * self.pattern
        return samples if self.carrier is None else self._carried(self.carrier, samples)

    def _carried(self, matrix: Any, samples: Array) -> Array:
        flat = np.broadcast_to(samples, self.shape).reshape(-1, self.shape[2])
        return (matrix @ flat).reshape(self.shape)

    def back(self, samples: Array) -> Array:
        samples = samples if self.carrier is None else self._carried(self.carrier.T, samples)
        return np.array([summed_for(self.per, samples, self.pattern)] * 2)

    def prior(self, vector: Array) -> Array:
        """Return the gradient of the prior's negative logarithm."""
        return np.array([self._filtered(vector[0], 1 / self.power), vector[1] / self.variance])

    def eased(self, slope: Array) -> Array:
        """Return about the step that would undo ``slope``, if nothing else moved."""
        root = np.sqrt(self.energy)
        series = self._filtered(slope[0] / root, self._shares) / root
        return np.array([series, slope[1] / (self.energy + 1 / self.variance)])


class Slack:
    """An offset for some pixels that takes up the grid's own errors, and corrects nothing."""

    def __init__(self, sizes: Array, present: Array, weights: Array) -> None:
        self.start, self.dtype = present[None], weights.dtype
        self.energy = weights.sum(axis=0, keepdims=True, dtype=float)
        self.variance = sizes**2 + 1e-6 / (self.energy.mean() or 1)

    def forward(self, vector: Array) -> Array:
        return vector[0].astype(self.dtype)

    def back(self, samples: Array) -> Array:
        return samples.sum(axis=0, keepdims=True)[None].astype(float)

    def prior(self, vector: Array) -> Array:
        return vector / self.variance

    def eased(self, slope: Array) -> Array:
        return slope / (self.energy + 1 / self.variance)
