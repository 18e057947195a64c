"""An ODL expression read as a list of terms c·F(m·Ax − b)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import odl
from odl.core.operator import operator as ops
from odl.functionals import Functional, functional as fun

from odl_nid._base.layout import Layout
from odl_nid.functionals.sums import Multiple, Sum

_ZERO = odl.functionals.ZeroFunctional


class Argument(NamedTuple):
    """The affine map x → gain·(operators applied in turn to x) − shift, on flat arrays."""

    operators: tuple[odl.Operator, ...] = ()
    gain: Any = 1.0
    shift: Any = None

    def scaled(self, factor: Any) -> "Argument":
        shift = None if self.shift is None else factor * self.shift
        return Argument(self.operators, factor * self.gain, shift)

    def shifted(self, shift: Any) -> "Argument":
        return self._replace(shift=shift if self.shift is None else self.shift + shift)

    def through(self, operator: odl.Operator) -> "Argument | None":
        """Return this map followed by ``operator``, or None if that is not affine."""
        kind = type(operator)
        if kind is ops.OperatorComp:
            inner = self.through(operator.right)
            return inner and inner.through(operator.left)
        if kind is odl.IdentityOperator:
            return self
        if kind is ops.OperatorRightScalarMult and not operator.scalar.imag:
            return self.scaled(float(operator.scalar.real)).through(operator.operator)
        scalings = ops.OperatorLeftScalarMult, ops.OperatorLeftVectorMult
        # A complex factor is no gain on real channels, so it stays an operator.
        if kind is ops.OperatorVectorSum or kind in scalings and not _is_complex(operator.range):
            if (inner := self.through(operator.operator)) is None:
                return None
            if kind is ops.OperatorLeftScalarMult:
                return inner.scaled(float(operator.scalar))
            vector = Layout(operator.range).flat(operator.vector)
            return inner.shifted(-vector) if kind is ops.OperatorVectorSum else inner.scaled(vector)
        if not operator.is_linear or not (
            _has_layout(operator.domain) and _has_layout(operator.range)
        ):
            return None
        source, target = Layout(operator.domain), Layout(operator.range)
        shift = None if self.shift is None else target.flat(operator(source.element(self.shift)))
        if np.ndim(self.gain) == 0:
            return Argument((*self.operators, operator), self.gain, shift)
        multiply = odl.MultiplyOperator(source.element(self.gain))
        return Argument((*self.operators, multiply, operator), 1.0, shift)


def _is_complex(space: Any) -> bool:
    return isinstance(getattr(space, "field", None), odl.ComplexNumbers)


def _gain(vector: Any) -> Any:
    """Return what a vector multiplies each real number by, or None if it mixes them."""
    layout = Layout(vector.space)
    values = layout.flat(vector)
    if not layout.is_complex:
        return values
    is_imaginary = layout.is_imaginary()
    return None if values[is_imaginary].any() else values + layout.flat(1j * vector)


def _has_layout(space: Any) -> bool:
    try:
        Layout(space)
    except (TypeError, ValueError, AttributeError):
        return False
    return True


class Leaf(NamedTuple):
    """weight · functional(argument(x))."""

    functional: Functional
    weight: float
    argument: Argument


def leaves(functional: Functional, weight: float, argument: Argument) -> Iterator[Leaf]:
    """Take apart ODL's sums, multiples, translations and compositions. All else is a leaf."""
    kind = type(functional)
    if kind in (fun.FunctionalSum, fun.FunctionalScalarSum, Sum):
        yield from leaves(functional.left, weight, argument)
        yield from leaves(functional.right, weight, argument)
    elif kind in (fun.FunctionalLeftScalarMult, Multiple):
        yield from leaves(functional.functional, weight * float(functional.scalar.real), argument)
    elif kind is fun.FunctionalRightScalarMult and not functional.scalar.imag:
        yield from leaves(
            functional.functional, weight, argument.scaled(float(functional.scalar.real))
        )
    elif kind is fun.FunctionalRightVectorMult and (gain := _gain(functional.vector)) is not None:
        yield from leaves(functional.functional, weight, argument.scaled(gain))
    elif kind is fun.FunctionalTranslation:
        vector = Layout(functional.domain).flat(functional.translation)
        yield from leaves(functional.functional, weight, argument.shifted(vector))
    elif kind is fun.FunctionalComp and (inner := argument.through(functional.right)) is not None:
        yield from leaves(functional.left, weight, inner)
    elif kind is fun.BregmanDistance:
        constant = functional.subgrad.inner(functional.point)
        constant -= functional.functional(functional.point)
        parts = functional.functional, 0, -functional.subgrad, constant
        yield from leaves(fun.FunctionalQuadraticPerturb(*parts), weight, argument)
    elif kind is fun.FunctionalQuadraticPerturb and type(functional.functional) is not _ZERO:
        rest = functional.quadratic_coeff, functional.linear_term, functional.constant
        yield from leaves(functional.functional, weight, argument)
        yield Leaf(kind(_ZERO(functional.domain), *rest), weight, argument)
    elif kind is not _ZERO:
        yield Leaf(functional, weight, argument)
