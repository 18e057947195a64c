"""The NID and TV functionals."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import odl

from odl_nid._base.layout import Layout, Space, cell_sides, grid_of, to_numpy
from odl_nid._base.validate import Array, nonnegative, one_of
from odl_nid.functionals._kernels.penalty_table import Sampled
from odl_nid.functionals.analysis import Analysis, SumOfForms
from odl_nid.functionals.base import ArrayFunctional, Evaluation
from odl_nid.functionals.diffusion import STENCILS, Diffusion, Part
from odl_nid.functionals.dual import DualProximal
from odl_nid.functionals.hessian import Form, concavity
from odl_nid.operators.gradient import differences, differences_transposed
from odl_nid.penalties.base import Penalty
from odl_nid.penalties.classic import AcarVogel
from odl_nid.penalties.materials import edge_strengths, penalties_for_edges

# The condition number from which the proximal of TV is quicker to find in the dual, and the
# tolerance below which the direct way is.
_STIFF, _FINEST_IN_DUAL = 2000, 1e-5
_ROUNDING = 1e-3  # TV's usual √ε, as a share of the contrast per cell


def _of_cells(weight: Any, space: Space) -> Array | None:
    """Return a weight that is an image on the space's grid, or None for any other."""
    if isinstance(weight, list | tuple) or not (values := to_numpy(weight)).ndim:
        return None
    if values.ndim == 1 and not hasattr(weight, "space") and values.shape != space.shape[-1:]:
        return None  # One for each penalty.
    grid = Layout(grid_of(space))
    values = grid.read("the cells' weight", values).reshape(grid.shape)
    if not (np.isfinite(values).all() and values.min() >= 0):
        raise ValueError("each cell's weight must be finite and not negative")
    return values


def per_term(name: str, given: Any, count: int) -> list[float]:
    values = [given] * count if np.ndim(given) == 0 else list(given)
    if len(values) != count:
        raise ValueError(f"there are {count} penalties but {len(values)} values of {name}")
    return [nonnegative(name, value) for value in values]


def _field(shape: tuple[int, ...], x: Array, **how: Any) -> Array:
    return differences(x.reshape(-1, *shape), **how)


def _check_operator(operator: Any, space: Space) -> None:
    if not isinstance(operator, odl.Operator) or not operator.is_linear:
        raise TypeError(f"operator must be a linear ODL operator, got {operator!r}")
    if operator.domain != space:
        raise ValueError(f"the operator acts on {operator.domain!r}, not on {space!r}")


def _checked_axes(weights: Any, axes: int) -> tuple[float, ...]:
    if np.shape(weights) != (axes,):
        raise ValueError(f"the grid has {axes} axes, but axis_weights is {weights!r}")
    return tuple(nonnegative("each of axis_weights", each) for each in weights)


