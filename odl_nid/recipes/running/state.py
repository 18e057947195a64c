"""An image on its way through the stages."""

from dataclasses import dataclass, replace

import numpy as np
from odl.functionals import Functional

from odl_nid._base.validate import Array
from odl_nid._base.vectors import dot
from odl_nid.model.problem import LinearProblem
from odl_nid.operators.resample import resampled
from odl_nid.recipes.kinds import kind_of
from odl_nid.solvers.result import Status, Step

_WATCHED_CELLS = 1 << 16


def watched(x: Array) -> Array:
    """Return enough cells to tell how far an image has moved."""
    return x[:: len(x) // _WATCHED_CELLS * 2 + 1].copy() if len(x) > 4 * _WATCHED_CELLS else x


def distance(first: Array, second: Array) -> float:
    change = first - second
    return (dot(change, change) / len(change)) ** 0.5


@dataclass
class State:
    """An image on the grid of ``problem``, and the solves that led to it. Stages update it."""

    problem: LinearProblem
    x: Array
    #: Some cells of the start image.
    origin: Array
    #: The iterations that the first solve took.
    pace: int = 0
    known_residual: Array | None = None
    regulariser: Functional | None = None
    status: Status = Status.CONVERGED
    history: tuple[Step, ...] = ()
    #: Each cell's expected error, from a method that knows it.
    error: Array | None = None

    @staticmethod
    def at(problem: LinearProblem, x: Array | None = None) -> "State":
        """Begin at ``x``, or at the usual start image."""
        x = problem.start if x is None else x
        x = kind_of(problem).start() if x is None else np.clip(x, *problem.limits())
        return State(problem, x, watched(x))

    @property
    def residual(self) -> Array:
        if self.known_residual is None:
            self.known_residual = self.problem.project(self.x) - self.problem.data
        return self.known_residual

    def copy(self) -> "State":
        return replace(self, known_residual=self.residual.copy(), regulariser=None)

    def part(self, problem: LinearProblem, x: Array) -> "State":
        """Return the state of a window."""
        return State(problem, x, watched(x), self.pace)

    def move_to(self, problem: LinearProblem) -> None:
        """Carry on with another problem, whose grid has the same extent."""
        if problem.domain.shape != (old := self.problem.domain).shape:
            way = distance(watched(self.x), self.origin)
            self.x = resampled(self.x.reshape(old.shape), old.space, problem.domain.space).ravel()
            self.origin = watched(self.x) + way
        self.problem, self.known_residual = problem, None
        self.x = np.clip(self.x, *problem.limits())

    def projections(self) -> Array:
        return self.residual + self.problem.data

    def reweigh(self, problem: LinearProblem) -> None:
        """Carry on with the data and weights of ``problem``, on the state's own grid."""
        self.known_residual = self.projections() - problem.data
        self.problem = replace(self.problem, data=problem.data, weights=problem.weights)
