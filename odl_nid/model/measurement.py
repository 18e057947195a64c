"""Data with their operator and noise, and the least-squares problems that stand in for them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import odl
from scipy import ndimage

from odl_nid._base.layout import grid_of
from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.model.affine import Affine, as_affine
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.grain import Grain
from odl_nid.model.noise.level import estimate_noise
from odl_nid.model.noise.neighbours import mean_around
from odl_nid.model.noise.spread import WHITE, Gaussian
from odl_nid.model.problem import Problem
from odl_nid.operators.foreign import WithMendedAdjoint, is_foreign, with_true_adjoint

_BLOCK = 1 << 20  # Samples that a noise model works on at once.


@dataclass(frozen=True, eq=False)
class Measurement:
    """data ~ noise(gain·core(x) − shift), where ``given`` holds the core, the data and the weights.

    For a ``nonlinear`` operator that is its tangent at the image ``anchor``.
    """

    given: Problem
    gain: Any = 1.0
    shift: Any = 0.0
    noise: NoiseModel = WHITE
    nonlinear: odl.Operator | None = None
    anchor: Array | None = None
    #: The core as the operator has it, before its adjoint is mended or a faster one stands in.
    own_core: odl.Operator | None = None
    notes: tuple[Note, ...] = ()

    @staticmethod
    def read(
        operator: Any, data: Any, weights: Any, bounds: Any, support: Any, x0: Array | None = None
    ) -> "Measurement":
        given = replace(Problem.read(operator, data, weights, bounds, support), start=x0)
        given = given.without_blanks()
        if affine := as_affine(operator):
            return Measurement(given)._with(affine)
        # A derivative such as that of a square vanishes at zero.
        for level in (0, 1) if x0 is None else (x0,):
            start = np.clip(np.full(given.domain.size, level, given.domain.dtype), *given.limits())
            with np.errstate(all="ignore"):
                measurement = Measurement(given, nonlinear=operator).about(start)
                way = np.random.default_rng(0).random(len(start)).astype(start.dtype)
                change = measurement.gain * measurement.given.project(way)
            if np.isfinite(change + measurement.shift).all() and change.any():
                return measurement
        raise ValueError(
            "the operator's derivative is zero or not finite at the start, which without x0 is the "
            "image 0 or 1; give another x0"
        )

    def _with(self, affine: Affine) -> "Measurement":
        core, notes = affine.core, self.notes
        if core is self.own_core:
            core = self.given.operator
        elif is_foreign(core):
            core = with_true_adjoint(core)
        if isinstance(core, WithMendedAdjoint):
            notes = (Note("adjoint", f"is {core.excess:.4g} times the true one, and is corrected"),)
        given = self.given.with_operator(core)
        return replace(
            self,
            given=given,
            gain=affine.gain,
            shift=affine.shift,
            own_core=affine.core,
            notes=notes,
        )

    def about(self, x: Array) -> "Measurement":
        """Return the measurement with a nonlinear operator's tangent taken at ``x``."""
        if self.nonlinear is None:
            return self
        try:
            tangent = as_affine(self.nonlinear.derivative(self.given.domain.element(x)))
        except NotImplementedError:
            tangent = None
        if tangent is None:
            raise TypeError(
                f"{self.nonlinear!r} is not linear, so it needs a derivative(x) that returns a "
                "linear operator; if it is linear, pass linear=True to Operator.__init__"
            )
        moved = self._with(tangent)
        shift = moved.gain * moved.given.project(x) - self.exactly(x)
        return replace(moved, shift=shift, anchor=x)

    def exactly(self, x: Array) -> Array:
        """Return what the nonlinear operator predicts."""
        assert self.nonlinear is not None
        return self.given.samples.flat(self.nonlinear(self.given.domain.element(x)))

    @property
    def is_fixed(self) -> bool:
        """Whether one least-squares problem is the whole truth."""
        steady = (
            isinstance(self.noise, Grain) or type(self.noise) is Gaussian and not self.noise.growth
        )
        return steady and self.nonlinear is None

    @property
    def _is_bare(self) -> bool:
        return np.ndim(self.gain) == np.ndim(self.shift) == 0 and (self.gain, self.shift) == (1, 0)

    @property
    def weights(self) -> Array:
        """The user's weights, over the variance of a picture's grain."""
        if isinstance(grain := self.noise._innermost(), Grain):
            return (self.given.weights / grain.variance.ravel()).astype(self.given.weights.dtype)
        return self.given.weights

    def predicted(self, projections: Array) -> Array:
        """Return the samples that the core's ``projections`` stand for."""
        return projections if self._is_bare else self.gain * projections - self.shift

    def loss(self, prediction: Array) -> float:
        used = self.given.weights > 0
        samples = (each[used] for each in (prediction, self.given.data, self.weights))
        return float(np.sum(self.noise.loss(*samples), dtype=float))

    @property
    def needs_pilot(self) -> bool:
        """Whether only a solve can give a linearisation that is worth choosing or solving on."""
        is_local = self.noise._weighs_by_neighbours and self.given.on_grid
        return not self.is_fixed and (self.nonlinear is not None or not is_local)

    def first(self) -> Problem:
        """Return the problem before any solve."""
        given, used = self.given, self.given.weights > 0
        if self.is_fixed:
            return self._problem(given.data, self.weights)
        around = None
        if given.on_grid:
            data, known = (each.reshape(given.samples.shape) for each in (given.data, used))
            around = mean_around(data, known, grid_of(given.operator.range).ndim).ravel()[used]
        working, weights = np.zeros((2, len(used)), given.data.dtype)
        with np.errstate(all="ignore"):
            working[used], weights[used] = self.noise._first(
                around, given.data[used], self.weights[used]
            )
        # A user's model may not be defined at its own data, as with a logarithm of zero counts.
        usable = np.isfinite(working + weights)
        return self._problem(np.where(usable, working, 0), np.where(usable, weights, 0))

    def linearised(self, prediction: Array) -> Problem:
        """Return the problem that has the noise model's slope at ``prediction``."""
        data, given = self.given.data, self.weights
        if self.is_fixed:
            return self._problem(data, given)
        working, weights = np.zeros_like(data), np.zeros_like(data)
        for start in range(0, len(data), _BLOCK):
            used = start + np.flatnonzero(given[start : start + _BLOCK])
            samples = (each[used] for each in (prediction, data, given))
            working[used], weights[used] = self.noise.linearised(*samples)
        if not (np.isfinite(working + weights).all() and weights.min() >= 0 and weights.any()):
            raise ValueError(
                f"the noise model {self.noise} gives weights or working data that are negative, "
                "all zero, NaN or infinite"
            )
        return self._problem(working, weights)

    def _problem(self, working: Array, weights: Array) -> Problem:
        if not self._is_bare:
            seen = np.abs(self.gain) > np.finfo(working.dtype).tiny ** 0.25 * np.max(
                np.abs(self.gain)
            )
            if not np.any(seen):
                raise ValueError("the operator multiplies every sample by zero")
            gain, dtype = np.where(seen, self.gain, 1), working.dtype
            weights = (seen * weights * gain**2).astype(dtype)
            working = ((weights > 0) * (working + self.shift) / gain).astype(dtype)
        problem = replace(self.given, data=working, weights=weights)
        if not self.is_fixed:
            problem = replace(problem, score=partial(self._errors, working))
            problem = replace(problem, weighs_by_signal=self.noise._weighs_by_neighbours)
        base = self.noise._innermost()
        if isinstance(base, Grain):
            return replace(problem, noise_level=1.0, correlate=base.correlated)
        if isinstance(base, Gaussian) and base.correlation:
            return _correlated(problem, base.correlation)
        return problem

    def _errors(self, working: Array, places: Array, residual: Array) -> Array:
        gain, shift = (each[places] if np.ndim(each) else each for each in (self.gain, self.shift))
        prediction = gain * (working[places] + residual.astype(float)) - shift
        return 2 * self.noise.loss(prediction, self.given.data[places], self.weights[places])

    def corrected(self, before: Problem, after: Problem) -> "Measurement":
        """Return the measurement with what turned ``before`` into ``after`` as a part of it."""
        given = self.given
        if after.operator is not before.operator:
            given = replace(given, operator=after.operator)
        if after.weights is not before.weights:
            shares = after.weights / np.where(before.weights > 0, before.weights, np.inf)
            given = replace(given, weights=given.weights * shares.astype(given.weights.dtype))
        if self.is_fixed and self._is_bare:
            return replace(self, given=replace(given, data=after.data, weights=after.weights))
        return replace(self, given=given, shift=self.shift + self.gain * (after.data - before.data))


def _correlated(problem: Problem, blur: float) -> Problem:
    """Samples that lie a few blurs apart have white noise, which tells its level."""
    shape, axes = problem.samples.shape, tuple(range(-grid_of(problem.operator.range).ndim, 0))
    apart: Any = (..., *[slice(None, None, round(3.5 * blur) or 1)] * len(axes))
    level = estimate_noise(
        *(each.reshape(shape)[apart] for each in (problem.data, problem.weights))
    )

    def correlate(white: Array) -> Array:
        blurred = ndimage.gaussian_filter(white.reshape(shape), blur, axes=axes)
        return blurred.ravel() / blurred.std()

    return replace(problem, noise_level=level or None, correlate=correlate)
