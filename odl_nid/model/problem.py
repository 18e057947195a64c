"""An inverse problem as the recipes see it, checked once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import odl
from odl.functionals import Functional

from odl_nid._base.layout import Layout, cell_sides, to_numpy
from odl_nid._base.validate import Array
from odl_nid._base.vectors import dot
from odl_nid.solvers.bounds import Box, compact, read_bounds
from odl_nid.solvers.chain import Chain, seen_parts


def require_operator(operator: Any) -> None:
    if not isinstance(operator, odl.Operator):
        raise TypeError(f"expected an ODL operator, got {operator!r}")


def require_linear(operator: Any) -> None:
    if not isinstance(operator, odl.Operator) or not operator.is_linear:
        raise TypeError(f"the operator must be a linear ODL operator, got {operator!r}")


def _for_all_channels(values: Array, shape: tuple[int, ...], channels: bool) -> Array:
    """Stretch axes of length 1, and repeat one channel's values for each."""
    ranks = (0, len(shape), len(shape) - channels)
    fits = all(n in (1, m) for n, m in zip(values.shape[::-1], shape[::-1]))
    return np.broadcast_to(values, shape) if values.ndim in ranks and fits else values


def read_weights(weights: Any, samples: Layout, copy: bool = True) -> Array:
    """Return a user's weights as a flat array, or ones."""
    if weights is None:
        return np.ones(samples.size, samples.dtype)
    if samples.is_complex:  # A sample's weight holds for its real and its imaginary part.
        shape = (len(samples.parts),) * bool(samples.parts) + samples.leaves()[0].shape[1:]
        values = _for_all_channels(to_numpy(weights), shape, bool(samples.parts))
        values = values * (1 + 1j) if values.shape == shape else values
    else:
        values = _for_all_channels(to_numpy(weights), samples.shape, bool(samples.parts))
    values = samples.read("weights", values, copy)
    least, most = values.min(), values.max()
    if not np.isfinite([least, most]).all():
        raise ValueError("the weights hold values that are NaN or infinite")
    if least < 0:
        raise ValueError(f"the weights must not be negative, got {least:g}")
    if not most:
        raise ValueError("all weights are zero, which leaves no data")
    return values


def _read_support(support: Any, domain: Layout) -> Array:
    values = to_numpy(support)
    if values.dtype == bool and values.shape == domain.shape:
        if values.strides[-1] == 0:  # Repeating is far quicker than copying a broadcast array.
            return values[..., 0].repeat(values.shape[-1])
        return values.flatten()
    return domain.read("support", support) != 0


