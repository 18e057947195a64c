"""Penalties of the magnitudes of any linear operator's values, in place of the gradient's."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import odl
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, eigsh

from odl_nid._base.layout import Layout
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.penalty_sum import Curve
from odl_nid.functionals.base import Evaluation
from odl_nid.functionals.diffusion import Part
from odl_nid.functionals.hessian import Form
from odl_nid.operators.foreign import is_foreign, with_true_adjoint
from odl_nid.operators.matrix import FlatOperator

_NORM_MARGIN = 1.02


class Group(NamedTuple):
    """Values that share a magnitude in each cell: s² = Σ shares·v², over the channels."""

    place: slice
    shape: tuple[int, ...]
    shares: Any
    volumes: Any

    def of(self, values: Array) -> Array:
        """Return the group's values as (channels, cells)."""
        return values[self.place].reshape(-1, int(np.prod(self.shape)))

    def squares(self, values: Array) -> Array:
        return np.sum(self.shares * self.of(values) ** 2, axis=0)


def groups_in(layout: Layout, weights: Array, start: int = 0) -> list[Group]:
    """All parts of a product share their magnitudes if they have one shape, and else none do."""
    leaves = layout.leaves()
    shapes = {tuple(leaf.space.shape) for leaf in leaves}
    if len(shapes) > 1:
        starts = start + np.cumsum([0, *(part.size for part in layout.parts)])
        return [g for part, at in zip(layout.parts, starts) for g in groups_in(part, weights, at)]
    shape, place = shapes.pop(), slice(start, start + layout.size)
    cells = int(np.prod(shape))
    volumes = leaves[0].weights if leaves[0].uniform else leaves[0].weights[:cells]
    shares = weights[place].reshape(-1, cells) / volumes
    return [Group(place, shape, 1.0 if np.all(shares == 1) else shares, volumes)]


class Analysis:
    """Σ (weight/2) ∫ p(|W x|²), over some parts and the groups of W's values."""

    def __init__(self, operator: odl.Operator, parts: Sequence[Part]) -> None:
        mended = with_true_adjoint(operator) if is_foreign(operator) else operator
        self.operator, self.parts = FlatOperator(mended), parts
        self.source, self.target = self.operator.source, self.operator.target
        self.groups = groups_in(self.target, np.broadcast_to(self.target.weights, self.target.size))
        self.curve = Curve([(part.sampled, part.weight) for part in parts], False)

    def value(self, x: Array) -> float:
        values = self.operator.forward(x)
        return sum(self.curve.total(g.squares(values), g.volumes) for g in self.groups) / 2

    def __call__(self, x: Array, gradient_only: bool = False) -> Evaluation:
        values = self.operator.forward(x)
        value, flows, diffusivities = 0.0, np.empty_like(values), []
        for group in self.groups:
            s2 = group.squares(values)
            if not gradient_only:
                value += self.curve.total(s2, group.volumes) / 2
            diffusivities.append(self.curve.differentiate(s2))
            flows[group.place] = (diffusivities[-1] * group.of(values)).ravel()
        gradient = self.operator.back(flows)
        return Evaluation(value, gradient, None if gradient_only else self.stiffness(diffusivities))

    @cached_property
    def _couplings(self) -> Array:
        """The mean of the diagonal of W*W, for each leaf of the domain and each group."""
        rng, start, couplings = np.random.default_rng(0), 0, []
        for leaf in self.source.leaves():
            probe = np.zeros(self.source.size, self.source.dtype)
            probe[start : start + leaf.size] = rng.choice([-1, 1], leaf.size)
            values, size = self.operator.forward(probe), self.source.inner(probe, probe)
            couplings.append([np.sum(g.volumes * g.squares(values)) / size for g in self.groups])
            start += leaf.size
        return np.array(couplings)

    def stiffness(self, diffusivities: list[Array]) -> Array:
        """Estimate the Hessian's diagonal. Values on the image's own grid are taken to be local."""
        near = [
            ndimage.uniform_filter(each.reshape(group.shape), 2).ravel()
            for each, group in zip(diffusivities, self.groups)
        ]
        pieces = []
        for leaf, couplings in zip(self.source.leaves(), self._couplings):
            total = np.zeros(int(leaf.space.size), self.source.dtype)
            for group, each, coupling in zip(self.groups, near, couplings):
                total += coupling * (each if group.shape == leaf.space.shape else each.mean())
            pieces += [np.maximum(total, 0)] * (leaf.size // total.size)
        return np.concatenate(pieces)

    def forms(self) -> Iterator[Form]:
        for group in self.groups:

            def field(x: Array, group: Group = group) -> Array:
                return group.of(self.operator.forward(x))[None]

            def transpose(flows: Array, group: Group = group) -> Array:
                values = np.zeros(self.target.size)
                values[group.place] = flows.ravel()
                return self.operator.back(values / self.target.weights) * self.source.weights

            def metric(values: Array, group: Group = group) -> Array:
                return group.shares * values

            for part in self.parts:
                weight = part.weight * group.volumes
                yield Form(part.sampled.penalty, weight, field, transpose, metric)

    @cached_property
    def squared_norm(self) -> float:
        """‖W‖², rounded up."""
        size, roots = self.source.size, np.sqrt(self.source.weights)

        def normal(x: Array) -> Array:
            return roots * self.operator.back(self.operator.forward(x.ravel() / roots))

        start = np.random.default_rng(0).standard_normal(size)
        if size == 1 or not normal(start).any():
            return float(np.abs(normal(start) / start).max())
        matrix = LinearOperator((size, size), normal, dtype=float)
        largest = eigsh(matrix, 1, v0=start, tol=1e-3, return_eigenvectors=False)
        return _NORM_MARGIN * float(largest[0])


class SumOfForms:
    """Gradient terms in plain NumPy, for grids with more axes than the kernels take."""

    def __init__(self, layout: Layout, forms: Sequence[Form], sides: Array) -> None:
        self.layout, self.forms, self.coupling = layout, forms, float(np.sum(2 / sides**2))

    def value(self, x: Array) -> float:
        return self(x).value

    def __call__(self, x: Array, gradient_only: bool = False) -> Evaluation:
        value, gradient, stiffness = 0.0, np.zeros(x.size), 0.0
        for form in self.forms:
            field = form.field(x)
            s2 = np.sum(field**2, axis=(0, 1), dtype=float)
            value += float(np.sum(form.weight * form.penalty.value(s2))) / 2
            diffusivity = form.weight * form.penalty.diffusivity(s2)
            gradient += form.transpose(diffusivity * field).ravel()
            stiffness += self.coupling * ndimage.uniform_filter(diffusivity, 2).clip(0).ravel()
        diagonal = np.resize(stiffness, x.size) / self.layout.weights
        gradient /= self.layout.weights
        return Evaluation(value, gradient.astype(x.dtype), diagonal.astype(x.dtype))