class NID(ArrayFunctional):
    """Nonlinear isotropic diffusion: Σ_k (γ_k/2) ∫ p_k(\\|∇_σk f\\|²) dx.

    Parameters
    ----------
    space : odl.DiscretizedSpace or odl.ProductSpace
        A uniform grid of one to four dimensions. On ``grid ** n`` the n channels share one
        gradient magnitude, and so their edges. With an ``operator``, any space.
    penalty : Penalty, or a list of them
    weight : float, one per penalty, or an image
        γ_k. An image on the grid weighs the gradient magnitude at each cell, in all terms.
    sigma : float, or one per penalty
        σ_k, a length. Smoothing hides cell-scale noise from a term, so keep one with σ = 0.
    stencil : {"forward", "symmetric"}
        Forward differences, or the mean over one-sided stencils, which favours no diagonal.
    axis_weights : sequence of float, optional
        Multiplies the derivative along each axis. It sets what a step in time or energy counts for
        beside one in space, and zero leaves an axis out.
    operator : odl.Operator, optional
        A linear W on ``space``, to take the place of ∇_σ. If the parts of its range have one
        shape, they share one magnitude in each cell, as a gradient's components do. Otherwise each
        part is penalised on its own.

    Examples
    --------
    >>> import odl, odl_nid as nid
    >>> space = odl.uniform_discr(0, 4, 4)
    >>> round(nid.NID(space, nid.PeronaMalik(1.0), weight=2.0)([0, 0, 1, 1]), 4)  # log 2
    0.6931
    """

    # For pickles that hold none of these.
    _cell_weights: Array | None = None
    _operator: odl.Operator | None = None
    _axis_weights: tuple[float, ...] | None = None

    def __init__(
        self,
        space: Space,
        penalty: Penalty | Sequence[Penalty],
        weight: Any = 1.0,
        sigma: float | Sequence[float] = 0.0,
        *,
        stencil: str = "forward",
        axis_weights: Sequence[float] | None = None,
        operator: odl.Operator | None = None,
    ) -> None:
        penalties = list(penalty) if isinstance(penalty, Sequence) else [penalty]
        if not penalties or not all(isinstance(each, Penalty) for each in penalties):
            raise TypeError(
                f"penalty must be a Penalty instance or a list of them, got {penalty!r}"
            )
        one_of("stencil", stencil, STENCILS)
        is_per_term = np.shape(to_numpy(weight)) == (len(penalties),) and len(penalties) > 1
        self._cell_weights = None if is_per_term else _of_cells(weight, space)
        weights = per_term("weight", weight if self._cell_weights is None else 1, len(penalties))
        sigmas = per_term("sigma", sigma, len(penalties))
        self._parts = tuple(
            Part(Sampled(each), w, s, stencil) for each, w, s in zip(penalties, weights, sigmas)
        )
        layout, bound = Layout(space), np.nan
        if operator is not None:
            _check_operator(operator, space)
            is_shaped = axis_weights is not None or self._cell_weights is not None
            if any(sigmas) or stencil != "forward" or is_shaped:
                raise ValueError(
                    "sigma, stencil, axis_weights and a weight for each cell shape the gradient, "
                    "which the operator replaces; build them into it"
                )
            self._operator = operator
        else:
            if axis_weights is not None:
                self._axis_weights = _checked_axes(axis_weights, len(cell_sides(space)))
            sides = self._sides(space)
            if layout.uniform:  # ‖∇_σ‖² is at most Σ 4/h² where all cells weigh the same.
                bound = float(np.sum(4 / sides**2)) * layout.leaves()[0].weights / layout.weights
                bound *= self._heaviest
        super().__init__(
            space, bound * sum(w * p.flux_lipschitz for p, w in zip(penalties, weights) if w)
        )

    @staticmethod
    def from_levels(
        space: Space,
        levels: Sequence[float],
        weight: float,
        *,
        construction: str = "perona-malik",
        sigma: float = 0.0,
        stencil: str = "forward",
    ) -> "NID":
        """Return an NID that sharpens the edges between known materials.

        Parameters
        ----------
        levels : sequence of float
            The materials' values. Their differences are the jumps that edges can have.
        weight : float
            The largest flux of the sum, which is comparable to a `TotalVariation` weight.
        construction : {"perona-malik", "shifted", "designed"}
            The paper's NID 1, NID 2 or NID 3.
        """
        side = float(np.exp(np.log(cell_sides(space)).mean()))
        edges = edge_strengths(levels, side, nonnegative("sigma", sigma))
        penalties, shares = penalties_for_edges(edges, construction)
        weights = [nonnegative("weight", weight) * share for share in shares]
        return NID(space, penalties, weights, sigma, stencil=stencil)

    @property
    def penalties(self) -> tuple[Penalty, ...]:
        """The penalties p_k."""
        return tuple(part.sampled.penalty for part in self._parts)

    @property
    def weights(self) -> tuple[float, ...]:
        """The weights γ_k."""
        return tuple(part.weight for part in self._parts)

    @property
    def sigmas(self) -> tuple[float, ...]:
        """The smoothing lengths σ_k."""
        return tuple(part.sigma for part in self._parts)

    _caches = ("_diffusion",)

    def _arguments(self) -> dict[str, Any] | None:
        return {
            "space": self.domain,
            "penalty": list(self.penalties),
            "weight": self.weights if self._cell_weights is None else self._cell_weights,
            "sigma": self.sigmas,
            "stencil": self._parts[0].stencil,
            "axis_weights": self._axis_weights,
            "operator": self._operator,
        }

    def _sides(self, space: Space) -> Array:
        """Return what the differences along each axis are divided by."""
        with np.errstate(divide="ignore"):
            return cell_sides(space) / np.array(self._axis_weights or 1.0)

    @property
    def _is_plain(self) -> bool:
        """Whether it is made of the gradient alone, on a grid that the kernels take."""
        is_shaped = self._axis_weights or self._cell_weights is not None
        return self._operator is None and not is_shaped and grid_of(self.domain).ndim < 4

    @property
    def _heaviest(self) -> float:
        return 1.0 if self._cell_weights is None else float(self._cell_weights.max())

    @cached_property
    def _diffusion(self) -> Any:
        if self._operator is not None:
            return Analysis(self._operator, self._parts)
        if grid_of(self.domain).ndim == 4:
            return SumOfForms(self._layout, list(self._forms()), self._sides(self.domain))
        return Diffusion(self._layout, self._parts, self._sides(self.domain), self._cell_weights)

    def _evaluate(self, x: Array) -> Evaluation:
        return self._diffusion(x)

    def _value(self, x: Array) -> float:
        return self._diffusion.value(x)

    def _gradient(self, x: Array) -> Array:
        return self._diffusion(x, gradient_only=True).gradient

    def _forms(self) -> Iterator[Form]:
        if self._operator is not None:
            yield from self._diffusion.forms()
            return
        grid, sides = Layout(grid_of(self.domain)), self._sides(self.domain)
        volumes = np.broadcast_to(grid.weights, grid.size).reshape(grid.shape)
        volumes = volumes if self._cell_weights is None else volumes * self._cell_weights
        for part in self._parts:
            for signs in (stencils := STENCILS[part.stencil][len(sides)]):
                how: Any = {"sigma": part.sigma, "sides": sides, "signs": signs}
                yield Form(
                    part.sampled.penalty,
                    part.weight * volumes / len(stencils),
                    partial(_field, grid.shape, **how),
                    partial(differences_transposed, **how),
                )

    def _squared_norm(self) -> float:
        """Return a bound on ‖∇_σ‖²."""
        if self._operator is not None:
            return self._diffusion.squared_norm
        volumes = Layout(grid_of(self.domain)).weights
        bound = np.sum(4 / self._sides(self.domain) ** 2)
        return float(bound * self._heaviest * np.max(volumes) / np.min(self._layout.weights))

    def _steepest(self) -> float:
        """Return about the squared magnitude that a jump of 1 between neighbouring cells has."""
        if self._operator is not None:
            return self._squared_norm() / 8 or 1.0
        return float(np.max(self._sides(self.domain) ** -2.0)) or 1.0

    def _fall(self) -> float:
        return sum(weight * concavity(each) for each, weight in zip(self.penalties, self.weights))

    def _concavity(self) -> float:
        return self._squared_norm() * self._fall()

    def _is_convex(self) -> bool:
        return not self._fall()

    def _special_proximal(
        self, weight: float, scale: float, step: float, tol: float | None, bounds: Any
    ) -> odl.Operator | None:
        part, *others = self._parts
        is_tv = type(part.sampled.penalty) is AcarVogel and not others and not part.sigma
        if not (is_tv and self._is_plain and part.stencil == "forward"):
            return None
        is_even = (
            self._layout.uniform and self._layout.weights == Layout(grid_of(self.domain)).weights
        )
        dual = DualProximal(self, 0.0, step, tol, bounds)
        dual.step, dual.scale = dual.step * weight * scale, scale
        is_stiff = dual.step * scale * self.grad_lipschitz > _STIFF
        return dual if is_even and is_stiff and (tol or 1) >= _FINEST_IN_DUAL else None

    def __repr__(self) -> str:
        given = {"axis_weights": self._axis_weights, "operator": self._operator}
        more = "".join(f", {name}={each!r}" for name, each in given.items() if each is not None)
        return (
            f"NID({self.domain!r}, {list(self.penalties)}, weight={list(self.weights)}, "
            f"sigma={list(self.sigmas)}, stencil={self._parts[0].stencil!r}{more})"
        )


class TotalVariation(NID):
    """Smoothed total variation: β ∫ (√(ε + \\|∇f\\|²) − √ε) dx.

    ``weight`` is β, or an image of it. ``epsilon`` is ε, a squared gradient magnitude. By default
    √ε is a thousandth of the contrast per cell. Our solvers and the proximal take the contrast from
    their problem, to the nearest power of ten, and anywhere else it is 1. See `NID` for the rest.
    """

    def __init__(
        self,
        space: Space,
        weight: Any = 1.0,
        epsilon: float | None = None,
        *,
        stencil: str = "forward",
        axis_weights: Sequence[float] | None = None,
        operator: odl.Operator | None = None,
    ) -> None:
        how: Any = {"stencil": stencil, "axis_weights": axis_weights, "operator": operator}
        if epsilon is None:
            self._follows_contrast = True
            epsilon = _ROUNDING**2 * NID(space, AcarVogel(1.0), **how)._steepest()
        super().__init__(space, AcarVogel(epsilon), weight, **how)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_follows_contrast": self._follows_contrast}
