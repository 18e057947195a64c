"""What a family of regularisers is."""

from collections.abc import Mapping
from typing import NamedTuple

from odl.functionals import Functional

from odl_nid._base.validate import Array
from odl_nid.functionals.nid import TotalVariation
from odl_nid.model.problem import LinearProblem
from odl_nid.recipes.settings import Settings, Unit

ROUND = 30  # iterations


class Knob(NamedTuple):
    """The search multiplies or divides some choices by ``factor``, up to ``reach`` times."""

    names: tuple[str, ...]
    factor: float
    reach: int
    #: The gain, in standard errors, that a move up and a move down need. None rules one out.
    margins: tuple[float | None, float | None] = (1, 1)
    #: Tuned only if the knob before it moved.
    follows: bool = False
    #: The power of the factor for each name, where that is not 1.
    powers: tuple[float, ...] = ()
    #: It seldom gains much, so a large image leaves it at its start.
    minor: bool = False


class Stage(NamedTuple):
    """One solve, of at most ``limit`` iterations, or of exactly as many if it ``is_timed``."""

    limit: float
    #: The default is the family's `functional`, given the image so far.
    regulariser: Functional | None = None
    is_timed: bool = False


class Family:
    """A regulariser, its knobs with their starts, and the way to it from a TV solution."""

    name: str
    #: The unit of each knob.
    units: Mapping[str, Unit] = {}
    is_slow = False
    has_fine_grid = True
    #: Whether it can be posed on windows and on other grids than the problem's own.
    any_grid = True
    #: Whether knobs that were chosen on a coarser grid suit the problem's own.
    carries_over = True
    #: Multiplies the iterations, for a term whose pace nothing was fitted to.
    patience = 1
    #: The iterations that its `stages` usually take.
    iterations = 0
    #: The knobs that stored choices may lack, with the values that were in force then.
    implied: Mapping[str, float] = {}

    def __eq__(self, other: object) -> bool:
        """A plan that has been to a worker and back has a copy of its family."""
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(self.name)

    def suits(self, problem: LinearProblem) -> bool:
        return True

    def starts(self, plan: Settings) -> dict[str, float]:
        """Return the knobs' first values, given a plan that suits TV."""
        return {}

    def knobs(self, plan: Settings) -> list[Knob]:
        """Return what to tune, in order."""
        return []

    def functional(self, plan: Settings, problem: LinearProblem, image: Array) -> Functional:
        """Return the regulariser, given the best image so far."""
        raise NotImplementedError

    def stages(self, plan: Settings, problem: LinearProblem, warm: bool) -> list[Stage]:
        """Return the solves that lead from a TV solution to this family's.

        A ``warm`` start is this family's own solution on a coarser grid.
        """
        return [Stage(3 * ROUND)]

    def total_variation(self, plan: Settings, problem: LinearProblem) -> Functional:
        """Return the convex regulariser that every solve begins with."""
        space, stencil = problem.operator.domain, "symmetric" if plan.fine else "forward"
        return TotalVariation(space, plan.tv_weight, plan.epsilon(problem), stencil=stencil)

    def candidates(self, plan: Settings) -> list[dict[str, float]]:
        """Return the changes to `starts` to take the best of."""
        return [{}]

    def cautious(self, plan: Settings) -> dict[str, float]:
        """Return the changes to `starts` for an operator whose own errors outweigh the noise."""
        return {}

    def least_in_volume(self, plan: Settings) -> dict[str, float]:
        """Return floors for a scanned volume's knobs, against faults that held-out views miss."""
        return {}

    def in_units(self, proportions: Mapping[str, float], plan: Settings) -> dict[str, float]:
        """Return knobs from multiples of TV's weight and of the contrast."""
        return {
            name: value * plan.size_of(self.units.get(name, Unit.NUMBER))
            for name, value in proportions.items()
        }
