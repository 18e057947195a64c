"""Functionals that compute their value and gradient together, on flat arrays."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import odl
from odl.functionals import Functional

from odl_nid._base.layout import Element, Layout, Space
from odl_nid._base.pickling import PickledByArguments
from odl_nid._base.validate import Array
from odl_nid.functionals.hessian import Form, Hessian
from odl_nid.functionals.sums import ProximalOfTerms, Summand, Term


class Evaluation(NamedTuple):
    """A functional at one point. The arrays are flat and new."""

    value: float
    gradient: Array
    #: A non-negative stand-in for the Hessian's diagonal, which L-BFGS preconditions with.
    stiffness: Array | None = None


class ArrayFunctional(PickledByArguments, Summand):
    """A subclass gives ``_evaluate``, which the solvers call directly."""

    #: Whether it is meant for values of about 1, and so acts as c·F(f/c) on a contrast of c.
    _follows_contrast = False

    def __init__(self, space: Space, grad_lipschitz: float = math.nan) -> None:
        self._layout = Layout(space)
        Functional.__init__(self, space, linear=False, grad_lipschitz=grad_lipschitz)

    def _evaluate(self, x: Array) -> Evaluation:
        raise NotImplementedError

    def _value(self, x: Array) -> float:
        return self._evaluate(x).value

    def _gradient(self, x: Array) -> Array:
        return self._evaluate(x).gradient

    def _call(self, x: Element) -> float:
        return self._value(self._layout.flat(x))

    def _call_gradient(self, x: Element) -> Element:
        return self._layout.element(self._gradient(self._layout.flat(x)))

    def _forms(self) -> Iterable[Form]:
        raise NotImplementedError(f"{type(self).__name__} has no Hessian")

    def _hessian(self, x: Element) -> odl.Operator:
        return Hessian(self._layout, self._forms(), self._layout.flat(x))

    def _concavity(self) -> float:
        """Return a bound on how far the Hessian's eigenvalues lie below zero."""
        raise NotImplementedError(f"{type(self).__name__} has no proximal")

    def _is_convex(self) -> bool:
        """Tell whether it is known to be convex."""
        try:
            return not self._concavity()
        except NotImplementedError:
            return False

    def _special_proximal(
        self, weight: float, scale: float, step: float, tol: float | None, bounds: Any
    ) -> odl.Operator | None:
        """Return the proximal of weight·F(scale·f), if there is a quicker way than the general."""
        return None

    def _proximal(self, step: float, tol: float | None = None) -> odl.Operator:
        return ProximalOfTerms([Term(self, 1.0, 1.0)], step, tol, None)

    @property
    def gradient(self) -> odl.Operator:
        """The gradient in the space's inner product. Its ``derivative(x)`` is the Hessian."""
        return Gradient(self)

    @property
    def proximal(self) -> Callable[..., odl.Operator]:
        """``proximal(step, tol=None)`` is the proximal operator, to within tol·‖x‖."""
        return self._proximal


class Gradient(odl.Operator):
    """The gradient of a functional that has ``_call_gradient`` and ``_hessian``."""

    def __init__(self, functional: Functional) -> None:
        super().__init__(functional.domain, functional.domain, linear=False)
        self._functional = functional

    def _call(self, x: Element) -> Element:
        return self._functional._call_gradient(x)

    def derivative(self, point: Element) -> odl.Operator:
        return self._functional._hessian(self.domain.element(point))

    def __repr__(self) -> str:
        return f"{self._functional!r}.gradient"
