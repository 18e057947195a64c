"""Sums and multiples of our functionals, and their proximals."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import odl
from odl.functionals import Functional, IndicatorBox, ZeroFunctional, functional as expressions

from odl_nid._base.layout import Element, to_numpy
from odl_nid._base.validate import Array
from odl_nid.functionals.proximal import Proximal


def power_of_ten(image: Array) -> float:
    """Return the power of ten that is nearest to the range of an image's values, or else 1."""
    size = float(np.ptp(image) or np.abs(image).max())
    return 10.0 ** round(math.log10(size)) if 0 < size < math.inf else 1.0


class Summand(Functional):
    """Its sums and multiples are ODL's own, with the proximal of a sum that those lack."""

    def __add__(self, other: Any) -> Any:
        total = super().__add__(other)
        return Sum(self, other) if type(total) is expressions.FunctionalSum else total

    def __rmul__(self, other: Any) -> Any:
        is_weight = isinstance(other, Real) and 0 < float(other) < math.inf
        return Multiple(self, float(other)) if is_weight else super().__rmul__(other)


class Multiple(Summand, expressions.FunctionalLeftScalarMult):
    """A positive multiple of one of our functionals."""

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.mul, (float(self.scalar), self.functional)


class Sum(Summand, expressions.FunctionalSum):
    """A sum that begins with one of our functionals."""

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.add, (self.left, self.right), vars(self)

    @property
    def proximal(self) -> Callable[..., odl.Operator]:
        """``proximal(step, tol=None)``, for multiples of our functionals and ODL's boxes."""
        return partial(_proximal_of_sum, list(_terms_of(self, 1.0, 1.0)))


class Term(NamedTuple):
    """weight · functional(scale · f)."""

    functional: Any
    weight: float
    scale: float


def _terms_of(functional: Functional, weight: float, scale: float) -> Iterator[Term]:
    if isinstance(functional, expressions.FunctionalSum):
        yield from _terms_of(functional.left, weight, scale)
        yield from _terms_of(functional.right, weight, scale)
    elif isinstance(functional, expressions.FunctionalLeftScalarMult) and functional.scalar > 0:
        yield from _terms_of(functional.functional, weight * float(functional.scalar), scale)
    elif isinstance(functional, expressions.FunctionalRightScalarMult) and functional.scalar > 0:
        yield from _terms_of(functional.functional, weight, scale * float(functional.scalar))
    elif isinstance(functional, Summand | IndicatorBox):
        yield Term(functional, weight, scale)
    elif not isinstance(functional, ZeroFunctional):
        raise NotImplementedError(f"a sum has no proximal if it holds {functional!r}")


def _proximal_of_sum(terms: Sequence[Term], step: float, tol: float | None = None) -> odl.Operator:
    smooth = [each for each in terms if isinstance(each.functional, Summand)]
    layout, low, high = smooth[0].functional._layout, -np.inf, np.inf

    def flat(bound: Any) -> Any:
        return bound if to_numpy(bound).ndim == 0 else layout.read("a bound", bound)

    for box, _, scale in (each for each in terms if isinstance(each.functional, IndicatorBox)):
        low = low if box.lower is None else np.maximum(low, flat(box.lower) / scale)
        high = high if box.upper is None else np.minimum(high, flat(box.upper) / scale)
    bounds = (low, high) if len(smooth) < len(terms) else None
    return ProximalOfTerms(smooth, step, tol, bounds)


class ProximalOfTerms(odl.Operator):
    """The proximal of some terms. Those whose ε is open take it from the argument's contrast."""

    def __init__(self, terms: Sequence[Term], step: float, tol: float | None, bounds: Any) -> None:
        super().__init__(terms[0].functional.domain, terms[0].functional.domain)
        self.terms, self.arguments = terms, (step, tol, bounds)
        self._at(1.0)  # It refuses a step that is too long.

    def _at(self, contrast: float) -> odl.Operator:
        terms = [
            Term(each, weight * contrast, scale / contrast)
            if each._follows_contrast
            else Term(each, weight, scale)
            for each, weight, scale in self.terms
        ]
        if len(terms) == 1 and (
            own := terms[0].functional._special_proximal(*terms[0][1:], *self.arguments)
        ):
            return own
        total = _Total(terms)
        return Proximal(total, total._concavity(), *self.arguments)

    def _call(self, x: Element) -> Element:
        return self._at(power_of_ten(self.terms[0].functional._layout.flat(x)))(x)


class _Total:
    """A sum of terms on arrays, which is what a proximal is solved with."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.domain, self._terms = terms[0].functional.domain, terms

    def _evaluate(self, x: Array) -> tuple[float, Array, Array]:
        value, gradient, stiffness = 0.0, np.zeros_like(x), np.zeros_like(x)
        for functional, weight, scale in self._terms:
            term = functional._evaluate(scale * x)
            value += weight * term.value
            gradient += weight * scale * term.gradient
            if term.stiffness is not None:
                stiffness += weight * scale**2 * term.stiffness
        return value, gradient, stiffness

    def _concavity(self) -> float:
        return sum(weight * scale**2 * each._concavity() for each, weight, scale in self._terms)
