"""A series run on a batch of patches, and the derivatives of a loss with respect to its numbers."""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.series_patches import Scale
from odl_nid.functionals._kernels.value_pull import pull_backward, subtract_pull
from odl_nid.functionals.series import Steps
from odl_nid.solvers.unrolled import radii


def waves_of(batch: Array) -> Array:
    return fft.rfft2(batch, axes=(1, 2))


def batch_of(waves: Array, shape: tuple[int, ...]) -> Array:
    return np.ascontiguousarray(fft.irfft2(waves, shape[1:3], axes=(1, 2)))


class _Step(NamedTuple):
    x: Array
    scales: list[Scale]
    #: The spectrum of what the data step began with, less the data, and the share that it kept.
    waves: Array
    kept: Array


class Pass:
    """The steps of `run_series`, with all that is needed to go back through them.

    ``data`` are (planes, rows, columns, patches) in units of the noise, whose size is ``scale``.
    ``trust`` is the inverse of the noise's power at each frequency, perhaps for each patch.
    """

    def __init__(self, series: Steps, data: Array, trust: Array, scale: float = 1.0) -> None:
        self.series, self.shape = series, data.shape
        self.frequencies = radii(data.shape[1:3])[..., None]
        trust = trust * series.trust_factor(self.frequencies)
        self.span = None if series.span is None else (series.span / scale).tolist()

        def data_step(x: Array, scales: list[Scale], change: Array, hold: Any) -> Array:
            kept = np.asarray(hold / (trust + hold), np.float32)
            self.steps.append(_Step(x, scales, waves := waves_of(change), kept))
            return data + batch_of(waves * kept, self.shape)

        self.steps: list[_Step] = []
        first_hold = series.start[0] * (self.frequencies + 1e-6) ** series.start[1]
        x = before = data_step(data, [], -data, first_hold)
        for n, (momentum, hold) in enumerate(zip(series.momenta.tolist(), series.holds.tolist())):
            change = x + momentum * (x - before) - data
            scales = [
                Scale(x, filters, -gains, 2**k, int(series.offsets[n]))
                for k, (filters, gains) in enumerate(series.banks(n))
            ]
            for each in scales:
                each.add_gradient(change)
            if series.pulls is not None and self.span:
                subtract_pull(x.reshape(-1), series.pulls[n], *self.span, change.reshape(-1))
            x, before = data_step(x, scales, change, hold), x
        self.x = x

    def _through_data_step(self, step: _Step, slope: Array) -> tuple[Array, Array]:
        """Return the slope before the step, and that for the hold's logarithm at each frequency."""
        waves, (rows, columns) = waves_of(slope), self.shape[1:3]
        both = (waves.conj() * step.waves).real.sum(axis=0) * (step.kept * (1 - step.kept))
        both[:, 1 : (columns + 1) // 2] *= 2  # These stand for their mirror images too.
        return batch_of(waves * step.kept, self.shape), both.sum(axis=-1) / (rows * columns)

    def slopes(self, slope: Array) -> Steps:
        """Return a loss's derivatives, from that with respect to ``x``.

        Those for the holds and for the start are with respect to their logarithms.
        """
        series, count = self.series, len(self.series.holds)
        filters, gains = ([np.zeros_like(e) for e in each] for each in series[:2])
        momenta, holds = np.zeros((2, count))
        pulls = None if series.pulls is None else np.zeros_like(series.pulls)
        by_trust, later = np.zeros(self.frequencies.shape[:2]), np.zeros_like(slope)
        for n in reversed(range(count)):
            step, momentum = self.steps[n + 1], float(series.momenta[n]) if n else 0.0
            pull, by_hold = self._through_data_step(step, slope)
            holds[n] = by_hold.sum()
            by_trust -= by_hold
            momenta[n] = np.sum(pull * (step.x - self.steps[n].x)) if n else 0.0
            slope, later = (1 + momentum) * pull + later, -momentum * pull
            for k, scale in enumerate(step.scales):
                filters[k][n], by_gains = scale.backward(pull, slope)
                gains[k][n] = -by_gains
            if pulls is not None and series.pulls is not None and self.span:
                flat = step.x.reshape(-1), pull.reshape(-1)
                pulls[n] = pull_backward(*flat, series.pulls[n], *self.span, slope.reshape(-1))
        by_hold = self._through_data_step(self.steps[0], slope)[1]
        frequencies = self.frequencies[..., 0]
        by_power = series.start[1] * np.sum(by_hold * np.log(frequencies + 1e-6))
        spectrum = np.einsum("ij,ijk->k", by_trust - by_hold, series.spectrum_shares(frequencies))
        start = np.array([by_hold.sum(), by_power])
        return Steps(filters, gains, momenta, holds, start, series.offsets, spectrum, pulls)
