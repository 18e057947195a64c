"""Denoising and deblurring."""

from dataclasses import replace

import numpy as np
import odl
from scipy import ndimage

from odl_nid._base.layout import Space, grid_of
from odl_nid._base.validate import Array
from odl_nid.model.problem.base import Problem
from odl_nid.model.problem.busiest import Window
from odl_nid.model.problem.folds import Fold, split_noise_folds
from odl_nid.operators.blur import Blur
from odl_nid.operators.resample import cropped

_PATIENCE_ON_A_LINE = 6
_WINDOW_SLICES = 8


class Picture(Problem):
    """A problem whose samples each see only a few neighbouring cells."""

    on_grid = True

    @staticmethod
    def covers(operator: odl.Operator) -> bool:
        return type(operator) in (odl.IdentityOperator, Blur)

    @property
    def patience(self) -> int:
        """Along a line, news travels one cell per iteration, and flat stretches are long."""
        return _PATIENCE_ON_A_LINE if self.grid.ndim == 1 else 1

    def contrast(self, image: Array) -> float:
        """Lamps beyond a picture's white say nothing about the rest of it."""
        if self.score and not self.weighs_by_signal:
            trusted = self.data[self.weights >= np.median(self.weights)]
            image = np.clip(image, *np.percentile(trusted, [0, 99.5]))
        return super().contrast(image)

    def window_shape(self, side: int) -> tuple[int, ...]:
        """A window holds its sample's whole reach, several times over within a slice."""
        grid = self.grid
        is_plain = self.domain.uniform and self.samples.uniform
        if not is_plain or not isinstance(grid, odl.DiscretizedSpace):
            return grid.shape
        sides = {1: [side**2], 2: [side, side]}.get(grid.ndim, [side // 2] * 2)
        reach = np.array(self.operator.psf.shape if type(self.operator) is Blur else 1) - 1
        reach = np.broadcast_to(reach, grid.ndim)
        wanted = *np.maximum(sides, 3 * reach[:2]), *(_WINDOW_SLICES + reach[2:])
        return tuple(np.minimum(wanted, grid.shape).tolist())

    def _on_window(self, space: Space, cells: Window) -> tuple[odl.Operator, Window]:
        """Return the operator on ``space``, and the samples that see nothing else."""
        return odl.IdentityOperator(space), cells

    def window(self, cells: Window, x: Array, residual: Array) -> tuple[Problem, Array]:
        operator, seen = self._on_window(cropped(self.operator.domain, cells), cells)
        places = np.arange(self.samples.size).reshape(self.samples.shape)[..., *seen].ravel()
        part = self.moved_to(operator, lambda image: image[..., *cells])
        return replace(part, data=self.data[places], weights=self.weights[places]), places


class Denoising(Picture):
    is_redundant = False

    @staticmethod
    def covers(operator: odl.Operator) -> bool:
        return type(operator) is odl.IdentityOperator

    def rough_image(self) -> Array:
        """Return the data, with each hole filled from its nearest pixel."""
        image, weights = self.shaped()
        if not weights.all():
            apart = [self.domain.size] * bool(self.domain.parts) + [1] * self.grid.ndim
            image = image[tuple(ndimage.distance_transform_edt(weights == 0, apart, False, True))]
        return np.clip(image.ravel(), *self.limits())

    @property
    def has_inverse(self) -> bool:
        return not (self.score or self.domain.parts)

    def inverted(self, samples: Array) -> Array:
        return samples * (self.weights > 0)

    def split(self, noise: float) -> list[Fold]:
        is_whole = np.mean(self.weights > 0) > 0.95
        return split_noise_folds(self, noise) if is_whole else super().split(noise)


class Deblurring(Picture):
    @staticmethod
    def covers(operator: odl.Operator) -> bool:
        return type(operator) is Blur

    def _on_window(self, space: Space, cells: Window) -> tuple[odl.Operator, Window]:
        whole = self.operator
        blur = Blur(space, whole.psf)
        skipped = [(n - 1) // 2 * (whole.range == whole.domain) for n in whole.psf.shape]
        starts = [cut.start + skip for cut, skip in zip(cells, skipped)]
        return blur, tuple(slice(a, a + n) for a, n in zip(starts, grid_of(blur.range).shape))
