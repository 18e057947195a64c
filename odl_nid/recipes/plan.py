"""What a reconstruction consists of, once everything is chosen."""

import math
from dataclasses import dataclass, replace

import numpy as np
from odl.functionals import Functional

from odl_nid._base.validate import Array
from odl_nid.functionals.guided import GuidedTV
from odl_nid.functionals.levels import MaterialLevels
from odl_nid.functionals.nid import NID, TotalVariation
from odl_nid.penalties.classic import PeronaMalik
from odl_nid.recipes.problem import Problem

TV_LEFT = 0.25  # The floor of ω.


@dataclass(frozen=True)
class Plan:
    """Every choice. docs/choosing.md explains each; a result lists them as ``choices``."""

    method: str
    noise: float = 0.0
    contrast: float = 1.0
    tv_weight: float = 0.0
    edge_weight: float = 0.0
    edge_jump: float = 0.0
    rounding: float = 1.2e-3
    reach: float = 3.0
    rounds: int = 0
    fine: bool = False
    rays_per_bin: int = 1
    unseen_normal: tuple[float, ...] | None = None
    nonnegative: bool = False
    levels: tuple[float, ...] | None = None
    levels_weight: float = 0.0
    beam_hardening: tuple[float, float, float] | None = None

    def stronger(self, factor: float) -> "Plan":
        return replace(
            self,
            tv_weight=self.tv_weight * factor,
            edge_weight=self.edge_weight * factor,
            levels_weight=self.levels_weight * factor,
        )

    def bounded(self, problem: Problem) -> Problem:
        """Return ``problem`` with the bounds that this plan implies."""
        if self.levels:
            return problem.within(self.levels[0], self.levels[-1])
        return problem.within(0, math.inf) if self.nonnegative else problem

    def _epsilon(self, problem: Problem) -> float:
        return (self.rounding * self.contrast / (problem.side * (1 + self.fine))) ** 2 * (
            1 + self.fine
        )

    def tv(self, problem: Problem) -> Functional:
        if self.method == "guided" and self.unseen_normal:
            flat = np.zeros(problem.domain.size)
            return replace(self, edge_weight=self.tv_weight).guided(problem, flat)
        stencil = "symmetric" if self.fine else "forward"
        return TotalVariation(
            problem.operator.domain, self.tv_weight, self._epsilon(problem), stencil=stencil
        )

    def edges(self, problem: Problem) -> Functional:
        """Return the NID term, whose largest flux is ``edge_weight``."""
        space = problem.operator.domain
        if self.levels:
            return NID.from_levels(space, self.levels, self.edge_weight, stencil="symmetric")
        threshold = self.edge_jump / problem.side
        return NID(
            space, PeronaMalik(threshold), 2 * self.edge_weight / threshold, stencil="symmetric"
        )

    def guided(self, problem: Problem, guide: Array) -> Functional:
        guide = guide.reshape(problem.domain.shape)
        if self.unseen_normal:
            # A gentle slope in the guide halves the cost of the edges that no view sees.
            places = problem.operator.domain.meshgrid
            guide = guide + self.edge_jump / problem.side * sum(
                map(np.multiply, self.unseen_normal, places)
            )
        return GuidedTV(
            problem.operator.domain,
            guide,
            self.edge_weight,
            self._epsilon(problem),
            threshold=self.edge_jump / problem.side,
            reach=self.reach * problem.side * (1 + self.fine),
        )

    def materials(self, problem: Problem) -> Functional:
        """Return the levels term. ``levels_weight`` is per cell side, to compare with TV's."""
        return MaterialLevels(
            problem.operator.domain, self.levels or (), self.levels_weight / problem.side
        )
