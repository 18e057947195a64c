from dataclasses import dataclass

import numpy as np
import odl
import pytest
from helpers import PENALTIES, ct_problem, name, square

import odl_nid as nid


@dataclass(frozen=True)
class Altered(nid.Penalty):
    base: nid.Penalty
    factor: float = 1
    offset: float = 0

    def value(self, s2):
        return self.base.value(s2) + self.offset

    def diffusivity(self, s2):
        return self.factor * self.base.diffusivity(s2)


class NaiveTukey(nid.Penalty):
    """Right, but loses its digits at small s."""

    def value(self, s2):
        return 3 * (1 - np.maximum(1 - s2 / 9, 0) ** 3)

    def diffusivity(self, s2):
        return np.maximum(1 - s2 / 9, 0) ** 2


@pytest.mark.parametrize(
    "penalty",
    [
        *PENALTIES,
        nid.ShiftedPeronaMalik(1, 2, 0),
        NaiveTukey(),
        nid.PeronaMalik(1e-4),
        nid.Tukey(1e4),
    ],
    ids=name,
)
def test_check_penalty_passes_right_formulas_and_names_a_factor(penalty):
    assert nid.check_penalty(penalty) < 1e-4
    with pytest.raises(AssertionError, match="factor of 2"):
        nid.check_penalty(Altered(penalty, factor=0.5))


def test_check_penalty_names_an_offset_and_a_wrong_range():
    with pytest.raises(AssertionError, match="must be 0"):
        nid.check_penalty(Altered(PENALTIES[0], offset=1))

    class WrongTail(nid.Huber):
        def diffusivity(self, s2):
            return np.where(s2 < 100, 1, 2) * super().diffusivity(s2)

    with pytest.raises(AssertionError, match="for s from 10"):
        nid.check_penalty(WrongTail(1))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_check_gradient(dtype):
    space = square(12, dtype)
    assert nid.check_gradient(nid.NID(space, nid.PeronaMalik(3))) < 1e-2
    with pytest.raises(AssertionError, match="factor of 2"):
        nid.check_gradient(nid.NID(space, Altered(nid.PeronaMalik(3), factor=2)))


def test_check_adjoint():
    operator = ct_problem()[0]
    assert nid.check_adjoint(operator) < 1e-5

    class Doubled(odl.ScalingOperator):
        adjoint = odl.ScalingOperator(operator.domain, 2.0)

    with pytest.raises(AssertionError, match="2 times"):
        nid.check_adjoint(Doubled(operator.domain, 1.0))
