"""Penalties of filtered images."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from odl_nid._base.files import PathLike
from odl_nid._base.jit import kernel
from odl_nid._base.layout import Layout, Space, grid_of
from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.validate import Array, nonnegative, positive
from odl_nid.functionals.base import ArrayFunctional, Evaluation
from odl_nid.functionals.curve import Curve
from odl_nid.functionals.hessian import Form, concavity
from odl_nid.functionals.nid import per_term
from odl_nid.functionals.table import Sampled
from odl_nid.functionals.taps import Taps
from odl_nid.functionals.trained import SHIPPED, read_bank
from odl_nid.penalties.base import Penalty
from odl_nid.penalties.classic import PeronaMalik

_RUN = 2048  # Cells whose responses stay in the cache.
_TRAINED = Sampled(PeronaMalik(1.0))


@kernel
def _squares(responses: Array, margin: int, measure: Array, out: Array) -> None:
    out[:] = 0
    for channel in range(len(responses)):
        for k in range(len(out)):
            line, square = responses[channel, k, margin:], out[k]
            for i in range(len(square)):
                square[i] += line[i] * line[i] if measure[i] > 0 else out.dtype.type(0)


@kernel
def _to_flux(
    responses: Array, margin: int, measure: Array, slopes: Array, factors: Array, stiffness: Array
) -> None:
    """``factors`` holds each filter's weight, and that times its squared norm."""
    for k in range(len(slopes)):
        slope, weight, diagonal = slopes[k], factors[0, k], factors[1, k]
        for i in range(len(slope)):
            stiffness[i] += diagonal * abs(slope[i])
        for channel in range(len(responses)):
            line = responses[channel, k, margin:]
            for i in range(len(slope)):
                line[i] *= weight * slope[i] * measure[i]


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
        (filters, weights), scale = read_bank(path or SHIPPED), positive("scale", scale)
        shared = scale * math.sqrt(Layout(space).size / Layout(grid_of(space)).size)
        weights *= nonnegative("weight", weight) * shared**2
        return FilterBank(space, filters / shared, _TRAINED.penalty, weights.tolist())

    @property
    def filters(self) -> Array:
        """A copy of the filters."""
        return self._filters.copy()

    @cached_property
    def _parts(self) -> tuple[Taps, list[Curve], list[tuple[int, int]], Array]:
        """Return the taps, each filter's curve, the padding, and the weight of each response."""
        dtype, spare = self._layout.dtype, len(self._shape) + 1 - self._filters.ndim
        filters = self._filters.reshape(*self._filters.shape, *[1] * spare).astype(dtype)
        pads = [(n // 2, (n - 1) // 2) for n in filters.shape[1:]]
        measure = np.broadcast_to(self._measure / np.max(self._measure), math.prod(self._shape))
        measure = np.pad(measure.astype(dtype).reshape(self._shape), [(0, sum(p)) for p in pads])
        strides = [stride // measure.itemsize for stride in measure.strides]
        used = self._shape[0] * strides[0]
        taps = Taps(filters, strides, max(-(-used // -(-used // _RUN)), Taps.LEAST))
        tabulate = dtype == np.float32 and np.ndim(self._measure) == 0 and used >= _RUN
        curves = {
            id(each): Curve(
                [(_TRAINED if each is _TRAINED.penalty else Sampled(each), 1.0)], tabulate
            )
            for each in {id(each): each for each in self._penalties}.values()
        }
        measure = np.pad(measure.ravel()[:used], (0, -used % taps.count))
        return taps, [curves[id(each)] for each in self._penalties], pads, measure

    def _some_runs(self, image: Array, runs: tuple[int, int]) -> tuple[float, Array, Array]:
        taps, curves, _, measures = self._parts
        count, first = taps.count, runs[0] * taps.count
        size = runs[1] * count - first
        flow, stiffness = (
            np.zeros(n, image.dtype) for n in ((len(image), size + taps.reach), size)
        )
        responses = np.stack([taps.new_responses() for _ in image])
        s2, total = np.empty((len(curves), count), image.dtype), 0.0
        norms = np.sum(self._filters.reshape(len(curves), -1) ** 2, axis=1)
        factors = (2 * self._weights * [np.ones_like(norms), norms]).astype(image.dtype)
        for at in range(0, size, count):
            measure = measures[first + at : first + at + count]
            for channel, out in zip(image, responses):
                taps.respond(channel[first + at :], out)
            _squares(responses, taps.margin, measure, s2)
            if all(curve is curves[0] for curve in curves):
                total += curves[0].rows_total(s2, self._weights, measure)
                curves[0].differentiate(s2.ravel())
            else:
                for k, curve in enumerate(curves):
                    total += curve.rows_total(s2[k : k + 1], self._weights[k : k + 1], measure)
                    curve.differentiate(s2[k])
            _to_flux(responses, taps.margin, measure, s2, factors, stiffness[at:])
            for channel, out in zip(responses, flow):
                taps.add_transpose(channel, out[at:])
        return total, flow, stiffness

    def _evaluate(self, x: Array) -> Evaluation:
        taps, _, pads, measures = self._parts
        padded = np.pad(x.reshape(-1, *self._shape), [(0, 0), *pads], "symmetric")
        size = padded[0].size
        image = np.zeros((len(padded), max(len(measures) + taps.reach, size)), x.dtype)
        image[:, :size] = padded.reshape(len(padded), -1)
        shares = spans(len(measures) // taps.count, threads_for(32 * x.size))
        totals, flows, stiffs = zip(*parallel(lambda runs: self._some_runs(image, runs), shares))
        image[:] = 0
        for (first, _), flow in zip(shares, flows):
            image[:, first * taps.count :][:, : flow.shape[1]] += flow
        gradient = _folded(image[:, :size].reshape(padded.shape), pads).ravel()
        volume = float(np.max(self._measure))
        gradient *= volume / self._layout.weights
        stiffness = np.concatenate(stiffs)[: size // padded.shape[1] * self._shape[0]]
        stiffness = stiffness.reshape(-1, *padded.shape[2:])[tuple(map(slice, self._shape))]
        return Evaluation(volume * sum(totals), gradient, np.tile(stiffness.ravel(), len(padded)))

    def _forms(self) -> Iterator[Form]:
        volumes = np.broadcast_to(self._measure, math.prod(self._shape)).reshape(self._shape)
        for taps, penalty, weight in zip(self._filters, self._penalties, self._weights):
            taps = taps.reshape(1, *taps.shape, *[1] * (len(self._shape) - taps.ndim))
            maps = (partial(f, taps, self._parts[2]) for f in (self._response, self._transposed))
            yield Form(penalty, 2 * weight * volumes, *maps)

    def _response(self, taps: Array, pads: Any, x: Array) -> Array:
        from scipy.signal import correlate

        padded = np.pad(x.reshape(-1, *self._shape), [(0, 0), *pads], "symmetric")
        return correlate(padded, taps, "valid", "fft")[None]

    def _transposed(self, taps: Array, pads: Any, field: Array) -> Array:
        from scipy.signal import convolve

        return _folded(convolve(field[0], taps, "full", "fft"), pads)

    def _concavity(self) -> float:
        return float(self._gains @ [concavity(each) for each in self._penalties])

    def __repr__(self) -> str:
        return f"FilterBank({self.domain!r}, <filters {self._filters.shape}>, ...)"


def _folded(padded: Array, pads: list[tuple[int, int]]) -> Array:
    """The transpose of mirroring the trailing axes."""
    for axis, (before, after) in enumerate(pads, 1):
        along = np.moveaxis(padded, axis, 0)
        count = len(along) - before - after
        sources, inside = (
            np.pad(np.arange(count), (before, after), "symmetric"),
            along[before:][:count],
        )
        for k in (*range(before), *range(before + count, len(along))):
            inside[sources[k]] += along[k]
        padded = np.moveaxis(inside, 0, axis)
    return padded
