import pytest
from helpers import random_element, square

import odl_nid as nid

SPACE = square(6, "float64")
TV, EDGES = nid.TotalVariation(SPACE), nid.NID(SPACE, nid.PeronaMalik(2))


def test_schedule_values():
    sigmoid = nid.Sigmoid(1, 0.2, midpoint=100, width=5)
    assert [sigmoid(n) for n in (0, 100, 10**9)] == pytest.approx([1, 0.6, 0.2])
    assert [nid.Geometric(8, 1, 3)(n) for n in range(5)] == pytest.approx([8, 4, 2, 1, 1])
    assert nid.Constant(3)(17) == 3


def test_adaptive_nid_is_the_formula_with_a_scheduled_part(rng):
    x = random_element(SPACE, rng)
    growing = nid.ScheduledFunctional(SPACE, lambda n: n * EDGES)
    plain = nid.AdaptiveNID(TV, growing, omega=lambda n: 1 / (1 + n), zeta=lambda n: 1 + n).at(3)
    assert not isinstance(plain, nid.ScheduledFunctional)
    assert plain(x) == pytest.approx(0.25 * TV(x) + 0.75 * 3 * EDGES(4 * x))
    assert (plain.gradient(x) - 0.25 * TV.gradient(x) - 9 * EDGES.gradient(4 * x)).norm() < 1e-9


def test_a_schedule_is_never_silently_frozen():
    with pytest.warns(UserWarning, match="frozen"):
        nid.AdaptiveNID(TV, EDGES).gradient(SPACE.one())


def test_bad_schedules_are_named():
    with pytest.raises(ValueError, match=r"omega\(2\) is 2"):
        nid.AdaptiveNID(TV, EDGES, omega=lambda n: n).at(2)
    with pytest.raises(TypeError, match="not an ODL Functional"):
        nid.ScheduledFunctional(SPACE, lambda n: 3).at(0)
