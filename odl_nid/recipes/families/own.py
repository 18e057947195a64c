"""A user's penalty or functional F, as own_weight·F(ζ·f)."""

import math
import re
from functools import cached_property
from typing import Any

import numpy as np
import odl
from odl.functionals import Functional

from odl_nid._base.layout import Layout, Space, cell_sides
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.penalty_table import Sampled
from odl_nid.functionals.diffusion import Part
from odl_nid.functionals.nid import NID, TotalVariation
from odl_nid.functionals.scheduled import holds_schedule
from odl_nid.model.problem import LinearProblem
from odl_nid.penalties.base import Penalty
from odl_nid.penalties.classic import AcarVogel
from odl_nid.recipes import fitted
from odl_nid.recipes.families.base import Knob
from odl_nid.recipes.families.diffusion import AdaptiveDiffusion
from odl_nid.recipes.settings import Settings, Unit
from odl_nid.solvers.expression import Argument, leaves

_PROBE_CELLS = 16
_AMPLITUDES = 2.0 ** np.arange(-40, 41)


def check_own(term: Any, space: Space) -> None:
    """Refuse what cannot serve as a regulariser on ``space``."""
    if isinstance(term, type):
        raise TypeError(f"method must be an instance, such as {term.__name__}(...), not the class")
    if isinstance(term, Penalty):
        return
    if not isinstance(term, Functional):
        raise TypeError(f"method must be a name, a Penalty or a Functional, got {term!r}")
    if term.domain != space:
        raise ValueError(f"the functional is on {term.domain!r}, but the images are in {space!r}")
    if holds_schedule(term):
        raise ValueError("method takes no schedule, since it adds its own; give functional.at(n)")
    try:
        term.gradient(space.one())
    except NotImplementedError:
        raise ValueError(
            f"method needs a smooth functional, but {term!r} has no gradient"
        ) from None


def _parts_of(term: Penalty | Functional) -> list[Part]:
    """Return the term's diffusion parts, or none if it holds anything else."""
    if isinstance(term, Penalty):
        return [Part(Sampled(term), 1.0, 0.0, "symmetric")]
    parts = []
    for functional, weight, (operators, gain, shift) in leaves(term, 1.0, Argument()):
        is_plain = type(functional) in (NID, TotalVariation) and functional._is_plain
        if (
            not is_plain
            or operators
            or shift is not None
            or np.ndim(gain)
            or weight < 0
            or not gain
        ):
            return []
        parts += [e._replace(weight=weight * e.weight, scale=abs(gain)) for e in functional._parts]
    parts = [part for part in parts if part.weight]
    return parts if len({(part.stencil, part.scale) for part in parts}) == 1 else []


