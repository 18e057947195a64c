"""A user's penalty or functional F, as own_weight·F(ζ·f)."""

import math
import re
from functools import cached_property
from typing import Any

import numpy as np
import odl
from odl.functionals import Functional

from odl_nid._base.layout import Layout, Space, cell_sides
from odl_nid.functionals.nid import NID, TotalVariation
from odl_nid.functionals.scheduled import holds_schedule
from odl_nid.model.problem import LinearProblem
from odl_nid.penalties.base import Penalty
from odl_nid.recipes import fitted
from odl_nid.recipes.families.base import Knob
from odl_nid.recipes.families.diffusion import AdaptiveDiffusion
from odl_nid.recipes.settings import Settings, Unit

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


class Own(AdaptiveDiffusion):
    """``to_user`` takes the images that are solved for to the domain of a functional."""

    name, automatic, implied, patience = "own", False, {}, 2
    units = {"own_weight": Unit.WEIGHT, "zeta": Unit.NUMBER, "tv_left": Unit.SHARE}
    carries_over = False

    def __init__(self, term: Penalty | Functional, to_user: odl.Operator) -> None:
        self.term, self.to_user, self.any_grid = term, to_user, isinstance(term, Penalty)

    @property
    def description(self) -> str:
        """What a run record calls the term. It holds no address, so that a run can be resumed."""
        return re.sub(r" at 0x\w+", "", repr(self.term))

    def _on(self, space: Space, stretch: float = 1.0) -> Functional:
        if isinstance(self.term, Penalty):
            return NID(space, self.term, stencil="symmetric") * stretch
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
        weight, shape, keen = ("own_weight",), ("zeta", "own_weight"), (0.3, 0.3)
        return [
            Knob(weight, 1.6, 12, keen),
            Knob(shape, 2.2, 6, keen, powers=(1, -1)),
            Knob(weight, 1.3, 4, keen),
            Knob(shape, 1.5, 3, keen, follows=True, powers=(1, -1)),
        ]

    def edges(self, plan: Settings, problem: LinearProblem) -> Functional:
        term = plan.knobs["own_weight"] * self._on(problem.operator.domain, plan.knobs["zeta"])
        if self.any_grid or Layout(self.to_user.range).size == problem.domain.size:
            return term
        # The scene beyond a blurred picture's border keeps its TV.
        inner = TotalVariation(self.to_user.range, plan.tv_weight, plan.epsilon(problem))
        return term + self.total_variation(plan, problem) + (-1.0) * inner * self.to_user
