"""The shifted Perona-Malik penalty of the paper's NID 2."""

import math
from dataclasses import dataclass

import numpy as np

from odl_nid._base.validate import Array, nonnegative, positive
from odl_nid.penalties.base import Penalty


@dataclass(frozen=True)
class ShiftedPeronaMalik(Penalty):
    """Perona-Malik diffusion that begins at the gradient magnitude ``shift``.

    Parameters
    ----------
    threshold : float
        λ, the width of the diffusivity's decay above ``shift``, in value per length.
    shift : float
        s_k, in value per length.
    onset : float
        The fraction of ``shift`` just below it over which the diffusivity rises from 0 to 1.
        Zero gives the paper's exact form, whose jump breaks the convergence theorem's premise.
    """

    threshold: float
    shift: float
    onset: float = 0.25

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", positive("threshold", self.threshold))
        object.__setattr__(self, "shift", nonnegative("shift", self.shift))
        object.__setattr__(self, "onset", nonnegative("onset", self.onset))
        if self.onset > 1:
            raise ValueError(f"onset is a fraction of shift, at most 1; got {self.onset:g}")

    def _progress(self, s: Array) -> Array:
        """Return how far each magnitude has come through the onset, from 0 to 1."""
        if (width := self.onset * self.shift) == 0:
            return (s >= self.shift).astype(s.dtype)
        return np.clip((s - self.shift) / width + 1, 0, 1)

    def value(self, s2: Array) -> Array:
        s = np.sqrt(s2)
        t, width = self._progress(s), self.onset * self.shift
        rise = (
            2 * width * t**3 * ((self.shift - width) * (1 - t / 2) + width * t * (0.75 - 0.4 * t))
        )
        d = np.maximum(s - self.shift, 0) / self.threshold
        tail = self.threshold * np.log1p(d * d) + 2 * self.shift * np.arctan(d)
        return rise + self.threshold * tail

    def diffusivity(self, s2: Array) -> Array:
        s = np.sqrt(s2)
        t, d = self._progress(s), np.maximum(s - self.shift, 0) / self.threshold
        return t * t * (3 - 2 * t) / (1 + d * d)

    @property
    def flux_lipschitz(self) -> float:
        if self.shift == 0:
            return 1.0
        if self.onset == 0:
            return math.nan
        # The smooth step has slopes up to 1.5, and 1/(1 + d²) down to −0.65.
        return 1 + max(1.5 / self.onset, 0.65 * self.shift / self.threshold)
