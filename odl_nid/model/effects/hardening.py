"""Air offset and beam hardening."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import odl

from odl_nid._base.layout import Element, Layout, to_numpy
from odl_nid._base.validate import Array, finite
from odl_nid.model.arguments import require_linear
from odl_nid.model.problem import Problem


def robust_fit(columns: Array, targets: Array, weights: Array) -> Array:
    """Fit ``targets`` by the rows of ``columns``, giving little weight to what fits badly."""
    trust, touched = weights.astype(float), (weights > 0) & (np.abs(columns[0]) > 0)
    for _ in range(5):
        weighted = columns * trust
        normal = np.einsum("pn,qn->pq", weighted, columns), np.einsum("pn,n->p", weighted, targets)
        size = np.sqrt(np.diag(normal[0])) + 1e-300
        solution = np.linalg.lstsq(normal[0] / np.outer(size, size), normal[1] / size)[0] / size
        misfit = np.abs(np.einsum("p,pn->n", solution, columns) - targets)
        trust = weights / (
            1
            + (misfit / (2 * np.median(misfit[touched] if touched.any() else misfit) + 1e-300)) ** 2
        )
    return solution


@dataclass(frozen=True)
class BeamHardening:
    """The correction g → linear·(g − air) + quadratic·(g − air)², for a single material."""

    air: float = 0.0
    linear: float = 1.0
    quadratic: float = 0.0

    def __post_init__(self) -> None:
        for name in ("air", "linear", "quadratic"):
            object.__setattr__(self, name, finite(name, getattr(self, name)))

    def __call__(self, data: Element) -> Array:
        """Return the corrected data as an array."""
        net = to_numpy(data) - self.air
        return net * (self.linear + self.quadratic * net)

    def corrected(self, problem: Problem) -> Problem:
        """Return the problem with its data corrected.

        :meta private:
        """
        data = (self(problem.data) * (problem.weights > 0)).astype(problem.data.dtype)
        return replace(problem, data=data, score=None)

    @staticmethod
    def fit(
        operator: odl.Operator, data: Element, mask: Element, *, weights: Any = None
    ) -> "BeamHardening":
        """Fit the correction to a calibration scan of a known shape.

        ``mask`` is 1 in the material and 0 in air. The corrected data are proportional to the path
        length, and keep their sum.
        """
        require_linear(operator)
        problem = Problem.read(operator, data, weights, None)
        lengths = problem.project(Layout(operator.domain).read("mask", mask))
        if not lengths.any():
            raise ValueError("no ray passes through the mask")
        return fit_materials(problem, lengths[None], air_level(problem, lengths))[0]


def keeping_sum(problem: Problem, air: float, bend: float) -> BeamHardening:
    """Return the correction with quadratic/linear = ``bend`` that keeps the data's sum."""
    net = problem.data[problem.weights > 0].astype(float) - air
    linear = float(net.sum() / (np.sum(net + bend * net * net) or 1)) or 1.0
    return BeamHardening(air, linear, bend * linear)


def air_level(problem: Problem, lengths: Array) -> float:
    """Return the median of the samples that miss the object, or zero if too few do."""
    missing = (np.abs(lengths) <= 1e-3 * np.abs(lengths).max()) & (problem.weights > 0)
    return float(np.median(problem.data[missing])) if missing.mean() > 0.01 else 0.0


def fit_materials(problem: Problem, lengths: Array, air: float) -> tuple[BeamHardening, Array]:
    """Fit the correction and each material's value to its path lengths, a row of ``lengths``."""
    net = (problem.data.astype(float) - air) * (problem.weights > 0)
    # Adding a multiple of this leaves the data's sum alone, which pins the scale.
    pivot = np.sum(net * net) / net.sum()
    *values, quadratic = robust_fit(np.vstack([lengths, net * (pivot - net)]), net, problem.weights)
    # Hardening only bends the curve one way, and never so far that it turns round.
    if not 0 <= quadratic * pivot <= 0.8:
        quadratic = np.clip(quadratic * pivot, 0, 0.8) / pivot
        values = list(robust_fit(lengths, net - quadratic * net * (pivot - net), problem.weights))
    return BeamHardening(air, 1 - quadratic * pivot, quadratic), np.array(values)
