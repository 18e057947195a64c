"""Photographs are stored with a gamma, but the light was blurred before it."""

import warnings
from typing import NamedTuple

import numpy as np
import odl
from scipy import ndimage

from odl_nid._base.validate import Array
from odl_nid.model.problem.busiest import busiest, edges_in
from odl_nid.operators.blur import Blur
from odl_nid.runs.reconstruct import reconstruct

USUAL = 2.2
# Of white. Darker pixels count no more than this, or they would decide how much all is smoothed.
_DARKEST = 0.35
_SIDE, _HELD_OUT = 96, 0.15
_CLEAR = 2.0  # standard errors


class Gamma(NamedTuple):
    """Both the stored values and the light reach ``white``."""

    power: float
    white: float

    def light(self, stored: Array) -> Array:
        return self.white * np.sign(stored) * np.abs(stored / self.white) ** self.power

    def stored(self, light: Array) -> Array:
        return self.white * np.sign(light) * np.abs(light / self.white) ** (1 / self.power)

    def weights(self, channels: Array) -> Array:
        """A camera's noise is about even in the stored values, and so grows with the light."""
        near = ndimage.gaussian_filter(np.nan_to_num(channels), 1, axes=range(1, channels.ndim))
        return np.maximum(near / self.white, _DARKEST) ** (2 - 2 * self.power)


def has_gamma(channels: Array, psf: Array, white: float, stated: float | None = None) -> bool:
    """Tell whether held-out pixels of a busy part are predicted clearly better with a gamma.

    One that the file has ``stated`` stands unless they are predicted clearly worse.
    """
    if stated == 1:
        return False
    shape = tuple(min(n, _SIDE + k) for n, k in zip(channels.shape[1:], psf.shape))
    stored = np.nan_to_num(channels[len(channels) // 2])
    stored = stored[busiest(edges_in(stored), shape)]
    space = odl.uniform_discr([0] * len(shape), shape, shape, dtype="float32")
    blur, inner = (
        Blur(space, psf),
        np.s_[tuple(slice((k - 1) // 2, -(k // 2) or None) for k in psf.shape)],
    )
    held, errors = np.random.default_rng(0).random(shape) < _HELD_OUT, []
    for gamma in (Gamma(1.0, white), Gamma(stated or USUAL, white)):
        options = {"weights": gamma.weights(stored[None])[0] * ~held, "noise": "gaussian"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            x = reconstruct(blur, gamma.light(stored), method="tv", effects="none", **options).x
        errors.append((gamma.stored(blur(x).data) - stored[inner])[held[inner]] ** 2)
    gains, margin = errors[0] - errors[1], -_CLEAR if stated else _CLEAR
    return bool(len(gains) and gains.mean() > margin * gains.std() / len(gains) ** 0.5)
