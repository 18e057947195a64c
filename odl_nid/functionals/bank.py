"""Penalties of filtered images."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import numpy as np

from odl_nid._base.blocks import Blocks
from odl_nid._base.files import PathLike
from odl_nid._base.layout import Layout, Space, grid_of
from odl_nid._base.padding import Padding
from odl_nid._base.validate import Array, nonnegative, positive, whole
from odl_nid.functionals._kernels.bank_gradient import BankSweep, reach_of
from odl_nid.functionals.base import ArrayFunctional, Evaluation
from odl_nid.functionals.hessian import Form, concavity
from odl_nid.functionals.nid import per_term
from odl_nid.functionals.trained import read_bank, shipped_bank
from odl_nid.penalties.base import Penalty
from odl_nid.penalties.classic import PeronaMalik


def _response(taps: Array, padding: Padding, blocks: Blocks, x: Array) -> Array:
    from scipy.signal import correlate

    padded = padding.apply(blocks.means(x.ravel()).reshape(-1, *blocks.shape))
    return np.stack([correlate(padded, each[None], "valid", "fft") for each in taps])


def _transposed(taps: Array, padding: Padding, blocks: Blocks, field: Array) -> Array:
    from scipy.signal import convolve

    padded = np.sum([convolve(f, each[None], "full", "fft") for f, each in zip(field, taps)], 0)
    return blocks.spread(padding.transpose(padded).ravel(), 1 / blocks.cells)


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
    penalty : Penalty, or one per group
    weight : float, or one per group
    group : int
        Each run of so many filters shares one magnitude, as the two parts of a gradient do.
    scale : int, or one per group
        The filters act on the means of blocks of so many cells a side.
    offset : int
        The blocks' corners lie where those of a grid would that began so many cells earlier.

    Examples
    --------
    >>> space = odl.uniform_discr([0, 0], [4, 4], (4, 4))
    >>> slopes = [[[0, 0], [-1, 1]], [[0, -1], [0, 1]]]
    >>> nid.FilterBank(space, slopes, nid.Huber(1.0), group=2)(space.one())
    0.0
    """

    def __init__(
        self,
        space: Space,
        filters: Any,
        penalty: Penalty | Sequence[Penalty],
        weight: float | Sequence[float] = 1.0,
        *,
        group: int = 1,
        scale: int | Sequence[int] = 1,
        offset: int = 0,
    ) -> None:
        layout, grid, taps = Layout(space), Layout(grid_of(space)), np.array(filters, float)
        if not 2 <= taps.ndim <= grid_of(space).ndim + 1 or not taps.size:
            raise ValueError(
                f"filters must be (count, taps, ...), with at most the grid's "
                f"{grid_of(space).ndim} dimensions; got the shape {taps.shape}"
            )
        if not np.isfinite(taps).all():
            raise ValueError("the filters hold values that are NaN or infinite")
        count, left = divmod(len(taps), whole("group", group, 1))
        if left:
            raise ValueError(f"{len(taps)} filters do not make groups of {group}")
        penalties = list(penalty) if isinstance(penalty, Sequence) else [penalty] * count
        if len(penalties) != count or not all(isinstance(p, Penalty) for p in penalties):
            each = "filters" if group == 1 else "groups"
            raise TypeError(f"penalty must be a Penalty, or one for each of {count} {each}")
        self._filters, self._penalties, self._group = taps, tuple(penalties), group
        self._weights = np.array(per_term("weight", weight, count))
        per_term("scale", scale, count)
        self._scales = tuple(whole("scale", each, 1) for each in np.broadcast_to(scale, count))
        self._offset = whole("offset", offset, 0)
        if max(self._scales) > 1 and not grid.uniform:
            raise ValueError("a scale above 1 needs cells of one size")
        self._shape, self._measure = grid_of(space).shape, grid.weights
        # Mirroring counts a cell at most twice along each axis, for filters and blocks alike.
        mirrored = 2.0 ** ((taps.ndim - 1) * (1 + (np.array(self._scales) > 1)))
        sizes = np.abs(taps).reshape(count, group, -1).sum(axis=2) ** 2
        sizes = mirrored * sizes.sum(axis=1)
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
    # Banks that were pickled before there were groups and scales have neither.
    _group: int = 1
    _scales: tuple[int, ...] = ()
    _offset: int = 0

    def _arguments(self) -> dict[str, Any] | None:
        return {
            "space": self.domain,
            "filters": self._filters,
            "penalty": self._penalties,
            "weight": self._weights.tolist(),
            "group": self._group,
            "scale": self._scales or 1,
            "offset": self._offset,
        }

    def _by_scale(self) -> Iterator[tuple[Blocks, Array, Array]]:
        """Yield each scale's blocks, the numbers of its groups, and their filters."""
        scales = np.array(self._scales or [1] * len(self._weights))
        groups = self._filters.reshape(-1, self._group, *self._filters.shape[1:])
        for scale in np.unique(scales):
            picked = np.flatnonzero(scales == scale)
            blocks = Blocks(self._shape, int(scale), self._filters.ndim - 1, self._offset)
            yield blocks, picked, groups[picked]

    @cached_property
    def _sweep(self) -> list[tuple[Blocks, BankSweep]]:
        sweeps = []
        for blocks, picked, groups in self._by_scale():
            of_filter = picked.repeat(self._group)
            penalties, weights = [self._penalties[k] for k in of_filter], self._weights[of_filter]
            grid = blocks.shape, self._measure, self._layout.dtype, self._group
            sweeps.append((blocks, BankSweep(np.concatenate(groups), penalties, weights, *grid)))
        return sweeps

    def _evaluate(self, x: Array) -> Evaluation:
        parts = []
        for blocks, sweep in self._sweep:
            total, gradient, stiffness = sweep(blocks.means(x))
            spread = blocks.spread(gradient), blocks.spread(stiffness, 1 / blocks.cells)
            parts.append((total * blocks.cells, *spread))
        total, gradient, stiffness = (reduce(add, each) for each in zip(*parts))
        volume = float(np.max(self._measure))
        gradient *= volume / self._layout.weights
        return Evaluation(volume * total, gradient, stiffness)

    def _forms(self) -> Iterator[Form]:
        for blocks, picked, groups in self._by_scale():
            volumes = np.broadcast_to(self._measure, math.prod(blocks.shape)).reshape(blocks.shape)
            for k, taps in zip(picked, groups):
                taps = taps.reshape(*taps.shape, *[1] * (len(self._shape) - taps.ndim + 1))
                padding = Padding(blocks.shape, reach_of(taps.shape[1:]), "symmetric")
                maps = (partial(f, taps, padding, blocks) for f in (_response, _transposed))
                yield Form(self._penalties[k], 2 * self._weights[k] * blocks.cells * volumes, *maps)

    def _concavity(self) -> float:
        return float(self._gains @ [concavity(each) for each in self._penalties])

    def __repr__(self) -> str:
        return f"FilterBank({self.domain!r}, <filters {self._filters.shape}>, ...)"
