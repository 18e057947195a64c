"""Total variation that follows the edges of a guide image."""

import numpy as np
from scipy.ndimage import gaussian_filter

from odl_nid._base.layout import Element, Layout, Space, cell_sides, grid_of
from odl_nid._base.threads import get_num_threads, parallel, spans
from odl_nid._base.validate import Array, nonnegative, positive
from odl_nid.functionals.arrangement import Arrangement
from odl_nid.functionals.base import ArrayFunctional, Evaluation
from odl_nid.functionals.corners import guided_rows

_LEAST_ACROSS = 0.04
_GUIDE_BLUR = 0.9  # cells


def _corner_gradient(image: Array, sides: Array) -> list[Array]:
    """Return the derivatives of (channels, ...) at the corners between cells."""
    parts = []
    for derivative in range(len(sides)):
        part = image
        for axis, side in enumerate(sides.tolist()):
            low, high = (
                part[(slice(None),) * (axis + 1) + (cut,)] for cut in (slice(-1), slice(1, None))
            )
            part = (high - low) / side if axis == derivative else (high + low) / 2
        parts.append(part)
    return parts


def _metric(guide: Array, sides: Array, threshold: float, reach: float) -> Array:
    """Return a², b² and √(b² − a²) times the edge normal, at each corner."""
    count = len(sides)
    blurred = gaussian_filter(guide, (0, *(_GUIDE_BLUR * sides.min() / sides)), mode="nearest")
    gradient = _corner_gradient(blurred, sides * threshold)
    pairs = [(p, q) for p in range(count) for q in range(p + 1)]
    tensor = np.empty((count, count, *gradient[0].shape[1:]), guide.dtype)

    def average(pair: tuple[int, int]) -> None:
        product = np.sum(gradient[pair[0]] * gradient[pair[1]], axis=0)
        tensor[pair] = tensor[pair[::-1]] = gaussian_filter(product, reach / sides, truncate=3)

    parallel(average, pairs)
    # The structure tensor's leading eigenvector is the normal. Squaring it brings that out.
    tensor /= np.trace(tensor) + 1e-30
    coherence = np.clip((count * np.sum(tensor**2, axis=(0, 1)) - 1) / max(count - 1, 1), 0, 1)
    for _ in range(3):
        tensor = np.einsum("pq...,qr...->pr...", tensor, tensor)
        tensor /= np.trace(tensor) + 1e-30
    longest = np.argmax(np.einsum("pp...->p...", tensor), axis=0)
    normal = np.take_along_axis(tensor, longest[None, None], axis=0)[0]
    normal /= np.sqrt(np.sum(normal**2, axis=0)) + 1e-15
    flat = 1 / (1 + np.sqrt(sum(np.sum(part**2, axis=0) for part in gradient)))
    across = _LEAST_ACROSS + (1 - _LEAST_ACROSS) * flat
    along = across + (1 - across) * coherence
    return np.stack([across**2, along**2, *(np.sqrt(along**2 - across**2) * normal)], axis=-2)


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
        sides, axes = self._view.sides, self._view.axes
        self._reach = 3 * float(sides.min()) if reach is None else positive("reach", reach)
        values = self._view.enter(layout.read("guide", guide)).reshape(-1, *self._view.grid_shape)
        if not np.isfinite(values).all():
            raise ValueError("the guide holds values that are NaN or infinite")
        self._bits = np.zeros(3, int)
        self._bits[axes] = 1 << np.arange(len(shape))
        metric = _metric(values, sides, self._threshold, self._reach)
        self._metric = metric.reshape(
            *(max(n - 1, 1) for n in self._view.shape[:2]), *metric.shape[-2:]
        )
        lengths = np.full(2 ** len(shape), np.exp(np.log(sides).mean()))
        lengths[self._bits[axes]] = sides
        self._rates = (2 / len(lengths) / lengths).astype(layout.dtype)
        self._volume = float(np.max(grid.weights))
        bound = self._weight * self._epsilon**-0.5 * float(np.sum(4 / sides**2))
        super().__init__(space, bound * self._volume / float(np.min(layout.weights)))

    def _evaluate(self, x: Array) -> Evaluation:
        image = self._view.enter(x)
        gradient, stiffness = np.zeros_like(image), np.zeros_like(image)
        fixed = (
            image,
            self._metric,
            self._bits,
            self._rates,
            self._epsilon,
            self._weight,
        )
        rows = spans(image.shape[1], min(get_num_threads(), x.size >> 14))
        total = sum(parallel(lambda span: guided_rows(*fixed, *span, gradient, stiffness), rows))
        flat = self._view.leave(gradient)
        if not self._layout.uniform or self._layout.weights != self._volume:
            flat *= self._volume / self._layout.weights
        return Evaluation(self._weight * self._volume * total, flat, self._view.leave(stiffness))

    def __repr__(self) -> str:
        return (
            f"GuidedTV({self.domain!r}, guide, weight={self._weight}, epsilon={self._epsilon}, "
            f"threshold={self._threshold}, reach={self._reach})"
        )
