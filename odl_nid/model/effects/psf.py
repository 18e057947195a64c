"""Correcting a point-spread function by the image that it has given."""

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect, fitted
from odl_nid.model.problem import Problem
from odl_nid.operators.blur import Blur

_FAINTEST_TAP = 1e-3  # of the largest
_ITERATIONS = 40
# What holds a refitted PSF near the given one, over the image's summed squared steps. It was fitted
# by examples/benchmarks/pictures.py.
_RIDGE = 0.03


def refitted_psf(problem: Problem, x: Array) -> Array:
    """Return the PSF, near the given one, that best takes the image ``x`` to the data.

    It keeps its sum, its support and its signs. A regulariser has kept most ringing out of ``x``,
    so the PSF's error is what remains in the residual.
    """
    blur: Blur = problem.operator
    psf, scene = blur.psf, blur.scene(x.reshape(problem.domain.shape))
    axes, free = tuple(range(-psf.ndim, 0)), np.abs(psf) > _FAINTEST_TAP * np.abs(psf).max()
    weights = (problem.weights / problem.weights.mean()).reshape(problem.samples.shape)
    ridge = _RIDGE * sum(np.sum(np.diff(scene, axis=k) ** 2, dtype=float) for k in axes)
    sizes = [fft.next_fast_len(scene.shape[k], real=True) for k in axes]
    spectrum = fft.rfftn(scene - scene.mean(axes, keepdims=True), sizes, axes)

    def correlated(values: Array, shape: tuple[int, ...]) -> Array:
        product = spectrum * fft.rfftn(values.astype(scene.dtype), sizes, axes).conj()
        return fft.irfftn(product, sizes, axes)[(..., *map(slice, shape))]

    def as_psf(change: Array) -> Array:
        taps = np.zeros(psf.shape)
        taps[free] = change - change.mean()
        return taps

    def pull(misfit: Array) -> Array:
        each = correlated(weights * misfit, psf.shape).reshape(-1, *psf.shape)
        taps = np.flip(each.sum(axis=0, dtype=float))[free]
        return taps - taps.mean()

    def curvature(change: Array) -> Array:
        blurred = correlated(np.flip(as_psf(change)), weights.shape[-psf.ndim :])
        return pull(blurred) + ridge * change

    wanted = pull((problem.data - problem.project(x)).reshape(weights.shape))
    normal = LinearOperator((len(wanted),) * 2, curvature, dtype=float)
    moved = psf + as_psf(cg(normal, wanted, rtol=1e-3, maxiter=_ITERATIONS)[0])
    return moved * (moved * psf > 0)


def with_refitted_psf(problem: Problem, x: Array) -> Problem:
    given = problem.operator
    return replace(
        problem, operator=Blur(given.domain, refitted_psf(problem, x), boundary=given.boundary)
    )


class PsfError(Effect):
    """A point-spread function that does not quite fit. The parameters are its taps' corrections."""

    @property
    def name(self) -> str:
        """What notes and records call it."""
        return "psf"

    def describe(self) -> str:
        """Return the size of the correction."""
        return f"{np.abs(fitted(self)).sum() / 2:.1%} of the PSF's weight is moved to other taps"
