"""Proximal operators of smooth functionals."""

import math
import warnings
from typing import Any

import numpy as np
import odl

from odl_nid._base.layout import Element, Layout
from odl_nid._base.validate import Array, positive

_MOST_ITERATIONS = 20_000


def warn_of_tolerance(reached: float, wanted: float) -> None:
    warnings.warn(
        f"the proximal is within {reached:.2g} of the exact one, not {wanted:.2g}; use float64, "
        "a larger tol or a larger epsilon",
        RuntimeWarning,
        stacklevel=2,
    )


class Proximal(odl.Operator):
    """x → the minimiser of ½‖p − x‖² + step·functional(p), to within tol·‖x‖.

    ``bounds`` are the least and the greatest p, as numbers or flat arrays.
    """

    bounds: Any = None  # For pickles that hold none.

    def __init__(
        self, functional: Any, concavity: float, step: Any, tol: float | None, bounds: Any = None
    ) -> None:
        self.bounds = bounds
        super().__init__(functional.domain, functional.domain)
        if np.ndim(step) or hasattr(step, "space"):
            raise TypeError(f"the proximal takes one step for all cells, got {type(step).__name__}")
        self.functional, self.layout = functional, Layout(functional.domain)
        self.step, self.tol = positive("step", step), tol and positive("tol", tol)
        #: The least curvature of what is minimised.
        self.firmness = 1 - self.step * concavity
        if not self.firmness > 0:
            raise ValueError(
                f"this functional is not convex, so it has a proximal only for steps below "
                f"{1 / concavity:.4g}; got {step:g}. Use it as a smooth term instead"
            )

    def _call(self, x: Element) -> Element:
        given = self.layout.flat(x)
        if not math.isfinite(size := self.layout.norm(given)):
            raise ValueError("the proximal's argument holds values that are NaN or infinite")
        size = size or self.layout.norm(self._within(given))
        return self.layout.element(self._solve(given, size) if size else given.copy())

    def _within(self, x: Array) -> Array:
        return x if self.bounds is None else x.clip(*self.bounds).astype(x.dtype)

    def _free(self, x: Array, way: Array) -> Array:
        """Return ``way`` without its parts that lead from ``x`` out of the bounds."""
        if self.bounds is None:
            return way
        return way * np.where(way < 0, x > self.bounds[0], x < self.bounds[1])

    def _solve(self, given: Array, size: float) -> Array:
        """Preconditioned conjugate gradients.

        They need only slopes, which rounding spares longest.
        """
        inner, tol = self.layout.inner, self.tol or (1e-4 if given.dtype == np.float32 else 1e-8)

        def at(x: Array) -> tuple[Array, Array]:
            _, pull, stiffness = self.functional._evaluate(x)
            gradient = -self._free(x, given - x - self.step * pull)
            return gradient, gradient / (1 + self.step * (0 if stiffness is None else stiffness))

        x, length, best, stalled = self._within(given).copy(), 1.0, math.inf, 0
        gradient, eased = at(x)
        way = -eased
        for count in range(_MOST_ITERATIONS):
            if (error := self.layout.norm(gradient) / (self.firmness * size)) <= tol:
                return x
            best, stalled = (error, 0) if error < best else (best, stalled + 1)
            if stalled > 200 + count // 2:
                break
            if not (first := inner(gradient, way)) < 0:
                first = inner(gradient, way := -eased)
            low, high = (0.0, first), (math.inf, 0.0)
            for _ in range(30):
                new, new_eased = at(moved := self._within(x + length * way))
                if abs(slope := inner(new, self._free(moved, way))) <= -0.3 * first:
                    break
                low, high = ((length, slope), high) if slope < 0 else (low, (length, slope))
                share = min(max(low[1] / (low[1] - high[1]), 0.1), 0.9)
                length = (
                    2.5 * length if high[0] == math.inf else low[0] + share * (high[0] - low[0])
                )
            turn = (inner(new, new_eased) - inner(gradient, new_eased)) / inner(gradient, eased)
            way = self._free(moved, max(turn, 0) * way - new_eased)
            x, gradient, eased = moved, new, new_eased
        # The bound is loose where rounding in a stiff term is all that is left of the gradient.
        if (reached := self.layout.norm(eased) / (self.firmness * size)) > tol:
            warn_of_tolerance(reached, tol)
        return x
