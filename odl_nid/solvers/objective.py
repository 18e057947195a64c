"""An objective that keeps its projections, so that trial steps need none."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from odl.functionals import Functional

from odl_nid._base.layout import Layout
from odl_nid._base.validate import Array
from odl_nid._base.vectors import moved
from odl_nid.functionals.base import Evaluation
from odl_nid.functionals.scheduled import ScheduledFunctional, at_iteration
from odl_nid.solvers.bounds import is_bound
from odl_nid.solvers.chain import Chain, seen_parts
from odl_nid.solvers.contrast import at_contrast, contrast_in, is_open
from odl_nid.solvers.expression import Argument, Leaf, leaves
from odl_nid.solvers.terms import Squares, Term, build_terms

Key = tuple[int, ...]
DIRECT: Key = ()


@dataclass
class Point:
    """An iterate. ``images`` holds A·x in float64 for each chain, and x itself under DIRECT.

    ``pulls`` holds, for each chain, the gradient of its terms with respect to its image.
    """

    images: dict[Key, Array]
    value: float = 0.0
    pulls: dict[Key, Array] = field(default_factory=dict)
    # Each term's value and gradient, so that terms which outlive a schedule step are not redone.
    outputs: dict[Term, Evaluation] = field(default_factory=dict)
    #: The sum of the terms' magnitudes, which tells how much of the value is rounding.
    magnitude: float = 0.0

    @property
    def x(self) -> Array:
        return self.images[DIRECT]


class Objective:
    """The terms of an ODL expression at one iteration of its schedules."""

    def __init__(
        self,
        functional: Functional,
        start: Array | None = None,
        contrast: float | None = None,
        epsilon: float | None = None,
    ) -> None:
        """A term whose ε is open takes ``epsilon``, or else follows the ``contrast``.

        The data or the start may tell that.
        """
        self.epsilon = epsilon
        self.layout = Layout(functional.domain)
        found = [leaf for leaf in leaves(functional, 1.0, Argument()) if not is_bound(leaf)]
        self._leaves, self._start, self._contrast = found, start, contrast
        self.moving_leaves = [
            leaf for leaf in found if isinstance(leaf.functional, ScheduledFunctional)
        ]
        self.chains = {DIRECT: Chain((), self.layout)}
        self.fixed = self._group(
            [f for f in found if not isinstance(f.functional, ScheduledFunctional)]
        )
        self.hidden: list[ScheduledFunctional] = []
        self.go_to(0)

    def _settled(self, leaf: Leaf) -> Leaf:
        if not is_open(leaf):
            return leaf
        own = leaf.functional.penalties[0].epsilon
        return at_contrast(leaf, (self.epsilon / own) ** 0.5 if self.epsilon else self.contrast)

    @cached_property
    def contrast(self) -> float:
        return self._contrast or contrast_in(self._leaves, self.layout, self._start)

    def _group(self, found: list[Leaf]) -> list[tuple[Key, Term]]:
        groups: dict[Key, list[Leaf]] = {}
        for leaf in map(self._settled, found):
            key = tuple(map(id, leaf.argument.operators))
            groups.setdefault(key, []).append(leaf)
            if key not in self.chains:
                self.chains[key] = Chain(leaf.argument.operators, self.layout)
        return [
            (key, term)
            for key, members in groups.items()
            for term in build_terms(members, self.chains[key].target)
        ]

    def go_to(self, n: int) -> None:
        """Set the iteration of all schedules."""
        self.n = n
        self.schedules: list[ScheduledFunctional] = []
        waiting, plain = list(self.moving_leaves), []
        while waiting:
            functional, weight, argument = leaf = waiting.pop(0)
            if isinstance(functional, ScheduledFunctional):
                self.schedules.append(functional)
                waiting += leaves(functional._step(n), weight, argument)
            else:
                plain.append(leaf)
        # Chains hold their operators, so the ids in live keys are never reused.
        before, self.terms = getattr(self, "terms", []), self.fixed + self._group(plain)
        live = {DIRECT, *(key for key, _ in before + self.terms)}
        self.chains = {key: chain for key, chain in self.chains.items() if key in live}

    @property
    def scheduled(self) -> bool:
        return bool(self.schedules or self.hidden)

    def moving(self) -> bool | None:
        """Tell whether a schedule still moves; None if only trying can tell."""
        answers = [each._moving(self.n) for each in self.schedules + self.hidden]
        return True if True in answers else None if None in answers else False

    def evaluate(self, images: dict[Key, Array], known: Point | None = None) -> Point:
        """Evaluate all terms. Only a chain that is missing from ``images`` costs a projection."""
        point = Point({DIRECT: images[DIRECT]})
        reusable = known.outputs if known is not None and not self.hidden else {}
        with at_iteration(self.n) as moment, np.errstate(all="ignore"):
            for key, term in self.terms:
                if key not in point.images:
                    kept = images.get(key)
                    point.images[key] = (
                        self.chains[key].forward(point.x).astype(float) if kept is None else kept
                    )
                value, pull, _ = point.outputs[term] = reusable.get(term) or term(point.images[key])
                point.value += value
                point.magnitude += abs(value)
                point.pulls[key] = pull if key not in point.pulls else point.pulls[key] + pull
        self.hidden = moment.seen or self.hidden
        return point

    def gradient(self, point: Point) -> dict[Key, Array]:
        """Return each chain's share of the gradient: one back projection per chain."""
        return {key: self.chains[key].back(pull) for key, pull in point.pulls.items()}

    def stiffness(self, point: Point) -> Array | None:
        """Return the summed stiffness of the terms that act on x itself and report one."""
        each = [point.outputs[term].stiffness for key, term in self.terms if key == DIRECT]
        known = [stiffness for stiffness in each if stiffness is not None]
        return sum(known[1:], known[0]) if known else None

    @cached_property
    def seen(self) -> Array | None:
        """The cells of the parts that an operator acts on, or None if that is all or none."""
        if not self.layout.parts:
            return None
        chains = [chain for key, chain in self.chains.items() if key != DIRECT]
        seen = np.any([seen_parts(chain) for chain in chains], axis=0)
        return seen if seen.any() and not seen.all() else None

    def pull_of_data(self) -> float:
        """Return the gradient norm of the least-squares terms at zero, a scale for tolerances."""
        total = 0.0
        for key, term in self.terms:
            if isinstance(term, Squares) and term.shift.any():
                total += self.layout.norm(
                    self.chains[key].back(term(np.zeros_like(term.shift)).gradient)
                )
        return total


