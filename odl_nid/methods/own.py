"""A user's penalty or functional F, as own_weight·F(ζ·f)."""

import math
import re
from functools import cached_property
from typing import Any

import numpy as np
import odl
from odl.functionals import Functional

from odl_nid._base.layout import Layout, Space, cell_sides
from odl_nid.functionals._kernels.penalty_table import Sampled
from odl_nid.functionals.diffusion import Part
from odl_nid.functionals.nid import NID, TotalVariation
from odl_nid.functionals.scheduled import holds_schedule
from odl_nid.methods.base import Plan
from odl_nid.methods.nid import AdaptiveDiffusion
from odl_nid.methods.trials import Number
from odl_nid.methods.tv import total_variation
from odl_nid.model.problem import Problem
from odl_nid.penalties.base import Penalty
from odl_nid.solvers.expression import Argument, leaves

_PULL = 1.5  # times that of TV
_JUMPS = 0.02, 0.003, 0.1  # Where the flux's knee is put at first, as shares of the contrast.
_PROBE_CELLS = 16
_AMPLITUDES = 2.0 ** np.arange(-40, 41)


def _check(term: Any, space: Space) -> None:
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

    name, patience, trials = "own", 2, 12
    names, weights = ("own_weight", "zeta", "tv_left"), ("own_weight",)

    def __init__(self, term: Penalty | Functional, to_user: odl.Operator) -> None:
        self.term, self.to_user = term, to_user
        self.any_grid = bool(_parts_of(term))

    @property
    def description(self) -> str:
        """What a run record calls the term. It holds no address, so that a run can be resumed."""
        return re.sub(r" at 0x\w+", "", repr(self.term))

    def _on(self, space: Space, stretch: float = 1.0, fine: bool = False) -> Functional:
        if parts := _parts_of(self.term):
            stencil = "symmetric" if fine else parts[0].stencil
            penalties = [part.sampled.penalty for part in parts]
            weights, sigmas = [part.weight for part in parts], [part.sigma for part in parts]
            term = NID(space, penalties, weights, sigmas, stencil=stencil)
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

    def _parameters_at(
        self, plan: Plan, jump: float, zeta: float | None = None
    ) -> dict[str, float]:
        """Put the flux's knee at ``jump``, and make it there pull about as hard as TV."""
        (pulls, tv), amplitude = self._probe, jump * plan.contrast / 2
        growth = np.diff(np.log2(pulls))
        knees = np.flatnonzero((growth[1:] < 0.5) & (growth[:-1] >= 0.5))
        zeta = zeta or (float(_AMPLITUDES[knees[0] + 1]) / amplitude if knees.size else 1.0)
        known = np.isfinite(pulls)
        logs = np.log(_AMPLITUDES[known]), np.log(pulls[known])
        pull = zeta * math.exp(np.interp(math.log(zeta * amplitude), *logs))
        gives_way = np.nanmin(growth) < -0.1  # Its flux falls again, so it spares edges.
        weight = (_PULL if gives_way else 1.0) * plan.tv_weight * tv / pull
        return {"own_weight": weight, "zeta": zeta, "tv_left": 0.0}

    def start(self, plan: Plan, problem: Problem) -> dict[str, float]:
        return self._parameters_at(plan, _JUMPS[0])

    def candidates(self, plan: Plan, problem: Problem) -> list[Plan]:
        """The term as it was given is one, since its own scale may have a meaning."""
        starts = [self._parameters_at(plan, jump) for jump in _JUMPS]
        starts.append(self._parameters_at(plan, _JUMPS[0], 1.0))
        return [self.begun(plan, problem).changed(**each) for each in starts]

    def numbers(self, plan: Plan, problem: Problem) -> list[Number]:
        """Return the term's pull, and the place of its knee."""
        # A weak pull lets an image take up the grid's own errors, which held-out views share.
        least = 1 / 2 if problem.has_views and self.any_grid else 1 / 16
        return [
            Number({"own_weight": 1}, least, 16, 2),
            Number({"zeta": 1, "own_weight": -1}, 1 / 8, 8, 2.8),
        ]

    def edges(self, plan: Plan, problem: Problem) -> Functional:
        space, sizes = problem.operator.domain, plan.parameters
        term = sizes["own_weight"] * self._on(space, sizes["zeta"], plan.fine)
        if self.any_grid or Layout(self.to_user.range).size == problem.domain.size:
            return term
        # The scene beyond a blurred picture's border keeps its TV.
        inner = TotalVariation(self.to_user.range, plan.tv_weight, plan.epsilon(problem))
        return term + total_variation(plan, problem) + (-1.0) * inner * self.to_user


def as_method(method: Any, space: Space, to_user: odl.Operator) -> str | Own:
    """Return a method's name as it is, and a user's term on ``space`` as a method."""
    if isinstance(method, str):
        return method
    _check(method, space)
    return Own(method, to_user)
