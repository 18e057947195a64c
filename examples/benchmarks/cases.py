"""Random analytic CT problems, and total variation tuned against their truth."""

import numpy as np
import odl
from odl.applications import tomo
from scipy.optimize import minimize_scalar

import odl_nid as nid
from odl_nid.phantoms import Ellipse, Polygon, Problem, add_noise, line_integrals, rasterize

# Cells per side, views, noise below the peak in dB, fan beam, ramps, bins per cell.
CASES = [
    (128, 20, 45, False, False, 1.0),
    (128, 30, 35, True, True, 1.0),
    (128, 45, 26, False, True, 1.0),
    (128, 60, 50, True, False, 0.7),
    (128, 90, 30, True, False, 1.0),
    (128, 180, 40, False, True, 1.0),
    (192, 24, 30, True, False, 1.0),
    (192, 120, 50, False, True, 0.7),
    (192, 180, 24, True, True, 0.7),
    (256, 20, 40, True, True, 1.0),
    (256, 60, 35, False, False, 0.5),
    (256, 120, 44, False, False, 1.0),
]


def psnr(image, truth):
    """The benchmarks' objects have a peak of 1, whatever part of them is scored."""
    return nid.metrics.psnr(image, truth, 1.0)


def random_shapes(rng: np.random.Generator, ramps: bool) -> list[Ellipse | Polygon]:
    """Return a body with 8 to 20 ellipses and polygons in it, of contrasts from 0.05 to 0.5."""

    def ramp(value: float, radius: float, chance: float) -> np.ndarray:
        steepest = 0.6 * abs(value) / radius * (ramps and rng.random() < chance)
        return rng.uniform(-1, 1, 2) * steepest

    body = rng.uniform(0.3, 0.5)
    shapes = [
        Ellipse(body, (0, 0), rng.uniform(0.75, 0.92, 2), rng.uniform(0, 3), ramp(body, 1.2, 1))
    ]
    for _ in range(rng.integers(8, 21)):
        radius = float(np.exp(rng.uniform(np.log(0.03), np.log(0.3))))
        turn = rng.uniform(0, 2 * np.pi)
        centre = (0.72 - radius) * rng.random() ** 0.5 * np.array([np.cos(turn), np.sin(turn)])
        value = rng.uniform(0.05, 0.5) if rng.random() < 0.7 else -rng.uniform(0.05, 0.12)
        if rng.random() < 0.5:
            radii = radius * np.array([1, rng.uniform(0.3, 1)])
            shapes.append(
                Ellipse(value, centre, radii, rng.uniform(0, 3), ramp(value, radius, 0.6))
            )
        else:
            count = rng.integers(3, 7)
            angles = (np.arange(count) + rng.uniform(0, 0.6, count)) * 2 * np.pi / count + turn
            corners = radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)
            shapes.append(Polygon(value, centre, corners, ramp(value, radius, 0.6)))
    return shapes


def analytic_case(index: int, seed: int) -> Problem:
    """Return a row of CASES, with a phantom and noise drawn from ``seed``."""
    size, views, noise_db, fan, ramps, density = CASES[index]
    shapes = random_shapes(np.random.default_rng([index, seed]), ramps)
    space = odl.uniform_discr([-1, -1], [1, 1], [size, size], dtype="float32")
    angles = odl.uniform_partition(0, 2 * np.pi if fan else np.pi, views)
    reach = 2**0.5 * (1.5 if fan else 1)
    bins = odl.uniform_partition(-reach, reach, round(2**0.5 * size * density))
    geometry = (
        tomo.FanBeamGeometry(angles, bins, 4, 2) if fan else tomo.Parallel2dGeometry(angles, bins)
    )
    operator = nid.ray_transform(space, geometry)
    data = add_noise(line_integrals(shapes, geometry), noise_db, seed).astype("float32")
    return Problem(operator, operator.range.element(data), rasterize(shapes, space))


def best_tv(problem: Problem, bounds: tuple | None = (0, None)) -> float:
    """Return the best PSNR of converged TV, with weight and epsilon chosen against the truth."""
    operator, data, truth = problem
    fit = 0.5 * odl.functionals.L2NormSquared(operator.range).translated(data) * operator
    guess = nid.reconstruct(operator, data, method="tv", bounds=bounds)
    side, x = float(truth.space.cell_sides.min()), guess.x

    def loss(octaves: float, rounding: float) -> float:
        nonlocal x
        weight = guess.choices["tv_weight"] * 2**octaves
        tv = nid.TotalVariation(truth.space, weight, (rounding / side) ** 2)
        x = nid.LBFGSSolver(fit + tv, bounds).solve(x, 500).x
        return -psnr(x, truth)

    search = {"bounds": (-3, 3), "options": {"xatol": 0.05}}
    return max(-minimize_scalar(loss, args=(each,), **search).fun for each in (3e-4, 2e-3, 8e-3))
