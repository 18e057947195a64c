"""An inverse problem as the recipes see it, checked once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import odl
from odl.applications import tomo
from odl.functionals import Functional

from odl_nid._base.layout import Element, Layout, cell_sides, to_numpy
from odl_nid._base.validate import Array
from odl_nid.operators.fbp import fbp, fill_gaps
from odl_nid.solvers.bounds import read_bounds
from odl_nid.solvers.solvers import LBFGSSolver

# Views that leave out more than this angle have a missing wedge.
_WEDGE = np.deg2rad(50)


def read_weights(weights: Any, samples: Layout) -> Array:
    """Return a user's weights as a flat array, or ones."""
    if weights is None:
        return np.ones(samples.size, samples.dtype)
    values = to_numpy(weights)
    if values.ndim in (0, len(samples.shape)) and all(
        n in (1, m) for n, m in zip(values.shape, samples.shape)
    ):
        values = np.broadcast_to(values, samples.shape)
    values = samples.read("weights", values)
    if not np.isfinite(values).all():
        raise ValueError("the weights hold values that are NaN or infinite")
    if values.min() < 0:
        raise ValueError(f"the weights must not be negative, got {values.min():g}")
    if not values.any():
        raise ValueError("all weights are zero, which leaves no data")
    return values


def read_data(data: Any, weights: Array, samples: Layout) -> Array:
    """Return a user's data as a flat array, with zeros where the weight is zero."""
    values = samples.read("the data", data)
    values[weights == 0] = 0
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(
            f"the data hold {bad} NaN or infinite values; give those samples zero weight"
        )
    return values


@dataclass(frozen=True, eq=False)
class Problem:
    """Find x between ``low`` and ``high`` with operator(x) ≈ data. All arrays are flat."""

    operator: odl.Operator
    data: Array
    weights: Array
    low: Array
    high: Array

    @staticmethod
    def read(operator: Any, data: Any, weights: Any, bounds: Any, support: Any = None) -> "Problem":
        if not isinstance(operator, odl.Operator) or not operator.is_linear:
            raise TypeError(f"the operator must be a linear ODL operator, got {operator!r}")
        domain, samples = Layout(operator.domain), Layout(operator.range)
        low, high = read_bounds(bounds, domain)
        if support is not None:
            outside = domain.read("support", support) == 0
            if outside.all():
                raise ValueError("the support is empty")
            low[outside] = high[outside] = 0
        weights = read_weights(weights, samples)
        return Problem(operator, read_data(data, weights, samples), weights, low, high)

    @cached_property
    def domain(self) -> Layout:
        return Layout(self.operator.domain)

    @cached_property
    def samples(self) -> Layout:
        return Layout(self.operator.range)

    @property
    def side(self) -> float:
        """The shortest side of a cell."""
        return float(cell_sides(self.operator.domain).min())

    @property
    def is_ct(self) -> bool:
        return (
            isinstance(self.operator, tomo.RayTransform)
            and self.operator.geometry.motion_partition.ndim == 1
        )

    @property
    def has_missing_wedge(self) -> bool:
        return self.unseen_normal is not None

    @property
    def unseen_normal(self) -> tuple[float, ...] | None:
        """The normal of the edges in the middle of a missing wedge, if there is one."""
        if not self.is_ct:
            return None
        seen = self.weights.reshape(self.samples.shape[0], -1).any(axis=1)
        angles = np.sort(self.operator.geometry.angles[seen] % np.pi)
        gaps = np.diff(angles, append=angles[0] + np.pi)
        if gaps.max() <= max(_WEDGE, 3 * np.median(gaps)):
            return None
        geometry = self.operator.geometry
        axis = geometry.detector.axis if geometry.ndim == 2 else geometry.detector.axes[0]
        first = geometry.angles[0]
        way = geometry.rotation_matrix(first) @ axis
        turn = angles[gaps.argmax()] + gaps.max() / 2 - first + np.arctan2(way[1], way[0])
        return (float(np.cos(turn)), float(np.sin(turn)), 0.0)[: geometry.ndim]

    def within(self, low: float, high: float) -> "Problem":
        """Return the problem with its bounds narrowed, as far as they allow."""
        return replace(
            self, low=np.clip(low, self.low, self.high), high=np.clip(high, self.low, self.high)
        )

    def project(self, x: Array) -> Array:
        return self.samples.flat(self.operator(self.domain.element(x)))

    def fit(self) -> Functional:
        """Return ½ Σ weights·(Ax − data)², in the range's inner product."""
        squares = odl.functionals.L2NormSquared(self.operator.range)
        if not np.all(self.weights == 1):
            squares = squares * self.samples.element(np.sqrt(self.weights))
        return 0.5 * squares.translated(self.samples.element(self.data)) * self.operator

    def bounds(self) -> tuple[Array, Array]:
        return self.low.reshape(self.domain.shape), self.high.reshape(self.domain.shape)

    def filtered(self, blur: float = 0.0) -> Element:
        """Return the filtered back projection, with masked samples filled in."""
        known = (self.weights > 0).reshape(self.samples.shape)
        return fbp(self.operator, fill_gaps(self.data.reshape(known.shape), known), blur=blur)

    def rough_image(self) -> Array:
        """Return a quick, unregularised image to start from."""
        if self.is_ct and not self.has_missing_wedge:
            try:
                return np.clip(self.domain.flat(self.filtered(blur=0.7)), self.low, self.high)
            except NotImplementedError:  # Another back end's geometry.
                pass
        return self.domain.flat(LBFGSSolver(self.fit(), self.bounds()).solve(max_iter=8).x)

    def noise_pull(self, noise: float) -> float:
        """Return the typical gradient, per cell, that noise of this deviation gives the fit."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.samples.size)
        pull = self.operator.adjoint(self.samples.element(signs * np.sqrt(self.weights)))
        return noise * float(np.sqrt(np.mean(self.domain.flat(pull).astype(float) ** 2)))
