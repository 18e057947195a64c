"""The learned series, or where the data are too few for it, its last bank as a regulariser."""

from dataclasses import replace
from functools import cache

import numpy as np
from odl.functionals import Functional
from scipy import fft

from odl_nid._base.progress import Progress
from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array
from odl_nid.functionals.learned import steady_bank
from odl_nid.functionals.series import shipped_series
from odl_nid.methods.base import Latitude, Plan, Solution
from odl_nid.methods.minimising import ROUND, Minimising
from odl_nid.methods.series import (
    CELLS_PER_VIEW,
    can_run,
    learned_image,
    noise_gain,
    seen_in,
    series_for,
    spectrum_of,
)
from odl_nid.methods.solving import Effort
from odl_nid.methods.trials import Number, Trial
from odl_nid.methods.tv import first_guess, first_trial
from odl_nid.model.problem import Problem, Tomography
from odl_nid.model.problem.base import contrast_of
from odl_nid.model.problem.busiest import busiest, edges_in
from odl_nid.solvers.unrolled import as_seen, radii, run_series
from odl_nid.tuning.search import lowest_octave

_CELLS_FOR_VERDICT = 96
_BELOW_ZERO = 2.5  # deviations of the noise, from which a picture has negative parts
_ADDED = 0.3  # of the noise
_STEP, _REACH = 1.2, 3
_SIDE = {"picture": 192, "slice": 512, "volume": 192}
_BLURS = np.linspace(0, 1.5, 31)
_FOLDED = 0.8
_CHEAP = 1 << 24  # Cells up to which a second pass is worth its few tenths of a dB.
_ALIASED = 3.0  # From here on, the streaks of too few views show beside the noise.


def _level_and_blur(problem: Problem, draw: Array) -> tuple[float, float]:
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


def _errors_over_noise(problem: Problem, noise: float) -> float:
    """Detail that is too fine for the bins folds back, and a back projection shows it as noise."""
    data, weights = (
        each.reshape(problem.samples.shape)[::8] for each in (problem.data, problem.weights)
    )
    least = np.minimum(np.minimum(weights[:, 2:], weights[:, :-2]), weights[:, 1:-1])
    roughness = np.mean(least * np.diff(data, 2, axis=1) ** 2, dtype=float) / (6 * noise**2)
    return float(1 + _FOLDED * max(roughness - 1, 0)) ** 0.5


def _least_risk(problem: Problem, thin: Problem, noise: float) -> tuple[float, ...]:
    """Return the noise's size in the image, the detector's blur, the best scale and the contrast.

    The scale is that of the least error by Stein's estimate, on a busy tile.
    """
    name = series_for(problem)
    seen, draw = seen_in(thin, thin.data), seen_in(thin, thin.noise_draw(noise))
    tile = np.s_[:, *busiest(edges_in(seen.mean(axis=0)), (_SIDE[name],) * 2)]
    part, draw, series = seen[tile].copy(), draw[tile].copy(), shipped_series(name)
    level, blur = _level_and_blur(problem, draw) if problem.has_views else (float(draw.std()), 0.0)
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
    return level, blur, level * _STEP**best, trial(round(best))[1]


class Learned(Minimising):
    """With ``passes`` above zero the series runs, and nothing is minimised."""

    name, iterations = "learned", 2
    names, weights = (
        ("learned_weight", "learned_scale", "noise_blur", "passes"),
        ("learned_weight",),
    )
    #: The most cells across for each view with which the series runs.
    cells_per_view: float = CELLS_PER_VIEW

    def suits(self, problem: Problem) -> bool:
        return problem.grid.ndim in (2, 3) and problem.domain.uniform

    def runs_series(self, problem: Problem, stated: Plan, latitude: Latitude) -> bool:
        """Levels, a correction of the hardening and a nonlinear operator need a solver."""
        needs_solver = stated.levels or stated.beam_hardening or not latitude.is_linear
        return not needs_solver and can_run(problem, self.cells_per_view)

    def choose(self, problem: Problem, stated: Plan, latitude: Latitude) -> Plan:
        if not self.runs_series(problem, stated, latitude):
            return super().choose(problem, stated, latitude)
        thin, noise, passes = problem.few_slices(), problem.noise(), 1
        level, blur, scale, contrast = _least_risk(problem, thin, noise)
        if problem.score:  # A TV solve tells the outliers.
            stated = first_guess(problem.few_rows(), stated)
        plan = replace(stated, method=self, noise=noise, contrast=contrast)
        if isinstance(problem, Tomography):
            is_cone = not problem.beam.is_parallel and problem.grid.ndim == 3
            has_streaks = contrast * (problem.cells_per_view() - 2 / np.pi) > _ALIASED * level
            if is_cone or has_streaks or max(latitude.whole_cells, problem.domain.size) < _CHEAP:
                passes = 2
            if problem.orbit:  # Along any poses, the back projection is far from exact.
                passes *= 2
            scale *= _errors_over_noise(thin, noise)
            # A coarse fit tells the sign, and whether the model explains the data.
            small = problem.few_rows().reduced(_CELLS_FOR_VERDICT)
            found = first_trial(small, first_guess(small, stated), latitude).plan
            plan = replace(plan, nonnegative=found.nonnegative, misfit=found.misfit)
            plan = replace(plan, place=found.place)
        elif np.percentile(problem.data[:: problem.data.size >> 16 | 1], 1) <= -_BELOW_ZERO * noise:
            plan = replace(plan, nonnegative=False)
        sizes = {"learned_weight": scale / noise_gain(problem), "learned_scale": scale}
        return replace(plan, parameters=sizes | {"noise_blur": blur, "passes": passes})

    def solve(
        self, problem: Problem, plan: Plan, progress: Progress, near: Array | None = None
    ) -> Solution:
        if plan.passes:
            return learned_image(plan.bounded(problem), plan, progress)
        return super().solve(problem, plan, progress, near)

    def is_iterative(self, plan: Plan) -> bool:
        return not plan.passes

    def for_fewer_views(self, plan: Plan, share: float) -> Plan:
        """The series' scale follows the noise in the image."""
        return plan.stronger(share ** (-0.5 if plan.passes else 0.5))

    def may_gain_by_fine_grid(self, tv: Trial) -> bool:
        return False

    def start(self, plan: Plan, problem: Problem) -> dict[str, float]:
        sizes = {"learned_weight": 50 * plan.tv_weight, "learned_scale": 0.04 * plan.contrast}
        return sizes | {"noise_blur": 0.0, "passes": 0}

    def numbers(self, plan: Plan, problem: Problem) -> list[Number]:
        return [
            Number({"learned_weight": 1}, 1 / 5, 5, 1.4),
            Number({"learned_scale": 1}, 1 / 6, 6, 1.8),
        ]

    def reach(self, solution: Solution, plan: Plan, effort: Effort) -> Solution:
        return self.round(solution, plan, effort, 2 * ROUND)

    def functional(self, plan: Plan, problem: Problem, image: Array) -> Functional:
        scale = plan.parameters["learned_scale"]
        series = shipped_series("picture" if problem.grid.ndim == 2 else "volume")
        weight = plan.parameters["learned_weight"] / (problem.side * scale)
        return weight * steady_bank(problem.operator.domain, series, scale)
