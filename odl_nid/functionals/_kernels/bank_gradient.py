"""One pass of a filter bank over an image: its responses, their penalties, and the flux."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from odl_nid._base.jit import kernel
from odl_nid._base.padding import Padding
from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.transpose import transposed
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.correlation import Taps
from odl_nid.functionals._kernels.logarithmic_bank import SPAN, rational_runs
from odl_nid.functionals._kernels.penalty_sum import Curve
from odl_nid.functionals._kernels.penalty_table import Sampled
from odl_nid.penalties.base import Penalty
from odl_nid.penalties.classic import PeronaMalik

_RUN = 2048  # Cells whose responses stay in the second cache.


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


def reach_of(shape: Sequence[int]) -> list[tuple[int, int]]:
    """Return the cells that a filter reads before and after its centre, along each axis."""
    return [(n // 2, (n - 1) // 2) for n in shape]


class BankSweep:
    """Returns the value, gradient and stiffness, for cells that weigh ``measure`` over its maximum.

    The axes that the filters leave alone come first, and each of their slices is padded on its own.
    """

    def __init__(
        self,
        filters: Array,
        penalties: Sequence[Penalty],
        weights: Array,
        shape: tuple[int, ...],
        measure: Any,
        dtype: Any,
        group: int = 1,
    ) -> None:
        self.group = group
        self.plane, self.slices = shape[: filters.ndim - 1], math.prod(shape[filters.ndim - 1 :])
        self.padding = Padding(self.plane, reach_of(filters.shape[1:]), "symmetric")
        self.cells: Any = (slice(None), *map(slice, self.plane))
        self.size = self.slices * math.prod(self.padding.outer)
        plain = dtype == np.float32 and np.ndim(measure) == 0
        self.curves: list[Curve] = []
        if plain and group == 1 and all(type(each) is PeronaMalik for each in penalties):
            thresholds = np.array([vars(each)["threshold"] for each in penalties])
            filters, weights = (filters.T / thresholds).T, weights * thresholds**2
            count = max(SPAN - filters[0, 0].size + 1, SPAN // 2)
        else:
            count = max(-(-self.size // -(-self.size // _RUN)), Taps.LEAST)
            distinct = {id(each): each for each in penalties}
            tabulate = plain and self.size >= _RUN
            curves = {key: Curve([(Sampled(p), 1.0)], tabulate) for key, p in distinct.items()}
            self.curves = [curves[id(each)] for each in penalties]
        strides = np.cumprod([1, *self.padding.outer[:0:-1]])[::-1].tolist()
        self.taps, self.weights = Taps(filters.astype(dtype), strides, count), weights
        norms = np.sum(filters.reshape(len(filters), -1) ** 2, axis=1)
        self.factors = (2 * weights * [np.ones_like(norms), norms]).astype(dtype)
        self.measure = np.zeros(self.size + -self.size % count, dtype)
        shares = 1 if np.ndim(measure) == 0 else self._enter(measure / np.max(measure))[0]
        self._as_slices(self.measure)[self.cells] = shares

    def _enter(self, x: Array) -> Array:
        """Return flat values as (channels, slices, *plane)."""
        x = x.reshape(-1, math.prod(self.plane), self.slices)
        return (transposed(x) if self.slices > 1 else x).reshape(len(x), self.slices, *self.plane)

    def _leave(self, values: Array) -> Array:
        values = values.reshape(-1, self.slices, math.prod(self.plane))
        return (transposed(values) if self.slices > 1 else values).ravel()

    def _as_slices(self, flat: Array) -> Array:
        return flat[: self.size].reshape(self.slices, *self.padding.outer)

    def _some_runs(
        self, image: Array, runs: tuple[int, int], stiffness: Array
    ) -> tuple[float, Array]:
        taps, first, last = self.taps, *(each * self.taps.count for each in runs)
        flow = np.zeros((len(image), last - first + taps.reach), image.dtype)
        responses = np.stack([taps.new_responses() for _ in image])
        written = responses, flow, stiffness[first:last]
        if self.curves:
            return self._by_curves(image[:, first:], self.measure[first:], *written), flow
        return rational_runs(image, first, self.measure, self.factors, taps.arrays, *written), flow

    def _by_curves(
        self, image: Array, measures: Array, responses: Array, flow: Array, stiffness: Array
    ) -> float:
        taps, curves, total = self.taps, self.curves, 0.0
        s2 = np.empty((len(curves), taps.count), image.dtype)
        for at in range(0, len(stiffness), taps.count):
            measure = measures[at : at + taps.count]
            for channel, out in zip(image, responses):
                taps.respond(channel[at:], out)
            _squares(responses, taps.margin, measure, s2)
            if self.group > 1:
                groups = s2.reshape(-1, self.group, taps.count)
                groups[:] = groups.sum(axis=1, keepdims=True)
            if all(curve is curves[0] for curve in curves):
                total += curves[0].rows_total(s2, self.weights, measure)
                curves[0].differentiate(s2.ravel())
            else:
                for k, curve in enumerate(curves):
                    total += curve.rows_total(s2[k : k + 1], self.weights[k : k + 1], measure)
                    curve.differentiate(s2[k])
            _to_flux(responses, taps.margin, measure, s2, self.factors, stiffness[at:])
            for channel, out in zip(responses, flow):
                taps.add_transpose(channel, out[at:])
        return total / self.group

    def __call__(self, x: Array) -> tuple[float, Array, Array]:
        count, channels = self.taps.count, x.size // (self.slices * math.prod(self.plane))
        image = np.zeros((channels, len(self.measure) + self.taps.reach), x.dtype)
        for channel, row in zip(self._enter(x), image):
            self.padding.apply(channel, self._as_slices(row))
        stiffness = np.zeros_like(self.measure)
        shares = spans(len(self.measure) // count, threads_for(64 * x.size))
        totals, flows = zip(*parallel(lambda runs: self._some_runs(image, runs, stiffness), shares))
        if len(shares) > 1:
            image[:] = 0
            for (first, _), flow in zip(shares, flows):
                image[:, first * count :][:, : flow.shape[1]] += flow
        else:
            image = flows[0]
        stiffness = self._leave(self._as_slices(stiffness)[self.cells])
        padded = image[:, : self.size].reshape(channels, self.slices, *self.padding.outer)
        gradient = self._leave(self.padding.transpose(padded))
        return sum(totals), gradient, np.tile(stiffness, channels) if channels > 1 else stiffness
