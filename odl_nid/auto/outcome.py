"""What `reconstruct` returns."""

from dataclasses import dataclass, field
from typing import Any

import odl
from odl.functionals import Functional

from odl_nid._base.layout import Element
from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.auto.pipeline import Pipeline
from odl_nid.functionals.learned import LearnedSchedule
from odl_nid.methods.base import Plan
from odl_nid.model.effects.base import Effect
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.spread import WHITE
from odl_nid.model.problem import Problem
from odl_nid.solvers.result import Result


@dataclass(frozen=True)
class Reconstruction(Result):
    """A `Result` whose ``x`` lies in the operator's domain, with what is needed to carry on.

    ``history`` covers the final solves, without those that chose the parameters.
    """

    #: Everything that was chosen, as plain values.
    choices: dict[str, Any]
    #: The last objective, an ordinary ODL expression. It may be on a finer or larger grid. Its
    #: data term is the last linearisation of the operator and the noise model.
    objective: Functional = field(repr=False)
    #: The solution on the objective's grid.
    minimiser: Element = field(repr=False)
    #: The bounds that the objective was minimised within.
    bounds: tuple[Array, Array] = field(repr=False)
    #: The operator that takes ``minimiser`` to ``x``.
    to_output: odl.Operator = field(repr=False)
    #: Predicted minus corrected data, and zero where the weight is zero.
    residual: Element = field(repr=False)
    #: The index of the nearest level in each cell of ``x``; None without levels.
    labels: Array | None = field(repr=False)
    #: What was inferred, a line each.
    notes: tuple[Note, ...] = field(default=(), repr=False)
    #: The effects that were found or forced, with their fitted parameters.
    effects: tuple[Effect, ...] = field(default=(), repr=False)
    #: The noise model, with its fitted parameters.
    noise: NoiseModel = field(default=WHITE, repr=False)
    #: All that was done, to print, store, edit and run again.
    pipeline: Pipeline | None = field(default=None, repr=False, compare=False)
    #: The series of ``learned`` or ``adapted`` at this noise, to plot, save or use. Else None.
    schedule: LearnedSchedule | None = field(default=None, repr=False, compare=False)
    #: Each cell's expected error, from ``neural``. Else None.
    error: Element | None = field(default=None, repr=False, compare=False)
    #: For `assess`: the corrected problem, the plan, and whether the user gave the levels.
    _source: tuple[Problem, Plan, bool] | None = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle is to name nothing private."""
        return vars(self) | {"_source": None}
