"""Noise like that of the data, and a thin part of a volume to back project it onto."""

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.problem import LinearProblem
from odl_nid.operators.ray.transform import ray_transform_onto
from odl_nid.operators.resample import layers
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.kinds.tomography import SAMPLE_SLICES, Tomography, row_activity

_LIKE_NOISE = 1.15


def noise_draw(problem: LinearProblem, noise: float, seed: int = 0) -> Array:
    """Dense views differ by their noise, with the detector's blur. Elsewhere it is simulated."""
    rng, shape = np.random.default_rng(seed), problem.samples.shape
    data, weights = problem.data.reshape(shape), problem.weights.reshape(shape)
    if kind_of(problem).has_dense_views:
        bends = np.diff(data, 2, axis=0) * (weights[2:] * weights[1:-1] * weights[:-2] > 0)
        bends *= rng.choice(
            np.array([-1, 1], np.float32) / 6**0.5, (len(bends), *[1] * (data.ndim - 1))
        )
        if np.mean(weights[1:-1] * bends**2, dtype=float) ** 0.5 < _LIKE_NOISE * noise:
            return np.concatenate([-bends[1:2], bends, -bends[-2:-1]]).ravel()
    draw = rng.standard_normal(data.size, np.float32) * np.float32(noise)
    draw = problem.correlate(draw) if problem.correlate else draw
    return draw / np.sqrt(np.where(problem.weights > 0, problem.weights, np.inf))


def few_slices(problem: LinearProblem, most: int = 2 * SAMPLE_SLICES) -> LinearProblem:
    """Return a volume's problem on a few busy slices, which is enough to back project."""
    space, operator = problem.operator.domain, problem.operator
    if not isinstance(kind_of(problem), Tomography) or space.ndim < 3 or space.shape[2] <= most:
        return problem
    data, weights = (
        each.reshape(problem.samples.shape)[::16] for each in (problem.data, problem.weights)
    )
    activity = np.convolve(row_activity(data, weights), np.hanning(data.shape[2] // 4 + 3), "same")
    middle = round(np.argmax(activity) / len(activity) * space.shape[2])
    first = min(max(middle - SAMPLE_SLICES // 2, 0), space.shape[2] - SAMPLE_SLICES)
    part = layers(space, first, first + SAMPLE_SLICES)
    operator = ray_transform_onto(part, operator.geometry, operator.range, 1, "fast")
    return LinearProblem(operator, problem.data, problem.weights, -np.inf, np.inf)
