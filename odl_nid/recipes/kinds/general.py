"""Any linear operator. The other kinds answer better where they know more."""

import numpy as np
import odl
from scipy import fft

from odl_nid._base.layout import grid_of
from odl_nid._base.validate import Array
from odl_nid.model.holdout import PARTS, Fold, held_out_folds, split_noise_folds
from odl_nid.model.noise.level import noise_of
from odl_nid.model.problem import LinearProblem
from odl_nid.model.reducer import Window
from odl_nid.operators.resample import Average
from odl_nid.recipes import fitted
from odl_nid.solvers.solvers import LBFGSSolver

_PROBES, _IRREPLACEABLE = 12, 10
_MOST_FINE_CELLS = {1: 600_000, 2: 600_000, 3: 1 << 22, 4: 0}


def contrast_of(image: Array) -> float:
    """Return the range of an image's values, less a few outliers."""
    low, high = np.percentile(image[:: image.size >> 18 | 1], [0.5, 99.5])
    return float(max(high - low, np.ptp(image) / 4, 1e-3 * np.abs(image).max())) or 1.0


def _natural(waves: Array, shape: tuple[int, ...]) -> Array:
    """Return images whose spectrum falls as that of a photograph does."""
    squares = sum(np.ix_(*(np.fft.fftfreq(n) ** 2 for n in shape))) + max(shape) ** -2.0
    spectra = waves.reshape(-1, *shape) * squares ** (-len(shape) / 4)
    return fft.ifftn(spectra, axes=range(-len(shape), 0)).real.ravel()


class General:
    """What can be said of a problem without knowing its operator."""

    #: Negative values are allowed if they cut the held-out error to this share.
    signed_error = 1.0
    #: Whether the lowest material is zero by definition.
    air_is_zero = False
    #: Whether the samples lie on the grid itself, as those of a picture do.
    samples_are_cells = False
    #: Whether the regulariser must supply most of the image, which takes it long.
    is_sparse = False
    #: Whether the first axis of the samples lists the views of a scan.
    has_views = False
    #: Whether neighbouring samples are alike, so that they predict each other.
    on_grid = False
    #: Whether several samples see each cell, so that a fit cannot follow a lone wrong one.
    is_redundant = True
    #: Whether the first axis lists views that hardly differ from one to the next.
    has_dense_views = False
    #: The cost of projecting one cell, relative to the usual.
    cell_cost = 1
    #: How many leading axes of the grid `window` can cut.
    window_axes = 0
    #: The further slices that a sample sees.
    reach = 0
    #: Multiplies the iterations, where the start image may be far off and nothing else helps.
    patience = fitted.GENERAL_PATIENCE

    def __init__(self, problem: LinearProblem) -> None:
        self.problem = problem

    @staticmethod
    def covers(operator: odl.Operator) -> bool:
        return True

    def start(self) -> Array:
        """Return a quick, feasible image to start from."""
        problem = self.problem
        bounds = None if problem.domain.is_complex else problem.bounds()
        return problem.domain.flat(LBFGSSolver(problem.fit(), bounds).solve(max_iter=8).x)

    def filtered(self) -> Array:
        """Return the filtered back projection."""
        raise ValueError(
            f"method 'fbp' needs a RayTransform, got {type(self.problem.operator).__name__}"
        )

    def parts(self) -> Array:
        """Return for each sample the part of the data with which it is held out, or −1."""
        known, parts = self.problem.weights > 0, np.full(self.problem.samples.size, -1, np.int8)
        reach = self._reach()
        known &= reach <= _IRREPLACEABLE * np.percentile(reach[known], 70)
        parts[known] = np.random.default_rng(0).permutation(np.count_nonzero(known)) % PARTS
        return parts

    def _reach(self) -> Array:
        """Return how strongly each sample responds to images with a natural spectrum.

        A sample far above the rest, such as a low Fourier coefficient, alone sees a large part of
        the image. Held out, its error would dwarf all others, and say nothing about the weight.
        """
        problem, rng = self.problem, np.random.default_rng(0)
        total = np.zeros(problem.samples.size)
        for _ in range(_PROBES):
            waves = rng.standard_normal((problem.domain.size, 2)) @ [1, 1j]
            leaves = problem.domain.leaves()
            pieces = np.split(waves, np.cumsum([leaf.size for leaf in leaves])[:-1])
            image = [_natural(each, leaf.space.shape) for each, leaf in zip(pieces, leaves)]
            total += problem.project(np.concatenate(image)) ** 2
        return total * problem.weights

    def contrast(self, image: Array) -> float:
        """Return the range of values that the knobs are to be set for."""
        return contrast_of(image)

    def noise(self) -> float:
        """Return the noise's deviation, for a sample of weight 1."""
        return noise_of(self.problem)

    def folds(self, noise: float) -> list[Fold]:
        if self.problem.correlate:  # A sample's neighbours would give its noise away.
            return split_noise_folds(self.problem, noise)
        return held_out_folds(self.problem, self.parts())

    def shows_leftover(self) -> bool:
        """Tell whether one filter turns a residual into what the image lacks."""
        return False

    def model_error(self, contrast: float) -> float:
        """Return the error with which the grid itself predicts a sample of weight 1."""
        return 0.0

    def cautious_weight(self, unexplained: float, contrast: float) -> float:
        """Return a TV weight for faults of the operator that held-out data cannot show."""
        return 0.0

    def unseen_normal(self, least: float = 0.0) -> tuple[float, ...] | None:
        """Return the normal of the edges in the middle of a missing wedge, if there is one."""
        return None

    def faster(self) -> LinearProblem:
        """Return the same problem with a faster operator, if there is one that pays."""
        return self.problem

    def thinned(self, cells: int) -> LinearProblem:
        """Return a stand-in with about ``cells`` per side, or else the problem itself."""
        return self.problem

    def coarser(self) -> LinearProblem | None:
        """Return the problem on a coarser grid, if that holds most of what its data can tell."""
        return None

    def sample(self) -> LinearProblem:
        """Return a part that can be solved on its own, or else the problem itself."""
        return self.problem

    def window(self, cells: Window, x: Array, residual: Array) -> tuple[LinearProblem, Array]:
        """Return the problem of some cells, with the others held at ``x``, and its samples'
        places.
        """
        raise NotImplementedError

    def can_refine(self) -> bool:
        """Tell whether a grid twice as fine exists, at a cost that is worth trying."""
        grid, layout = grid_of(self.problem.operator.domain), self.problem.domain
        return (
            isinstance(grid, odl.DiscretizedSpace)
            and layout.uniform
            and bool(np.isclose(layout.weights, grid.cell_volume))
            and fine_is_affordable(self.cell_cost * layout.size, grid.ndim)
            and min(grid.shape) >= 4
        )

    def rays_to_cover(self, fine: bool) -> int:
        """Return the rays per bin that leave no cell between two rays."""
        return 1

    def remodelled(self, fine: bool, rays_per_bin: int) -> LinearProblem:
        """Return the problem on the grid, and with the rays, that a plan asks for."""
        if not fine:
            return self.problem
        average = Average(self.problem.operator.domain)
        return self.problem.moved_to(self.problem.operator * average, average.spread)


def fine_is_affordable(cells: float, ndim: int) -> bool:
    return cells * 2**ndim <= _MOST_FINE_CELLS[ndim]
