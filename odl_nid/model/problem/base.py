"""A weighted least-squares problem with any linear operator."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import odl
from odl.functionals import Functional
from scipy import fft

from odl_nid._base.layout import Layout, cell_sides, grid_of
from odl_nid._base.validate import Array
from odl_nid._base.vectors import dot
from odl_nid.model.arguments import read_data, read_support, read_weights, require_operator
from odl_nid.model.noise.level import noise_of
from odl_nid.model.problem.busiest import Window
from odl_nid.model.problem.folds import PARTS, Fold, held_out_folds, split_noise_folds
from odl_nid.operators.resample import Average, FromSingle
from odl_nid.solvers.bounds import compact, read_bounds
from odl_nid.solvers.chain import Chain, seen_parts
from odl_nid.solvers.solvers import LBFGSSolver

_PROBES, _IRREPLACEABLE = 12, 10
_MOST_FINE_CELLS = {1: 600_000, 2: 600_000, 3: 1 << 22, 4: 0}


def contrast_of(image: Array) -> float:
    """Return the range of an image's values, less a few outliers."""
    low, high = np.percentile(image[:: image.size >> 18 | 1], [0.5, 99.5])
    return float(max(high - low, np.ptp(image) / 4, 1e-3 * np.abs(image).max())) or 1.0


def fine_is_affordable(cells: float, ndim: int) -> bool:
    return cells * 2**ndim <= _MOST_FINE_CELLS[ndim]


def _natural(waves: Array, shape: tuple[int, ...]) -> Array:
    """Return images whose spectrum falls as that of a photograph does."""
    squares = sum(np.ix_(*(np.fft.fftfreq(n) ** 2 for n in shape))) + max(shape) ** -2.0
    spectra = waves.reshape(-1, *shape) * squares ** (-len(shape) / 4)
    return fft.ifftn(spectra, axes=range(-len(shape), 0)).real.ravel()


