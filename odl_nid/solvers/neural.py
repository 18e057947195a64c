"""The learned A-NID: a data step and the network's step of diffusion, in turn.

    u = argmin ½‖Au − g‖²_W / σ² + (κ / 2v) Σ (u − x)² / m

The network then makes the next x from u. It also predicts each cell's squared error, whose mean
is v, and the freedom m. So the noise σ is the only parameter.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.functionals.network import State
from odl_nid.functionals.neural import diffuse, shape_in_channels
from odl_nid.solvers.normal_equations import NormalEquations, conjugate_gradients, inner

#: The steps whose images are averaged. Each turns the image in another way.
ROUND = 4
#: Long after the steps that it was trained for, the network would snap edges to the grid.
MOST_ROUNDS = 5
NO_BOUNDS = -np.inf, np.inf
# The image has settled when a round moves it by less than this share of its expected error.
_SETTLED = 0.4
_OF_ONE_STEP = 0.92  # The error of the mean image, over that which a step expects of its own.
_ITERATIONS, _TOLERANCE = 20, 2e-3
_FIRST_HOLD = 0.05  # of the mean eigenvalue
# Of the first estimate's size, so that rounding errors never pass for structure.
_LEAST_ERROR = 2e-5


@dataclass(frozen=True)
class Iterate:
    """Images have the axes (principal component, x, y, z), and are in the solver's unit."""

    image: Array
    earlier: Array
    log_freedom: Array
    #: Each cell's expected squared error, and the diffusivity that the last step gave it.
    variances: Array
    diffusivity: Array
    #: The mean image of the last round.
    mean: Array
    steps: int = 0
    is_settled: bool = False


