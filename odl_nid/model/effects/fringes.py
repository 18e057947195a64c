"""The bright and dark fringes that free propagation adds to edges."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, ndimage
from scipy.optimize import brentq

from odl_nid._base.validate import Array, positive
from odl_nid.model.effects.base import Effect, Frame, fitted
from odl_nid.model.effects.frame import outer_air
from odl_nid.model.noise.level import spread
from odl_nid.operators.fbp import fill_gaps

_KEV_METRES = 1.23984198e-9  # A photon's energy times its wavelength.
_MOST_VIEWS, _MOST_ROWS = 120, 16
_BRIGHTER = 3.0  # than air, in deviations of the noise
_NEAR = 4  # samples between a bright fringe and its dark one
_LEAST_SHARE = 0.4  # of the lines, which must show a bright fringe
_SHORTEST, _LONGEST = 0.4, 60.0  # samples
_DARKEST = 30.0  # Beyond this, the values are no attenuation.


def paganin(data: Array, lengths: tuple[float, float]) -> Array:
    """Return attenuation whose transmission is filtered by 1/(1 + L²k²), with L in samples."""
    squares = sum(
        np.ix_(
            *(
                (length * np.pi * np.arange(n) / n) ** 2
                for length, n in zip(lengths, data.shape[1:])
            )
        )
    )
    spectrum = fft.dctn(np.exp(-data), axes=(1, 2)) / np.asarray(1 + squares, data.dtype)
    return -np.log(np.maximum(fft.idctn(spectrum, axes=(1, 2)), math.exp(-_DARKEST)))


@dataclass(frozen=True, repr=False)
class Fringes(Effect):
    """Phase fringes behind one material, which Paganin's filter takes out.

    Without arguments the filter is the weakest that leaves nothing brighter than air.

    Parameters
    ----------
    delta_beta : float, optional
        The material's δ/β. With it, the filter follows from the physics.
    energy : float, optional
        In keV. The default is the scan's.
    distance : float, optional
        From the sample to the detector, in metres. The default is the scan's.
    """

    delta_beta: float | None = None
    energy: float | None = None
    distance: float | None = None

    def __post_init__(self) -> None:
        for name in ("delta_beta", "energy", "distance"):
            if getattr(self, name) is not None:
                positive(name, getattr(self, name))

    def from_physics(self, pixel: float, energy: float | None, distance: float | None) -> Self:
        """Set the filter for pixels of this many metres, with the file's values as defaults.

        :meta private:
        """
        energy, distance = self.energy or energy, self.distance or distance
        if not (energy and distance and self.delta_beta):
            lacking = "distance" if energy else "energy"
            raise ValueError(f"Paganin's filter needs the {lacking}, which the scan does not give")
        area = _KEV_METRES / energy * distance * self.delta_beta / (4 * math.pi)
        return self.with_parameters(np.array([area**0.5 / pixel]))

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return none, since a sharper image would explain fringes as well."""
        return []

    def describe(self) -> str:
        """Return the filter's length."""
        return f"phase fringes are taken out by Paganin's filter of {fitted(self)[0]:.2g} pixels"

    def _lengths(self, length: float, frame: Frame) -> tuple[float, float]:
        return length / frame.spans[0], length / frame.spans[1] * frame.pitch[0] / frame.pitch[1]

    def undo(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array]:
        """Filter each view."""
        return paganin(fill_gaps(data, weights > 0), self._lengths(fitted(self)[0], frame)), weights

    def guess(self, data: Array, weights: Array, frame: Frame) -> Self | None:
        """A fringe is brighter than the air beyond it, and has a darker one on its other side."""
        first = max(data.shape[2] - _MOST_ROWS, 0) // 2
        some = np.s_[:: len(data) // _MOST_VIEWS + 1, :, first : first + _MOST_ROWS]
        data = fill_gaps(data[some], weights[some] > 0)
        if not frame.has_air or np.abs(data).max() > _DARKEST or data.shape[1] < 8 * _NEAR:
            return None
        in_air = outer_air(profile := data.mean(axis=0))
        if not in_air.any():
            return None
        # The air's scatter includes what its pixels show in all views.
        air = float(np.median(data[:, in_air]))
        noise = spread(data[:, in_air] - air) + 1e-3 * np.ptp(profile)
        depth = air - data
        darkest = ndimage.maximum_filter1d(-depth, 2 * _NEAR + 1, axis=1)
        is_peak = depth == ndimage.maximum_filter1d(depth, 2 * _NEAR + 1, axis=1)
        bright = is_peak & (depth > _BRIGHTER * noise) & (darkest > np.maximum(depth, 8 * noise))
        columns = np.count_nonzero(bright.any(axis=0), axis=0).max()
        lines = np.count_nonzero(darkest.max(axis=1) > 8 * noise)
        fringed = np.count_nonzero(bright.any(axis=1))
        if columns < 2 or not lines or fringed < _LEAST_SHARE * lines:
            return None
        # Noise chose these samples too, so they are judged with their neighbours.
        around = ndimage.binary_dilation(bright, np.ones((1, 3, 1), bool)) & (depth > -noise)

        def brightness(length: float) -> float:
            return air - float(paganin(data, self._lengths(length, frame))[around].mean())

        longest = _LONGEST * frame.spans[0]
        if brightness(_SHORTEST * frame.spans[0]) <= 0 or brightness(longest) >= 0:
            return None
        return self.with_parameters(np.array([brentq(brightness, 0, longest, xtol=0.01)]))

    def rows_reached(self) -> int:
        """Return five lengths of the filter."""
        return math.ceil(5 * fitted(self)[0])
