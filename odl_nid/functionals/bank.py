"""Penalties of filtered images."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from odl_nid._base.files import PathLike
from odl_nid._base.layout import Layout, Space, grid_of
from odl_nid._base.padding import Padding
from odl_nid._base.validate import Array, nonnegative, positive
from odl_nid.functionals._kernels.bank_gradient import BankSweep, reach_of
from odl_nid.functionals.base import ArrayFunctional, Evaluation
from odl_nid.functionals.hessian import Form, concavity
from odl_nid.functionals.nid import per_term
from odl_nid.functionals.trained import read_bank, shipped_bank
from odl_nid.penalties.base import Penalty
from odl_nid.penalties.classic import PeronaMalik


class FilterBank(ArrayFunctional):
    """NID with any filters in place of the gradient: Σ_k γ_k ∫ p_k(\\|W_k f\\|²) dx.

    Parameters
    ----------
    space : odl.DiscretizedSpace or odl.ProductSpace
        As for `NID`. Channels share each filter's magnitude.
    filters : array (count, ...)
        W_k correlates with ``filters[k]``, whose centre is at index ``size // 2``. Taps are per
        cell, whatever its size, and the image is mirrored at its border. Filters with fewer
        dimensions than the grid act along its first axes.
    penalty : Penalty, or one per filter
    weight : float, or one per filter
    """

    def __init__(
        self,
        space: Space,
        filters: Any,
        penalty: Penalty | Sequence[Penalty],
        weight: float | Sequence[float] = 1.0,
    ) -> None:
        layout, grid, taps = Layout(space), Layout(grid_of(space)), np.array(filters, float)
        if not 2 <= taps.ndim <= grid_of(space).ndim + 1 or not taps.size:
            raise ValueError(
                f"filters must be (count, taps, ...), with at most the grid's "
                f"{grid_of(space).ndim} dimensions; got the shape {taps.shape}"
            )
        if not np.isfinite(taps).all():
            raise ValueError("the filters hold values that are NaN or infinite")
        penalties = list(penalty) if isinstance(penalty, Sequence) else [penalty] * len(taps)
        if len(penalties) != len(taps) or not all(isinstance(p, Penalty) for p in penalties):
            raise TypeError(f"penalty must be a Penalty, or one for each of {len(taps)} filters")
        self._filters, self._penalties = taps, tuple(penalties)
        self._weights = np.array(per_term("weight", weight, len(taps)))
        self._shape, self._measure = grid_of(space).shape, grid.weights
        # Mirroring counts a cell at most twice along each axis.
        sizes = 2.0 ** (taps.ndim - 1) * np.abs(taps).reshape(len(taps), -1).sum(axis=1) ** 2
        self._gains = 2 * self._weights * sizes * np.max(grid.weights) / np.min(layout.weights)
        super().__init__(space, self._gains @ [each.flux_lipschitz for each in penalties])

    @staticmethod
    def trained(
        space: Space, scale: float, weight: float = 1.0, *, path: PathLike | None = None
    ) -> "FilterBank":
        """Return the trained bank, for an image or for each slice of a volume.

        With ``weight`` 1, it suits ½‖f − g‖² for white noise of the deviation ``scale``. ``path``
        names a bank of your own, from ``examples/train_filter_bank.py``.
        """
        filters, weights = read_bank(path) if path else shipped_bank()
        scale = positive("scale", scale)
        shared = scale * math.sqrt(Layout(space).size / Layout(grid_of(space)).size)
        weights = weights * nonnegative("weight", weight) * shared**2
        return FilterBank(space, filters / shared, PeronaMalik(1.0), weights.tolist())

    @property
    def filters(self) -> Array:
        """A copy of the filters."""
        return self._filters.copy()

    _caches = ("_sweep",)

    def _arguments(self) -> dict[str, Any] | None:
        return {
            "space": self.domain,
            "filters": self._filters,
            "penalty": self._penalties,
            "weight": self._weights.tolist(),
        }

    @cached_property
    def _sweep(self) -> BankSweep:
        dtype = self._layout.dtype
        return BankSweep(
            self._filters, self._penalties, self._weights, self._shape, self._measure, dtype
        )

    def _evaluate(self, x: Array) -> Evaluation:
        total, gradient, stiffness = self._sweep(x)
        volume = float(np.max(self._measure))
        gradient *= volume / self._layout.weights
        return Evaluation(volume * total, gradient, stiffness)

    def _forms(self) -> Iterator[Form]:
        volumes = np.broadcast_to(self._measure, math.prod(self._shape)).reshape(self._shape)
        for taps, penalty, weight in zip(self._filters, self._penalties, self._weights):
            taps = taps.reshape(1, *taps.shape, *[1] * (len(self._shape) - taps.ndim))
            padding = Padding(self._shape, reach_of(taps.shape[1:]), "symmetric")
            maps = (partial(f, taps, padding) for f in (self._response, self._transposed))
            yield Form(penalty, 2 * weight * volumes, *maps)

    def _response(self, taps: Array, padding: Padding, x: Array) -> Array:
        from scipy.signal import correlate

        return correlate(padding.apply(x.reshape(-1, *self._shape)), taps, "valid", "fft")[None]

    def _transposed(self, taps: Array, padding: Padding, field: Array) -> Array:
        from scipy.signal import convolve

        return padding.transpose(convolve(field[0], taps, "full", "fft"))

    def _concavity(self) -> float:
        return float(self._gains @ [concavity(each) for each in self._penalties])

    def __repr__(self) -> str:
        return f"FilterBank({self.domain!r}, <filters {self._filters.shape}>, ...)"
