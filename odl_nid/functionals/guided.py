"""Total variation that follows the edges of a guide image."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from odl_nid._base.layout import Element, Layout, Space, cell_sides, grid_of
from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.validate import Array, nonnegative, positive
from odl_nid.functionals._kernels.arrangement import Arrangement
from odl_nid.functionals._kernels.edge_metric import edge_metric
from odl_nid.functionals._kernels.guided_gradient import CornerField, corner_offsets, guided_rows
from odl_nid.functionals.base import ArrayFunctional, Evaluation
from odl_nid.functionals.hessian import Form
from odl_nid.penalties.classic import AcarVogel


class GuidedTV(ArrayFunctional):
    """Direction-weighted total variation: weight·∫ (√(ε + a²·f_n² + b²·f_t²) − √ε) dx.

    f_n and f_t are the derivatives across and along the edges of ``guide``. The weight a is 1 where
    the guide is flat and falls at its edges, which so keep their contrast. The weight b stays near
    1 where the edges have one direction, which straightens them. The term is convex. Solving again
    with the solution as the guide lags the diffusivity of a non-convex NID term.

    Parameters
    ----------
    space : odl.DiscretizedSpace or odl.ProductSpace
        As for `NID`.
    guide : element or array
        An earlier reconstruction.
    weight, epsilon : float
        As for `TotalVariation`.
    threshold : float
        The guide's gradient magnitude, in value per length, at which a has fallen by half.
    reach : float, optional
        The length over which directions are averaged. The default is three cells.
    """

    def __init__(
        self,
        space: Space,
        guide: Element,
        weight: float = 1.0,
        epsilon: float = 0.01,
        *,
        threshold: float,
        reach: float | None = None,
    ) -> None:
        layout, grid = Layout(space), Layout(grid_of(space))
        self._weight, self._epsilon = nonnegative("weight", weight), positive("epsilon", epsilon)
        self._threshold = positive("threshold", threshold)
        if grid.size < 2:
            raise ValueError("the grid must have more than one cell")
        shape = tuple(count for count in grid.shape if count > 1)
        self._view = Arrangement(shape, cell_sides(space)[np.array(grid.shape) > 1], thin=40)
        sides = self._view.sides
        self._reach = 3 * float(sides.min()) if reach is None else positive("reach", reach)
        self._guide = layout.read("guide", guide).reshape(layout.shape)
        values = self._view.enter(self._guide.ravel())
        if not np.isfinite(values).all():
            raise ValueError("the guide holds values that are NaN or infinite")
        self._metric = edge_metric(values, self._view, self._threshold, self._reach)
        lengths = np.full(2 ** len(shape), np.exp(np.log(sides).mean()))
        lengths[1 << np.arange(len(shape))] = sides
        self._rates = (2 / len(lengths) / lengths).astype(layout.dtype)
        self._volume = float(np.max(grid.weights))
        bound = self._weight * self._epsilon**-0.5 * float(np.sum(4 / sides**2))
        super().__init__(space, bound * self._volume / float(np.min(layout.weights)))

    def _arguments(self) -> dict[str, Any] | None:
        if not hasattr(self, "_guide"):  # An earlier release stored only the guide's edges.
            return None
        return {
            "space": self.domain,
            "guide": self._guide,
            "weight": self._weight,
            "epsilon": self._epsilon,
            "threshold": self._threshold,
            "reach": self._reach,
        }

    def _evaluate(self, x: Array) -> Evaluation:
        image = self._view.enter(x)
        gradient, stiffness = np.empty_like(image), np.empty_like(image)
        rates, root = self._rates, self._epsilon**0.5
        numbers = [*rates, self._epsilon, root, self._weight, np.sum(rates[1:] ** 2) / 2]
        fixed = image, self._metric, corner_offsets(self._view), np.array(numbers, x.dtype)

        def some_rows(span: tuple[int, int]) -> float:
            room = np.zeros((2 + len(image) * len(rates), image.shape[3] + 1), x.dtype)
            return guided_rows(*fixed, *span, room, gradient, stiffness)

        total = sum(parallel(some_rows, spans(image.shape[1], threads_for(8 * x.size))))
        flat = self._view.leave(gradient)
        if not self._layout.uniform or self._layout.weights != self._volume:
            flat *= self._volume / self._layout.weights
        return Evaluation(self._weight * self._volume * total, flat, self._view.leave(stiffness))

    def _forms(self) -> Iterator[Form]:
        corners = CornerField(self._view, self._rates, self._metric)
        weight, penalty = self._weight * self._volume, AcarVogel(self._epsilon)
        yield Form(penalty, weight, corners.field, corners.transpose, corners.metric)

    def _concavity(self) -> float:
        return 0.0

    def __repr__(self) -> str:
        return (
            f"GuidedTV({self.domain!r}, guide, weight={self._weight}, epsilon={self._epsilon}, "
            f"threshold={self._threshold}, reach={self._reach})"
        )