class NeuralSolver:
    """Solves the ``equations`` of an image or a volume, with any number of channels.

    Channels are turned into their principal components, which the network sees side by side.
    """

    def __init__(self, equations: NormalEquations, weights: Mapping[str, Array]) -> None:
        self.equations, self.weights = equations, weights
        self.free = equations.free.reshape(shape_in_channels(equations.operator.domain))
        self.dtype = equations.domain.dtype
        constant, detail = self._first_estimate()
        scatter = np.einsum("cxyz,dxyz->cd", detail, detail, dtype=float) / self.free[0].sum()
        variances, self._basis = np.linalg.eigh(scatter)
        self._unit = float(variances.sum() + np.max(np.abs(constant).astype(float)) ** 2) ** 0.5
        self._unit = self._unit or 1.0
        self._first_variances = _per_channel(2 * variances / self._unit**2 + _LEAST_ERROR**2)
        self._first_image = self._components(constant / self._unit)

    def _first_estimate(self) -> tuple[Array, Array]:
        """Return the best constant for each channel, and a rough image of what that lacks."""
        equations, ones = self.equations, self.free.astype(self.dtype)
        wanted = equations.slope(np.zeros_like(ones)).sum((1, 2, 3), dtype=float)
        given = equations.apply(ones).sum((1, 2, 3), dtype=float)
        values, shares = equations.spectrum
        hold = _FIRST_HOLD * float(values @ shares)
        if not hold > 0:
            raise ValueError("the operator maps every image to zero")
        levels = wanted / np.maximum(given, 1e-4 * hold * ones[0].size)
        # Where the noise is shared, the lowest frequencies are trusted least, but hold the most.
        lowest = float(np.clip(given.mean() / ones[0].sum() / (values @ shares), 1e-2, 1))
        hold, iterations = hold * lowest, min(round(6 / lowest**0.5), 2 * _ITERATIONS)
        constant = ones * _per_channel(levels).astype(self.dtype)
        holds = np.full((1, 1, 1, 1), hold, self.dtype)
        return constant, conjugate_gradients(
            equations.apply, equations.slope(constant), holds, iterations, _TOLERANCE * lowest
        )

    def _components(self, channels: Array) -> Array:
        return _mixed(self._basis.T, channels)

    def _channels(self, components: Array) -> Array:
        return _mixed(self._basis, components)

    def start(self) -> Iterate:
        """Return the best constant, from which the network has learned to begin."""
        image = self._first_image
        nothing = np.zeros(image.shape, np.float32)
        return Iterate(image, image, nothing, nothing + self._first_variances, nothing, image)

    def image(self, iterate: Iterate) -> Array:
        """Return the flat image."""
        return (self._channels(iterate.mean) * self._unit).ravel()

    def error(self, iterate: Iterate) -> Array:
        """Return each cell's expected root mean square error, as a flat array."""
        variances = _mixed(self._basis**2, iterate.variances) * self.free
        return (np.sqrt(variances).astype(self.dtype) * (_OF_ONE_STEP * self._unit)).ravel()

    def step(self, iterate: Iterate, noise: float, bounds: tuple[Any, Any]) -> Iterate:
        """Return the iterate after one data step and one step of diffusion."""
        equations, last = self.equations, iterate.image
        variance = iterate.variances.mean((1, 2, 3), float, keepdims=True, where=self.free)
        variance = variance.clip(_LEAST_ERROR**2, self._first_variances)
        noise_variance = (noise / self._unit) ** 2
        hold = np.exp(self.weights["hold"]) * noise_variance / variance

        def apply(components: Array) -> Array:
            return self._components(equations.apply(self._channels(components)))

        slope = self._components(equations.slope(self._channels(last) * self._unit)) / self._unit
        freedom = np.exp(iterate.log_freedom)
        freedom /= freedom.mean((1, 2, 3), keepdims=True, where=self.free)
        holds = hold.astype(self.dtype) / freedom
        fitted = last + conjugate_gradients(apply, slope, holds, _ITERATIONS, _TOLERANCE)

        values, shares = equations.spectrum
        sums = values + hold[..., None]
        passed, let_in = (values / sums) @ shares, noise_variance * (values / sums**2) @ shares
        state = State(fitted, last, iterate.earlier, np.log(freedom), variance, passed, let_in)
        outcome = diffuse(self.weights, state, iterate.steps)
        image = self._within(outcome.image.astype(self.dtype), fitted, bounds)
        return replace(
            iterate,
            image=image,
            earlier=last if iterate.steps else image,
            log_freedom=outcome.log_freedom,
            variances=np.exp(np.minimum(outcome.log_variance, 0)),
            diffusivity=outcome.diffusivity,
            steps=iterate.steps + 1,
        )

    def _within(self, image: Array, fitted: Array, bounds: tuple[Any, Any]) -> Array:
        """Keep the image within the bounds, and near the range of the data step's image.

        The data step only comes nearer to the data, so with this the iterates cannot run away.
        """
        least, most = fitted.min(), fitted.max()
        image = image.clip(least - (most - least) / 2, most + (most - least) / 2)
        low, high = (each / self._unit for each in bounds)
        flat = self._channels(image).ravel().clip(low, high) * self.equations.free
        return self._components(flat.astype(self.dtype).reshape(image.shape))

    def round(self, iterate: Iterate, noise: float, bounds: tuple[Any, Any]) -> Iterate:
        """Return the iterate after a round of steps, with the mean of their images."""
        total = np.zeros_like(iterate.image)
        for _ in range(ROUND):
            iterate = self.step(iterate, noise, bounds)
            total += iterate.image
        mean = total / ROUND
        moved = inner(mean - iterate.mean, mean - iterate.mean)
        expected = iterate.variances.sum(dtype=float, where=self.free)
        return replace(iterate, mean=mean, is_settled=bool(moved <= _SETTLED**2 * expected))

    def settle(
        self, iterate: Iterate, noise: float, bounds: tuple[Any, Any], advance: Callable[[], None]
    ) -> Iterate:
        """Return the iterate once it has settled, with the mean of its last two rounds."""
        for _ in range(MOST_ROUNDS):
            before, iterate = iterate, self.round(iterate, noise, bounds)
            advance()
            if iterate.is_settled:
                break
        if before.steps < 2 * ROUND:  # The first round's mean holds the first, rough steps.
            return iterate
        return replace(iterate, mean=(before.mean + iterate.mean) / 2)


def _per_channel(values: Array) -> Array:
    return values.reshape(-1, 1, 1, 1)


def _mixed(matrix: Array, channels: Array) -> Array:
    """Return the matrix applied along the first axis."""
    return np.einsum("cd,dxyz->cxyz", matrix.astype(channels.dtype), channels)
