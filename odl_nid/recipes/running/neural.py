"""The learned A-NID on a problem, with its noise made white."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import odl
from odl.functionals import Functional
from scipy import fft, ndimage

from odl_nid._base.layout import grid_of
from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.functionals.network_file import shipped_weights
from odl_nid.functionals.neural import weights_for
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes.choosing.probes import noise_draw
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.state import State
from odl_nid.solvers.neural import Iterate, NeuralSolver
from odl_nid.solvers.normal_equations import NormalEquations
from odl_nid.solvers.result import Status

# A noise spectrum counts as flat unless its lower half holds this many times the power of the rest.
_SHARED = 1.3
_WHITE_SHARE = 0.05  # of the mean power, so that the finest detail is not trusted without limit
_FEWEST_FREQUENCIES = 8
_MOST_TRUSTED = 3.0  # times the lower quartile of the weights
_CAST_OUT = 0.02  # times their median


def noise_spectra(problem: LinearProblem, noise: float) -> dict[int, Array]:
    """Return the noise's relative power by cosine, for each axis along which it is shared."""
    kind, shape = kind_of(problem), problem.samples.shape
    if not (problem.correlate or kind.has_dense_views):
        return {}
    draw = (noise_draw(problem, noise) * np.sqrt(problem.weights)).reshape(shape)
    spectra = {}
    for axis in range(kind.has_views - grid_of(problem.operator.range).ndim, 0):
        count = shape[axis]
        if count < _FEWEST_FREQUENCIES:
            continue
        waves = np.moveaxis(fft.dct(draw, axis=axis, norm="ortho"), axis, -1).reshape(-1, count)
        power = ndimage.gaussian_filter1d(np.mean(waves**2, axis=0, dtype=float), count / 30)
        if power[: count // 2].mean() > _SHARED * power[count // 2 :].mean():
            spectra[axis] = power / power.mean()
    return spectra


def _evened(weights: Array) -> Array:
    """The network knows noise of nearly even size, and stalls where some samples outweigh it."""
    some = weights[:: len(weights) >> 18 | 1]
    if not (some := some[some > 0]).size:
        return weights
    usual = np.percentile(some[some > _CAST_OUT * np.median(some)], 25)
    return np.minimum(weights, weights.dtype.type(_MOST_TRUSTED * usual))


def inverse_covariance(
    problem: LinearProblem, spectra: dict[int, Array]
) -> Callable[[Array], Array]:
    """Return the function that weighs flat samples by the inverse of their noise's covariance."""
    weights = np.concatenate(
        [*map(_evened, problem.samples.split(problem.weights) or [problem.weights])]
    )
    if not spectra:
        return lambda samples: weights * samples
    power = np.ones(())
    for axis, spectrum in spectra.items():
        power = power * spectrum.reshape(-1, *[1] * (-axis - 1))
    gains = (1 / (_WHITE_SHARE + (1 - _WHITE_SHARE) * power)).astype(problem.data.dtype)
    roots, axes = np.sqrt(weights), list(spectra)

    def weigh(samples: Array) -> Array:
        waves = fft.dctn((roots * samples).reshape(problem.samples.shape), axes=axes, norm="ortho")
        return roots * fft.idctn(gains * waves, axes=axes, norm="ortho").ravel()

    return weigh


def equations_of(problem: LinearProblem, spectra: dict[int, Array]) -> NormalEquations:
    weigh = inverse_covariance(problem, spectra)
    return NormalEquations(problem.operator, problem.data, weigh, problem.support)


def solver_for(problem: LinearProblem, spectra: dict[int, Array]) -> NeuralSolver:
    weights = weights_for(problem.operator.domain, shipped_weights())
    return NeuralSolver(equations_of(problem, spectra), weights)


def holding_term(state: State, plan: Plan) -> Functional:
    """Return the quadratic term beside which the data term has the network's image as minimiser.

    It holds the image as firmly as its expected error says.
    """
    problem, x = state.problem, state.problem.domain.element(state.x)
    assert state.error is not None
    variance = float(np.mean(np.square(state.error), dtype=float)) or 1.0
    volumes = np.mean(problem.samples.weights) / np.mean(problem.domain.weights)
    hold = float(plan.knobs["assumed_noise"] ** 2 / variance * volumes) or 1.0
    centre = x + problem.fit().gradient(x) / hold
    return hold / 2 * odl.functionals.L2NormSquared(x.space).translated(centre)


class NeuralRun:
    """A solve that can carry on after the outer loop has linearised the problem anew."""

    def __init__(self, problem: LinearProblem, plan: Plan, progress: Progress) -> None:
        self.noise, self.progress = plan.knobs["assumed_noise"], progress
        self.spectra = noise_spectra(problem, plan.noise)
        problem = kind_of(problem).remodelled(plan.fine, plan.rays_per_bin)
        self.solver = solver_for(problem, self.spectra)
        self.solver.cells_per_output = 2 ** (plan.fine * grid_of(problem.operator.domain).ndim)
        self.iterate: Iterate = self.solver.start()
        self.state = self._settled(problem)

    def _settled(self, problem: LinearProblem) -> State:
        bounds = problem.low, problem.high
        self.iterate = self.solver.settle(self.iterate, self.noise, bounds, self.progress.advance)
        x = problem.clipped(self.solver.image(self.iterate))
        status = Status.CONVERGED if self.iterate.is_settled else Status.MAX_ITER
        error = self.solver.error(self.iterate)
        return replace(State(problem, x, x[:1]), status=status, error=error)

    def carry_on(self) -> None:
        """Solve the state's new problem, from the last iterate."""
        self.solver.equations = equations_of(self.state.problem, self.spectra)
        self.state = self._settled(self.state.problem)
