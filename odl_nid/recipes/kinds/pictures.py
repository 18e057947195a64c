"""Denoising and deblurring."""

from dataclasses import replace

import numpy as np
import odl
from scipy import ndimage

from odl_nid._base.layout import Space, grid_of
from odl_nid._base.validate import Array
from odl_nid.model.holdout import Fold, split_noise_folds
from odl_nid.model.problem import LinearProblem
from odl_nid.model.reducer import Window
from odl_nid.operators.blur import Blur
from odl_nid.operators.resample import cropped
from odl_nid.recipes import fitted
from odl_nid.recipes.kinds.general import General

_PATIENCE_ON_A_LINE = 6


class _Local(General):
    """An operator whose samples each see only a few neighbouring cells."""

    samples_are_cells = on_grid = True

    def __init__(self, problem: LinearProblem) -> None:
        super().__init__(problem)
        grid = grid_of(problem.operator.domain)
        # Along a line, news travels one cell per iteration, and flat stretches are long.
        self.patience = _PATIENCE_ON_A_LINE if grid.ndim == 1 else 1
        plain = problem.domain.uniform and problem.samples.uniform
        self.window_axes = grid.ndim if plain and isinstance(grid, odl.DiscretizedSpace) else 0

    def contrast(self, image: Array) -> float:
        """Lamps beyond a picture's white say nothing about the rest of it."""
        problem = self.problem
        if problem.score and not problem.weighs_by_signal:
            trusted = problem.data[problem.weights >= np.median(problem.weights)]
            image = np.clip(image, *np.percentile(trusted, [0, 99.5]))
        return super().contrast(image)

    def _cut(self, space: Space, cells: Window) -> tuple[odl.Operator, Window]:
        """Return the operator on ``space``, and the samples that see nothing else."""
        raise NotImplementedError

    def window(self, cells: Window, x: Array, residual: Array) -> tuple[LinearProblem, Array]:
        problem = self.problem
        operator, seen = self._cut(cropped(problem.operator.domain, cells), cells)
        places = np.arange(problem.samples.size).reshape(problem.samples.shape)[..., *seen].ravel()
        part = problem.moved_to(operator, lambda image: image[..., *cells])
        return replace(part, data=problem.data[places], weights=problem.weights[places]), places


class Denoising(_Local):
    is_redundant = False

    @staticmethod
    def covers(operator: odl.Operator) -> bool:
        return type(operator) is odl.IdentityOperator

    def start(self) -> Array:
        """Fill each hole from its nearest pixel."""
        problem = self.problem
        holes = problem.weights.reshape(problem.domain.shape) == 0
        image = problem.data.reshape(holes.shape)
        if holes.any():
            apart = [problem.domain.size] * bool(problem.domain.parts) + [1] * grid_of(
                problem.operator.domain
            ).ndim
            image = image[tuple(ndimage.distance_transform_edt(holes, apart, False, True))]
        return np.clip(image.ravel(), *problem.limits())

    def shows_leftover(self) -> bool:
        return not (self.problem.score or self.problem.domain.parts)

    def folds(self, noise: float) -> list[Fold]:
        whole = np.mean(self.problem.weights > 0) > 0.95
        return split_noise_folds(self.problem, noise) if whole else super().folds(noise)

    def _cut(self, space: Space, cells: Window) -> tuple[odl.Operator, Window]:
        return odl.IdentityOperator(space), cells


class Deblurring(_Local):
    def __init__(self, problem: LinearProblem) -> None:
        super().__init__(problem)
        self.reach = problem.operator.psf.shape[-1] - 1
        if (
            max(problem.operator.psf.shape) ** 2
            > fitted.WINDOW_CELLS[problem.operator.psf.ndim] / 9
        ):
            self.window_axes = 0

    @staticmethod
    def covers(operator: odl.Operator) -> bool:
        return type(operator) is Blur

    def _cut(self, space: Space, cells: Window) -> tuple[odl.Operator, Window]:
        whole = self.problem.operator
        blur = Blur(space, whole.psf)
        skipped = [(n - 1) // 2 * (whole.range == whole.domain) for n in whole.psf.shape]
        starts = [cut.start + skip for cut, skip in zip(cells, skipped)]
        return blur, tuple(slice(a, a + n) for a, n in zip(starts, grid_of(blur.range).shape))

    def cautious_weight(self, unexplained: float, contrast: float) -> float:
        """A wrong PSF is nearly invisible to held-out data: an image with ringing explains them.

        What shows is a prediction error above the noise. That excess is treated as noise, up to
        the error that a measured PSF typically has.
        """
        problem = self.problem
        typical = fitted.PSF_ERROR * contrast * float(problem.weights.mean())
        return min(fitted.PSF_EXCESS * problem.noise_pull(unexplained), typical) * problem.side
