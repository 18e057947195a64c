"""What an effect is."""

import copy
from typing import Self

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.effects.frame import Frame as Frame

#: The axes of (views, columns, rows) along which one parameter holds, by ``Effect.per``.
SHARED_AXES = {"view": (1, 2), "pixel": (0,), "scan": (0, 1, 2)}


class Effect:
    """Something that an instrument does to its projections, with a few unknown parameters.

    A subclass says what each parameter holds for, in ``per``, and gives `patterns` and `describe`.
    The measured data are taken to be the projections plus each pattern times its parameter. The
    other methods are for effects that are not so linear.
    """

    #: "view", "pixel" or "scan".
    per = "scan"
    #: One array for each pattern, which broadcasts to (views, columns, rows). None before the fit.
    parameters: Array | None = None
    #: The standard error of the correction, as a share of its size, where the fit gives one.
    error: float | None = None

    @property
    def name(self) -> str:
        """What notes and records call it."""
        return type(self).__name__.lower()

    def patterns(self, projections: Array, frame: Frame) -> list[Array]:
        """Return what a parameter of 1 adds to ``projections`` (views, columns, rows).

        An empty list says that the data cannot show the effect by their inconsistency.
        """
        raise NotImplementedError

    def describe(self) -> str:
        """Return one line that says how large the fitted effect is."""
        return f"has parameters of up to {np.abs(fitted(self)).max():.3g}"

    def undo(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array]:
        """Return the data without the fitted effect, and their weights."""
        patterns = self.patterns(data, frame)
        for amounts, pattern in zip(fitted(self).astype(data.dtype), patterns):
            if amounts.any():
                data = data - (amounts * pattern).astype(data.dtype)
        return data, weights

    def correct(self, data: Array, weights: Array, frame: Frame) -> tuple[Array, Array, Frame]:
        """Like `undo`, but an effect that moves the rays may return a changed frame instead."""
        return *self.undo(data, weights, frame), frame

    def guess(self, data: Array, weights: Array, frame: Frame) -> Self | None:
        """Return the effect as the data show it with no fit, where a fit could not find it."""
        return None

    def from_amounts(self, amounts: Array, data: Array, frame: Frame) -> Self:
        """Return the effect whose patterns have these ``amounts`` in ``data``."""
        return self.with_parameters(amounts)

    def rows_reached(self) -> int:
        """Return how many rows on either side `correct` needs."""
        return 0

    def with_parameters(self, parameters: Array | None, error: float | None = None) -> Self:
        """Return a copy with other parameters."""
        other = copy.copy(self)
        vars(other).update(parameters=parameters, error=error)
        return other

    def __repr__(self) -> str:
        state = "not fitted" if self.parameters is None else self.describe()
        return f"<{type(self).__name__}: {state}>"


def fitted(effect: Effect) -> Array:
    """Return an effect's parameters, which it must have."""
    if effect.parameters is None:
        raise ValueError(f"the effect {effect.name} has not been fitted; reconstruct does that")
    return effect.parameters