def read_data(data: Any, weights: Array, samples: Layout, copy: bool = True) -> Array:
    """Return a user's data as a flat array, with zeros where the weight is zero."""
    has_gaps = bool(weights.min() == 0)
    values = samples.read("the data", data, copy or has_gaps)
    if has_gaps:
        values[weights == 0] = 0
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(
            f"the data hold {bad} NaN or infinite values; give those samples zero weight"
        )
    return values


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """Find x with operator(x) ≈ data, between ``low`` and ``high`` and zero outside ``support``.

    All arrays are flat. A bound may be one number.
    """

    operator: odl.Operator
    data: Array
    weights: Array
    low: Any
    high: Any
    support: Array | None = None
    #: Whether it stands in for a large problem, on a coarser grid.
    is_stand_in: bool = False
    #: The noise's deviation at weight 1 where it is known, and what gives white noise its
    #: correlation.
    noise_level: float | None = None
    correlate: Callable[[Array], Array] | None = None
    #: Whether the weights follow the signal, and so say nothing about which samples matter.
    weighs_by_signal: bool = False
    #: Turns the residuals at some places into errors, where their weighted squares are no fair
    #: score.
    score: Callable[[Array, Array], Array] | None = None
    #: For a scan, each view's index in its file, which also tells when it was taken.
    views: Array | None = None
    #: The image that the user wants solves to start from.
    start: Array | None = None

    @staticmethod
    def read(
        operator: Any, data: Any, weights: Any, bounds: Any, support: Any = None, copy: bool = True
    ) -> "LinearProblem":
        """Check a user's arguments. Without ``copy``, nobody may change data or weights."""
        require_operator(operator)
        domain, samples = Layout(operator.domain), Layout(operator.range)
        low, high = read_bounds(bounds, domain)
        if support is not None and domain.parts:
            support = _for_all_channels(to_numpy(support), domain.shape, True)
        if support is not None and not (support := _read_support(support, domain)).any():
            raise ValueError("the support is empty")
        weights = read_weights(weights, samples, copy)
        data = read_data(data, weights, samples, copy)
        return LinearProblem(operator, data, weights, low, high, support)

    def without_blanks(self) -> "LinearProblem":
        """Give no weight to samples that are zero whatever the image, as under a mask."""
        has_rays = hasattr(self.operator, "geometry")  # Those that miss the grid are few.
        if has_rays or not self.operator.is_linear or self.data.all():
            return self
        image = self.domain.element(np.random.default_rng(0).uniform(1, 2, self.domain.size))
        is_blank = (self.data == 0) & (self.samples.flat(self.operator(image)) == 0)
        return self if is_blank.all() else replace(self, weights=self.weights * ~is_blank)

    @cached_property
    def domain(self) -> Layout:
        return Layout(self.operator.domain)

    @cached_property
    def samples(self) -> Layout:
        return Layout(self.operator.range)

    @property
    def file_views(self) -> Array:
        return np.arange(self.samples.shape[0]) if self.views is None else self.views

    @property
    def side(self) -> float:
        """The shortest side of a cell."""
        return float(cell_sides(self.operator.domain).min())

    def within(self, low: float, high: float) -> "LinearProblem":
        """Narrow the bounds as far as they allow, in the parts that the operator sees."""
        real = self.domain.dtype.type
        low, high = (np.clip(real(each), self.low, self.high) for each in (low, high))
        if self.domain.parts and not (seen := self.seen_cells).all():
            return replace(
                self,
                low=compact(np.where(seen, low, self.low)),
                high=compact(np.where(seen, high, self.high)),
            )
        return replace(self, low=low, high=high)

    @cached_property
    def seen_cells(self) -> Array:
        """False in the parts of a product space that no sample depends on, such as TGV's field."""
        if not self.domain.parts or type(self.operator) is odl.IdentityOperator:
            return np.broadcast_to(True, self.domain.size)
        linear = self.operator.derivative(self.operator.domain.one())
        return seen_parts(Chain((linear,), self.domain))

    def moved_to(self, operator: odl.Operator, move: Callable[[Array], Array]) -> "LinearProblem":
        """Return the problem on another grid. ``move`` takes an image there."""
        given: list[Any] = [self.low, self.high, self.support]
        low, high, support = (
            move(each.reshape(self.domain.shape)).ravel() if np.ndim(each) else each
            for each in given
        )
        return LinearProblem(
            operator,
            self.data,
            self.weights,
            low,
            high,
            support,
            noise_level=self.noise_level,
            views=self.views,
        )

    def limits(self) -> tuple[Any, Any]:
        """Return the bounds, with the support in them."""
        if self.support is None:
            return self.low, self.high
        low, high = (compact(np.where(self.support, each, 0)) for each in (self.low, self.high))
        return low, high

    def clipped(self, x: Array) -> Array:
        """Move ``x`` within the bounds and the support, in place."""
        if np.ndim(self.low) or np.ndim(self.high) or np.isfinite([self.low, self.high]).any():
            np.clip(x, self.low, self.high, out=x)
        if self.support is not None:
            np.multiply(x, self.support, out=x)
        return x

    def box(self) -> Box:
        return Box(*self.limits())

    def project(self, x: Array) -> Array:
        return self.samples.flat(self.operator(self.domain.element(x)))

    def fit(self) -> Functional:
        """Return ½ Σ weights·(Ax − data)², in the range's inner product."""
        squares = odl.functionals.L2NormSquared(self.operator.range)
        if not np.all(self.weights == 1):
            roots = np.sqrt(self.weights)
            if self.samples.is_complex:
                roots[self.samples.is_imaginary()] = 0
            squares = squares * self.samples.element(roots)
        return 0.5 * squares.translated(self.samples.element(self.data)) * self.operator

    def bounds(self) -> tuple[Array, Array]:
        """Return `limits` as two images."""
        low, high = (np.full(self.domain.size, each) for each in self.limits())
        return low.reshape(self.domain.shape), high.reshape(self.domain.shape)

    def noise_pull(self, noise: float) -> float:
        """Return the typical gradient, per cell, that noise of this deviation gives the fit."""
        pull = np.sqrt(self.weights)
        pull *= np.random.default_rng(0).integers(0, 2, pull.size, np.int8) * 2 - 1
        pull = self.domain.flat(self.operator.adjoint(self.samples.element(pull)))
        return noise * (dot(pull, pull) / pull.size) ** 0.5