class Own(AdaptiveDiffusion):
    """``to_user`` takes the images that are solved for to the domain of a functional.

    A penalty, or a sum of plain `NID` terms, can be posed on any grid, as our own methods are.
    """

    name, implied, patience = "own", {}, 2
    units = {"own_weight": Unit.WEIGHT, "zeta": Unit.NUMBER, "tv_left": Unit.SHARE}
    carries_over = False

    def __init__(self, term: Penalty | Functional, to_user: odl.Operator) -> None:
        self.term, self.to_user = term, to_user
        self.any_grid = bool(_parts_of(term))

    @property
    def description(self) -> str:
        """What a run record calls the term. It holds no address, so that a run can be resumed."""
        return re.sub(r" at 0x\w+", "", repr(self.term))

    @property
    def is_total_variation(self) -> bool:
        parts = _parts_of(self.term)
        return (
            len(parts) == 1 and type(parts[0].sampled.penalty) is AcarVogel and not parts[0].sigma
        )

    def like_total_variation(self, plan: Settings, problem: LinearProblem) -> dict[str, float]:
        """Return the knobs that make the user's TV the plan's own."""
        (part,) = _parts_of(self.term)
        penalty: Any = part.sampled.penalty
        zeta = math.sqrt(penalty.epsilon / plan.epsilon(problem))
        weight = plan.tv_weight / (part.weight * zeta)
        return {"own_weight": weight, "zeta": zeta / part.scale, "tv_left": 0.0}

    def _on(self, space: Space, stretch: float = 1.0, fine: bool = False) -> Functional:
        if parts := _parts_of(self.term):
            stencil = "forward" if self.is_total_variation else parts[0].stencil
            penalties = [part.sampled.penalty for part in parts]
            weights, sigmas = [part.weight for part in parts], [part.sigma for part in parts]
            term = NID(space, penalties, weights, sigmas, stencil="symmetric" if fine else stencil)
            return term * (stretch * parts[0].scale)
        assert isinstance(self.term, Functional)
        plain = isinstance(self.to_user, odl.IdentityOperator)
        return self.term * stretch if plain else self.term * stretch * self.to_user

    @cached_property
    def _probe(self) -> tuple[Any, float]:
        """Return the term's pull on white noise of each amplitude, and that of TV."""
        space = self.to_user.domain
        if self.any_grid:
            extent = _PROBE_CELLS * cell_sides(space)
            space = odl.uniform_discr(0 * extent, extent, [_PROBE_CELLS] * len(extent))
        layout, term = Layout(space), self._on(space)
        noise = np.random.default_rng(0).standard_normal(layout.size)

        def pull(functional: Functional, amplitude: float) -> float:
            return float(functional.gradient(layout.element(amplitude * noise)).norm())

        with np.errstate(all="ignore"):
            pulls = np.array([pull(term, each) for each in _AMPLITUDES])
        if not (usable := np.isfinite(pulls) & (pulls > 0)).any():
            raise ValueError("the method's gradient is zero, NaN or infinite for every image tried")
        return np.where(usable, pulls, np.nan), pull(TotalVariation(space, 1.0, 1e-12), 1.0)

    def _knobs_at(self, plan: Settings, jump: float, zeta: float | None = None) -> dict[str, float]:
        """Put the flux's knee at ``jump``, and make it there pull somewhat harder than TV."""
        (pulls, tv), amplitude = self._probe, jump * plan.contrast / 2
        growth = np.diff(np.log2(pulls))
        knees = np.flatnonzero((growth[1:] < 0.5) & (growth[:-1] >= 0.5))
        zeta = zeta or (float(_AMPLITUDES[knees[0] + 1]) / amplitude if knees.size else 1.0)
        known = np.isfinite(pulls)
        logs = np.log(_AMPLITUDES[known]), np.log(pulls[known])
        pull = zeta * math.exp(np.interp(math.log(zeta * amplitude), *logs))
        weight = fitted.OWN_WEIGHT * plan.tv_weight * tv / pull
        return {"own_weight": weight, "zeta": zeta, "tv_left": 0.0}

    def starts(self, plan: Settings) -> dict[str, float]:
        return self._knobs_at(plan, fitted.OWN_JUMPS[0])

    def candidates(self, plan: Settings) -> list[dict[str, float]]:
        """The term as it was given is one, since its own scale may have a meaning."""
        starts = [self._knobs_at(plan, jump) for jump in fitted.OWN_JUMPS]
        starts.append(self._knobs_at(plan, fitted.OWN_JUMPS[0], 1.0))
        return starts

    def knobs(self, plan: Settings) -> list[Knob]:
        return []

    def moved(self, plan: Settings, octaves: Array) -> dict[str, float]:
        """Return the knobs with the term's pull and its ζ changed by so many octaves."""
        pull, zeta = 2.0**octaves
        return {
            "own_weight": float(plan.knobs["own_weight"] * pull / zeta),
            "zeta": float(plan.knobs["zeta"] * zeta),
        }

    def edges(self, plan: Settings, problem: LinearProblem) -> Functional:
        space, knobs = problem.operator.domain, plan.knobs
        term = knobs["own_weight"] * self._on(space, knobs["zeta"], plan.fine)
        if self.any_grid or Layout(self.to_user.range).size == problem.domain.size:
            return term
        # The scene beyond a blurred picture's border keeps its TV.
        inner = TotalVariation(self.to_user.range, plan.tv_weight, plan.epsilon(problem))
        return term + self.total_variation(plan, problem) + (-1.0) * inner * self.to_user
