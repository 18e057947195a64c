"""Adam, along the principal axes of each matrix's gradients (SOAP, arXiv:2409.11321)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from odl_nid._base.validate import Array

_MOMENTUM, _POWER = 0.1, 0.01  # The share of each new batch in the running means.
_RENEW_AXES = 20  # batches
_MOST_OVER_USUAL = 2.0


class Rotated:
    """Changes ``values`` in place. Each is a stack of matrices, or a vector for plain Adam."""

    def __init__(self, values: Mapping[str, Array]) -> None:
        self.values, self.count = values, 0
        self.states: dict[str, dict[str, Any]] = {name: {} for name in values}
        self.usual = 0.0

    def step(self, slopes: Mapping[str, Array], rates: Mapping[str, float]) -> None:
        """A batch whose slopes are far larger than usual counts no more than a large one."""
        size = sum(float(np.sum(each**2, dtype=float)) for each in slopes.values()) ** 0.5
        if not 0 < size < np.inf:
            return
        self.count += 1
        allowed = min(size, _MOST_OVER_USUAL * self.usual or size)
        self.usual += (allowed - self.usual) * max(_MOMENTUM, 1 / self.count)
        for name, value in self.values.items():
            slope = slopes[name] * (allowed / size / self.usual)
            value -= rates[name] * self._direction(slope, self.states[name])

    def _direction(self, slope: Array, state: dict[str, Any]) -> Array:
        def mean(name: str, value: Array, rate: float) -> Array:
            before = state.get(name, value)
            state[name] = before + max(rate, 1 / self.count) * (value - before)
            return state[name]

        momentum = mean("momentum", slope, _MOMENTUM)
        if slope.ndim == 1:
            return momentum / (np.sqrt(mean("power", slope**2, _POWER)) + 1e-12)
        moments = mean("left", slope @ slope.mT, _POWER), mean("right", slope.mT @ slope, _POWER)
        if self.count % _RENEW_AXES == 1:
            state["axes"] = [np.linalg.eigh(each.astype(float))[1].astype("f") for each in moments]
        left, right = state["axes"]
        power = mean("power", (left.mT @ slope @ right) ** 2, _POWER)
        floor = 1e-4 * np.sqrt(power.mean(axis=(1, 2), keepdims=True)) + 1e-20
        return left @ (left.mT @ momentum @ right / (np.sqrt(power) + floor)) @ right.mT