class Line:
    """The objective along x + t·d. Making it costs one forward projection per chain."""

    def __init__(self, objective: Objective, origin: Point, direction: Array, clip: Any) -> None:
        self.objective, self.origin, self.clip = objective, origin, clip
        self.ways = {key: objective.chains[key].forward(direction) for key in origin.images}
        self.evaluations = 0

    def at(self, step: float) -> Point:
        images = {
            key: moved(image, step, self.ways[key]) for key, image in self.origin.images.items()
        }
        self.clip(images[DIRECT])  # Only rounding can cross a bound here.
        self.evaluations += 1
        return self.objective.evaluate(images)

    def other_curvature(self, point: Point, step: float) -> float:
        """Return the mean curvature, up to ``point``, of the terms that `stiffness` leaves out."""
        rise = 0.0
        for key, term in self.objective.terms:
            now, before = point.outputs[term], self.origin.outputs[term]
            if key != DIRECT or now.stiffness is None:
                inner, way = self.objective.chains[key].target.inner, self.ways[key]
                rise += inner(now.gradient, way) - inner(before.gradient, way)
        return rise / (step * self.objective.layout.norm(self.ways[DIRECT]) ** 2)

    def slope(self, point: Point) -> float:
        """Return the derivative along the line. It needs no adjoint."""
        if not math.isfinite(point.value):
            return math.nan
        chains = self.objective.chains
        return sum(
            chains[key].target.inner(pull, self.ways[key]) for key, pull in point.pulls.items()
        )
