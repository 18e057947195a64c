"""One linear fit of an image together with the effects' unknowns, by conjugate gradients.

A regulariser that charges for edges would hand their contrast to any effect that can take it. So
here only the image's flat parts pull, and its edges are left as they are.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from odl_nid._base.threads import get_num_threads
from odl_nid._base.validate import Array
from odl_nid._base.vectors import dot
from odl_nid.model.effects.unknowns import Slack, Unknown
from odl_nid.model.problem import LinearProblem

# Shares of the contrast: the usual step between flat cells, and a step that is an edge.
_FLAT, _EDGE = 0.003, 0.06
_AIR = 0.02  # of the contrast, up to which a value is taken for that of air
_AIR_WEIGHT = 0.1  # of that of a step


def _sides(axis: int) -> tuple[tuple[slice, ...], ...]:
    before = (slice(None),) * axis
    return (*before, slice(None, -1)), (*before, slice(1, None))


class Flatness:
    """A Gaussian prior on the steps between cells, each as wide as those near it in ``image``.

    The image's edges pull only if it ``melts``. Steps up to the share ``faint`` of the contrast
    then pull as hard as under TV.
    """

    def __init__(
        self, image: Array, contrast: float, has_air: bool, melts: bool, faint: float
    ) -> None:
        self.pairs = [_sides(axis) for axis in range(image.ndim)]
        variances = np.full_like(image, (_FLAT * contrast) ** 2)
        for low, high in self.pairs:
            share = (image[high] - image[low]) ** 2 / image.ndim
            variances[low] += share
            variances[high] += share
        if faint:
            beyond = np.maximum(variances / (faint * contrast) ** 2, 1)
            variances = np.minimum(variances, _FLAT * contrast * np.sqrt(variances) * beyond**2)
        self.weights = [1 / np.maximum(variances[low], variances[high]) for low, high in self.pairs]
        self.air = has_air * _AIR_WEIGHT / (variances + image**2)
        self.diagonal = self.air.copy()
        for weight, pair in zip(self.weights, self.pairs):
            for side in pair:
                self.diagonal[side] += weight
        pulling = [w / (1 + (w * (_EDGE * contrast) ** 2) ** -2) for w in self.weights]
        to_zero = self.air / (1 + (image / (_AIR * contrast)) ** 4)
        #: The gradient at ``image``, without that of its edges.
        self.pull = self._gradient(image, self.weights if melts else pulling, to_zero)

    def _gradient(self, image: Array, weights: list[Array], air: Array) -> Array:
        out = air * image
        for weight, (low, high) in zip(weights, self.pairs):
            flow = image[high] - image[low]
            flow *= weight
            out[high] += flow
            out[low] -= flow
        return out

    def curvature(self, way: Array) -> Array:
        return self._gradient(way, self.weights, self.air)


def _easing(problem: LinearProblem, flatness: Flatness, seen: float) -> Callable[[Array], Array]:
    """Return a preconditioner: a step for each cell alone, and one for the image's long waves.

    ``seen`` is the data term's curvature at a cell.
    """
    shape, dtype = problem.domain.shape, problem.domain.dtype
    inside = 1 if problem.support is None else problem.support.reshape(shape)
    alone = 1 / (seen + flatness.diagonal)
    squares = np.ix_(*((np.arange(n) / (2 * n)) ** 2 for n in shape))
    across = np.sqrt(squares[0] + squares[1] + (0.5 / max(shape[:2])) ** 2)
    stiffness = np.mean([each.mean() for each in flatness.weights if each.size])
    waves = 1 / (seen / (np.pi * across) + stiffness * (2 * np.pi) ** 2 * sum(squares))
    waves = waves.astype(dtype)

    def eased(slope: Array) -> Array:
        slope = inside * slope
        spectrum = waves * fft.dctn(slope, workers=get_num_threads())
        return alone * slope + inside * fft.idctn(spectrum, workers=get_num_threads())

    return eased


def joint_step(
    problem: LinearProblem,
    flatness: Flatness,
    unknowns: Sequence[Unknown | Slack],
    residual: Array,
    weights: Array,
    iterations: int,
) -> tuple[Array, list[Array]]:
    """Return the changes of the image and of each unknown's parameters.

    ``residual`` and ``weights`` are (views, columns, rows), with the weights in units of the noise.
    """
    shape = problem.domain.shape
    plain = float(np.mean(problem.domain.weights) / np.mean(problem.samples.weights))

    def back(samples: Array) -> list[Array]:
        image = problem.domain.flat(problem.operator.adjoint(problem.samples.element(samples)))
        return [plain * image.reshape(shape), *(each.back(samples) for each in unknowns)]

    def curvature(way: list[Array]) -> list[Array]:
        samples = problem.project(way[0].ravel()).reshape(weights.shape)
        for unknown, vector in zip(unknowns, way[1:]):
            samples += unknown.forward(vector)
        samples *= weights
        priors = flatness.curvature(way[0]), *(u.prior(v) for u, v in zip(unknowns, way[1:]))
        return [a + b for a, b in zip(back(samples), priors)]

    ease = _easing(problem, flatness, float(back(weights)[0].mean()) * problem.side)
    pulls = flatness.pull, *(each.prior(each.start) for each in unknowns)
    slope = [a + b for a, b in zip(back(weights * residual), pulls)]
    change, way = ([np.zeros_like(each) for each in slope] for _ in range(2))
    size = np.inf
    for _ in range(iterations):
        eased = [ease(slope[0]), *(u.eased(v) for u, v in zip(unknowns, slope[1:]))]
        size, before = _inner(slope, eased), size
        way = [size / before * old - new for old, new in zip(way, eased)]
        if not (bend := _inner(way, bent := curvature(way))) > 0:
            break
        for total, left, step, rise in zip(change, slope, way, bent):
            total += size / bend * step
            left += size / bend * rise
    return change[0].ravel(), [each.sum(axis=0) for each in change[1:]]


def _inner(first: list[Array], second: list[Array]) -> float:
    return sum(dot(a.ravel(), b.ravel()) for a, b in zip(first, second))
