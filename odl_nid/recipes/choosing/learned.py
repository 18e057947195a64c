"""The learned series' strength, chosen on a small part of the image with a second draw of noise."""

from functools import cache

import numpy as np
from scipy import fft

from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array
from odl_nid.functionals.series import shipped_series
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes.choosing.minimum import lowest_octave
from odl_nid.recipes.choosing.probes import few_slices, noise_draw
from odl_nid.recipes.families import LEARNED
from odl_nid.recipes.kinds import kind_of
from odl_nid.recipes.kinds.general import contrast_of
from odl_nid.recipes.kinds.tomography import Tomography
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.running.direct import noise_gain, seen_in, series_for, spectrum_of
from odl_nid.solvers.unrolled import as_seen, radii, run_series

_ADDED = 0.3  # of the noise
_STEP, _REACH = 1.2, 3
_SIDE = {"picture": 192, "slice": 512, "volume": 192}
_BLURS = np.linspace(0, 1.5, 31)
_FOLDED = 0.8
_CHEAP = 1 << 24  # Cells up to which a second pass is worth its few tenths of a dB.
_ALIASED = 3.0  # From here on, the streaks of too few views show beside the noise.


def _level_and_blur(problem: LinearProblem, draw: Array) -> tuple[float, float]:
    """Fit the spectrum that the series was trained for to that of back projected noise."""
    taper = np.outer(*map(np.hanning, draw.shape[1:]))
    power = np.mean(np.abs(fft.rfft2(draw * taper)) ** 2, axis=0) / np.sum(taper**2)
    rings = np.minimum(radii(draw.shape[1:]) * 32, 16).astype(int).ravel()
    counts = np.maximum(np.bincount(rings, minlength=17), 1)
    k, power = (
        (np.bincount(rings, each.ravel(), 17) / counts)[1:13]
        for each in (radii(draw.shape[1:]), power)
    )
    fits = []
    for blur in _BLURS:
        spectrum = spectrum_of(problem, blur)
        assert spectrum
        response, trust = (np.interp(k, spectrum[0], curve) for curve in spectrum[1:])
        levels = np.log((power * trust / response**2)[power * trust > 0])
        fits.append((levels.std(), float(np.exp(levels.mean() / 2)), float(blur)))
    return min(fits)[1:]


def busiest_tile(slices: Array, side: int) -> tuple[slice, ...]:
    """Return the tile, of those that overlap by half, whose coarse image varies most."""
    rows, columns = (count // 4 for count in slices.shape[1:])
    coarse = slices[:, : 4 * rows, : 4 * columns].reshape(-1, rows, 4, columns, 4).mean((0, 2, 4))
    slopes, width = np.hypot(*np.gradient(coarse)), side // 4
    starts = [
        np.linspace(0, max(n - width, 0), 2 * n // width + 1).astype(int) for n in coarse.shape
    ]
    tiles = [(a, b) for a in starts[0] for b in starts[1]]
    a, b = max(tiles, key=lambda at: slopes[at[0] : at[0] + width, at[1] : at[1] + width].sum())
    return np.s_[:, 4 * a : 4 * a + side, 4 * b : 4 * b + side]


def _errors_over_noise(problem: LinearProblem, noise: float) -> float:
    """Detail that is too fine for the bins folds back, and a back projection shows it as noise."""
    data, weights = (
        each.reshape(problem.samples.shape)[::8] for each in (problem.data, problem.weights)
    )
    least = np.minimum(np.minimum(weights[:, 2:], weights[:, :-2]), weights[:, 1:-1])
    roughness = np.mean(least * np.diff(data, 2, axis=1) ** 2, dtype=float) / (6 * noise**2)
    return float(1 + _FOLDED * max(roughness - 1, 0)) ** 0.5


def try_series(problem: LinearProblem, noise: float, whole_cells: int) -> Plan:
    """Return the plan with which the series has the least estimated error.

    ``whole_cells`` is the size of the volume that they are meant for.
    """
    name = series_for(problem)
    kind, series, thin = kind_of(problem), shipped_series(name), few_slices(problem)
    seen, draw = seen_in(thin, thin.data), seen_in(thin, noise_draw(thin, noise))
    tile = busiest_tile(seen, _SIDE[name])
    part, draw = seen[tile].copy(), draw[tile].copy()
    level, blur = _level_and_blur(problem, draw) if kind.has_views else (float(draw.std()), 0.0)
    spectrum = spectrum_of(problem, blur)
    sharpening = spectrum and spectrum._replace(response=1 / spectrum.response)
    target, probe = (as_seen(each.copy(), sharpening) for each in (part, draw))
    gain = (1 + _ADDED**2) ** 0.5

    @cache
    def trial(step: int) -> tuple[float, float]:
        scale = level * gain * _STEP**step
        up, down = parallel(
            lambda sign: run_series(series, part + sign * _ADDED * draw, scale, spectrum), (1, -1)
        )
        passed = np.mean((up - down) * probe, dtype=float) / (2 * _ADDED)
        misfit = np.mean((up - target) ** 2 + (down - target) ** 2, dtype=float) / 2
        return misfit + 2 * passed, contrast_of(up.ravel())

    best = lowest_octave(lambda step: trial(step)[0], _REACH)
    _, contrast = trial(round(best))
    scale, passes = level * _STEP**best, 1
    if isinstance(kind, Tomography):
        is_cone = not kind.beam.is_parallel and len(problem.domain.shape) == 3
        streaks = contrast * (kind.cells_per_view() - 2 / np.pi)
        passes += is_cone or streaks > _ALIASED * level or whole_cells < _CHEAP
        passes *= 2 if kind.orbit else 1  # Along any poses, the back projection is far from exact.
        scale *= _errors_over_noise(thin, noise)
    knobs = {"learned_weight": scale / noise_gain(problem), "learned_scale": scale}
    knobs |= {"noise_blur": blur, "passes": int(passes)}
    return Plan(LEARNED, noise=noise, contrast=contrast, knobs=knobs)