@dataclass(frozen=True, eq=False)
class Problem:
    """Find x with operator(x) ≈ data, between ``low`` and ``high`` and zero outside ``support``.

    All arrays are flat. A bound may be one number. The subclasses know more of their operators,
    and `Problem.of` finds the right one.
    """

    operator: odl.Operator
    data: Array
    weights: Array
    low: Any
    high: Any
    support: Array | None = None
    #: The noise's deviation at weight 1 where it is known, and what gives white noise its
    #: correlation.
    noise_level: float | None = None
    correlate: Callable[[Array], Array] | None = None
    #: Whether the weights follow the signal, and so say nothing about which samples matter.
    weighs_by_signal: bool = False
    #: Turns the residuals at some places into errors, where their weighted squares are no fair
    #: score.
    score: Callable[[Array, Array], Array] | None = None
    #: For a scan, each view's index in its file, which also tells when it was taken.
    views: Array | None = None
    #: The image that the user wants solves to start from.
    start: Array | None = None

    #: Whether the first axis of the samples lists the views of a scan.
    has_views: ClassVar = False
    #: Whether neighbouring samples are alike, so that they predict each other.
    on_grid: ClassVar = False
    #: Whether several samples see each cell, so that a fit cannot follow a lone wrong one.
    is_redundant: ClassVar = True

    @staticmethod
    def covers(operator: odl.Operator) -> bool:
        """Tell whether this class is for such operators."""
        return True

    @classmethod
    def of(cls, operator: odl.Operator, *values: Any, **named: Any) -> "Problem":
        """Return the problem as the most special subclass that covers its operator."""
        domain = Layout(operator.domain)
        for special in cls.__subclasses__():
            if special.covers(operator) and not (domain.is_complex or domain.is_torch):
                return special.of(operator, *values, **named)
        return cls(operator, *values, **named)

    def with_operator(self, operator: odl.Operator) -> "Problem":
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return Problem.of(**values | {"operator": operator})

    @staticmethod
    def read(
        operator: Any, data: Any, weights: Any, bounds: Any, support: Any = None, copy: bool = True
    ) -> "Problem":
        """Check a user's arguments. Without ``copy``, nobody may change data or weights."""
        require_operator(operator)
        domain, samples = Layout(operator.domain), Layout(operator.range)
        low, high = read_bounds(bounds, domain)
        if support is not None and not (support := read_support(support, domain)).any():
            raise ValueError("the support is empty")
        weights = read_weights(weights, samples, copy)
        data = read_data(data, weights, samples, copy)
        return Problem.of(operator, data, weights, low, high, support)

    def without_blanks(self) -> "Problem":
        """Give no weight to samples that are zero whatever the image, as under a mask."""
        if self.has_views or not self.operator.is_linear or self.data.all():
            return self
        image = self.domain.element(np.random.default_rng(0).uniform(1, 2, self.domain.size))
        is_blank = (self.data == 0) & (self.samples.flat(self.operator(image)) == 0)
        return self if is_blank.all() else replace(self, weights=self.weights * ~is_blank)

    @cached_property
    def domain(self) -> Layout:
        return Layout(self.operator.domain)

    @cached_property
    def samples(self) -> Layout:
        return Layout(self.operator.range)

    @property
    def grid(self) -> Any:
        """The space of one channel."""
        return grid_of(self.operator.domain)

    @property
    def file_views(self) -> Array:
        return np.arange(self.samples.shape[0]) if self.views is None else self.views

    @property
    def side(self) -> float:
        """The shortest side of a cell."""
        return float(cell_sides(self.operator.domain).min())

    def within(self, low: float, high: float) -> "Problem":
        """Narrow the bounds as far as they allow, in the parts that the operator sees."""
        real = self.domain.dtype.type
        low, high = (np.clip(real(each), self.low, self.high) for each in (low, high))
        if self.domain.parts and not (seen := self.seen_cells).all():
            return replace(
                self,
                low=compact(np.where(seen, low, self.low)),
                high=compact(np.where(seen, high, self.high)),
            )
        return replace(self, low=low, high=high)

    @cached_property
    def seen_cells(self) -> Array:
        """False in the parts of a product space that no sample depends on, such as TGV's field."""
        if not self.domain.parts or type(self.operator) is odl.IdentityOperator:
            return np.broadcast_to(True, self.domain.size)
        linear = self.operator.derivative(self.operator.domain.one())
        return seen_parts(Chain((linear,), self.domain))

    def moved_to(self, operator: odl.Operator, move: Callable[[Array], Array]) -> "Problem":
        """Return the problem on another grid. ``move`` takes an image there."""
        given: list[Any] = [self.low, self.high, self.support]
        low, high, support = (
            move(each.reshape(self.domain.shape)).ravel() if np.ndim(each) else each
            for each in given
        )
        return Problem.of(
            operator,
            self.data,
            self.weights,
            low,
            high,
            support,
            noise_level=self.noise_level,
            views=self.views,
        )

    def limits(self) -> tuple[Any, Any]:
        """Return the bounds, with the support in them."""
        if self.support is None:
            return self.low, self.high
        low, high = (compact(np.where(self.support, each, 0)) for each in (self.low, self.high))
        return low, high

    def clipped(self, x: Array) -> Array:
        """Move ``x`` within the bounds and the support, in place."""
        if np.ndim(self.low) or np.ndim(self.high) or np.isfinite([self.low, self.high]).any():
            np.clip(x, self.low, self.high, out=x)
        if self.support is not None:
            np.multiply(x, self.support, out=x)
        return x

    def project(self, x: Array) -> Array:
        return self.samples.flat(self.operator(self.domain.element(x)))

    def fit(self) -> Functional:
        """Return ½ Σ weights·(Ax − data)², in the range's inner product."""
        squares = odl.functionals.L2NormSquared(self.operator.range)
        if not np.all(self.weights == 1):
            roots = np.sqrt(self.weights)
            if self.samples.is_complex:
                roots[self.samples.is_imaginary()] = 0
            squares = squares * self.samples.element(roots)
        return 0.5 * squares.translated(self.samples.element(self.data)) * self.operator

    def bounds(self) -> tuple[Array, Array]:
        """Return `limits` as two images."""
        low, high = (np.full(self.domain.size, each) for each in self.limits())
        return low.reshape(self.domain.shape), high.reshape(self.domain.shape)

    def noise_pull(self, noise: float) -> float:
        """Return the typical gradient, per cell, that noise of this deviation gives the fit."""
        pull = np.sqrt(self.weights)
        pull *= np.random.default_rng(0).integers(0, 2, pull.size, np.int8) * 2 - 1
        pull = self.domain.flat(self.operator.adjoint(self.samples.element(pull)))
        return noise * (dot(pull, pull) / pull.size) ** 0.5

    def noise(self) -> float:
        """Return the noise's deviation, for a sample of weight 1."""
        return self.noise_level or noise_of(*self.shaped())

    def shaped(self) -> tuple[Array, Array]:
        """Return the data and the weights in the shape of the operator's range."""
        return self.data.reshape(self.samples.shape), self.weights.reshape(self.samples.shape)

    def noise_draw(self, noise: float, seed: int = 0) -> Array:
        """Return new noise like that of the data, whose deviation at weight 1 is ``noise``."""
        draw = np.random.default_rng(seed).standard_normal(self.data.size, np.float32)
        draw = np.float32(noise) * (self.correlate(draw) if self.correlate else draw)
        return draw / np.sqrt(np.where(self.weights > 0, self.weights, np.inf))

    def model_error(self, contrast: float) -> float:
        """Return the error with which the grid itself predicts a sample of weight 1."""
        return 0.0

    def errors(self, noise: float, contrast: float) -> float:
        """Return the size of the noise and the grid's error together."""
        return math.hypot(noise, self.model_error(contrast))

    def contrast(self, image: Array) -> float:
        """Return the range of values that thresholds are to be set for."""
        return contrast_of(image)

    @property
    def patience(self) -> int:
        """Multiplies the iterations, where solves converge slowly."""
        return 2

    @property
    def has_dense_views(self) -> bool:
        """Whether the first axis lists views that hardly differ from one to the next."""
        return False

    def unseen_normal(self, least: float = 0.0) -> tuple[float, ...] | None:
        """Return the normal of the edges in the middle of a missing wedge, if there is one."""
        return None

    def rough_image(self) -> Array:
        """Return a quick, feasible image."""
        bounds = None if self.domain.is_complex else self.bounds()
        return self.domain.flat(LBFGSSolver(self.fit(), bounds).solve(max_iter=8).x)

    @property
    def has_inverse(self) -> bool:
        """Whether `inverted` gives the image that the samples come from."""
        return False

    def inverted(self, samples: Array) -> Array:
        """Return a linear estimate of the image: one step of descent that suits a flat one."""
        flat = self.project(np.ones(self.domain.size, self.domain.dtype))
        pulls = (self.samples.element(self.weights * each) for each in (samples, flat))
        image, gain = (self.domain.flat(self.operator.adjoint(each)) for each in pulls)
        return image / (np.abs(gain).mean() or 1)

    def split(self, noise: float) -> list[Fold]:
        """Return problems to fit, each with a test whose noise is independent of its own."""
        if self.correlate:  # A sample's neighbours would give its noise away.
            return split_noise_folds(self, noise)
        return held_out_folds(self, self.parts())

    def parts(self) -> Array:
        """Return for each sample the part of the data with which it is held out, or −1."""
        known, parts = self.weights > 0, np.full(self.samples.size, -1, np.int8)
        reach = self._reach()
        known &= reach <= _IRREPLACEABLE * np.percentile(reach[known], 70)
        parts[known] = np.random.default_rng(0).permutation(np.count_nonzero(known)) % PARTS
        return parts

    def _reach(self) -> Array:
        """Return how strongly each sample responds to images with a natural spectrum.

        A sample far above the rest, such as a low Fourier coefficient, alone sees a large part of
        the image. Held out, its error would dwarf all others, and say nothing about the weight.
        """
        rng = np.random.default_rng(0)
        total = np.zeros(self.samples.size)
        for _ in range(_PROBES):
            waves = rng.standard_normal((self.domain.size, 2)) @ [1, 1j]
            leaves = self.domain.leaves()
            pieces = np.split(waves, np.cumsum([leaf.size for leaf in leaves])[:-1])
            image = [_natural(each, leaf.space.shape) for each, leaf in zip(pieces, leaves)]
            total += self.project(np.concatenate(image)) ** 2
        return total * self.weights

    def faster(self) -> "Problem":
        """Return the same problem with a faster operator, if there is one that pays."""
        return self

    def in_single_precision(self) -> "Problem":
        """Return the problem with images in float32, in which regularisers are far quicker."""
        if self.domain.dtype == np.float32:
            return self
        operator = self.operator * FromSingle(self.operator.domain)
        return self.moved_to(operator, np.asarray)

    def reduced(self, cells: int) -> "Problem":
        """Return the problem on a grid of about so many cells across, if it can be posed there."""
        return self

    def coarser(self) -> "Problem | None":
        """Return the problem on half the cells across, if a solve should begin there."""
        return None

    def few_rows(self) -> "Problem":
        """Return a part of a scanned volume that can be solved on its own."""
        return self

    def few_slices(self, most: int = 16) -> "Problem":
        """Return all samples of a scanned volume with a thin grid, to back project onto."""
        return self

    def window_shape(self, side: int) -> tuple[int, ...]:
        """Return the shape of a window that costs about as much as a square of this side."""
        return self.grid.shape

    def window(self, cells: Window, x: Array, residual: Array) -> tuple["Problem", Array]:
        """Return the problem of some cells with the others held at ``x``, and its samples."""
        return self, np.arange(self.samples.size)

    def can_refine(self) -> bool:
        """Tell whether a grid twice as fine exists, at a cost that is worth trying."""
        grid, layout = self.grid, self.domain
        return (
            isinstance(grid, odl.DiscretizedSpace)
            and layout.uniform
            and bool(np.isclose(layout.weights, grid.cell_volume))
            and fine_is_affordable(layout.size, grid.ndim)
            and min(grid.shape) >= 4
        )

    def rays_to_cover(self, fine: bool) -> int:
        """Return the rays per bin that leave no cell between two rays."""
        return 1

    def remodelled(self, fine: bool, rays_per_bin: int) -> "Problem":
        """Return the problem on the grid, and with the rays, that a plan asks for."""
        if not fine:
            return self
        average = Average(self.operator.domain)
        return self.moved_to(self.operator * average, average.spread)
