"""The NID kernels against plain NumPy, across their vectors, blocks and threads."""

import numpy as np
import odl
import pytest
from helpers import relative
from hypothesis import example, given, strategies as st

import odl_nid as nid

MIRRORS = {1: [(), (0,)], 2: [(), (0,), (1,), (0, 1)], 3: [(), (1, 2), (0, 2), (0, 1)]}


def by_numpy(x, sides, penalty, mirrors):
    """Return value, gradient and stiffness for (..., channels), as means over mirror images."""
    value, gradient, stiffness = 0, np.zeros(x.shape), np.zeros(x.shape)
    for axes in mirrors:
        image, flow, stiff = (np.flip(each, axes) for each in (x, gradient, stiffness))
        rates = [
            np.diff(image, axis=k, append=image.take([-1], k)) / h for k, h in enumerate(sides)
        ]
        s2 = np.sum(np.square(rates), axis=(0, -1))[..., None]
        value += penalty.value(s2).sum() * np.prod(sides) / 2
        for k, h in enumerate(sides):
            faces = penalty.diffusivity(s2)
            np.moveaxis(faces, k, 0)[-1] = 0
            flow -= np.diff(faces * rates[k], axis=k, prepend=0) / h
            stiff += (faces + np.roll(faces, 1, k)) / h**2
    channels_first = (np.moveaxis(each, -1, 0).ravel() for each in (gradient, stiffness))
    return value / len(mirrors), *(each / len(mirrors) for each in channels_first)


@pytest.mark.parametrize("stencil", ["forward", "symmetric"])
@pytest.mark.parametrize("dtype, tolerance", [("float32", 1e-5), ("float64", 1e-12)])
@pytest.mark.parametrize("penalty", [nid.PeronaMalik(1.0), nid.Huber(0.7)], ids=["smooth", "kink"])
@given(shape=st.lists(st.integers(2, 40), min_size=1, max_size=3), channels=st.integers(1, 3))
@example(shape=[70001], channels=1)
@example(shape=[403, 389], channels=2)
@example(shape=[61, 53, 18], channels=1)
@example(shape=[61, 53, 17], channels=1)
def test_kernels_agree_with_numpy(shape, channels, penalty, dtype, tolerance, stencil):
    sides = np.array([0.5, 2, 1])[: len(shape)]
    space = odl.uniform_discr(0 * sides, sides * shape, shape, dtype=dtype) ** channels
    x = np.random.default_rng(0).random((*shape, channels)).astype(dtype)
    x[: len(x) // 2] /= 100  # The kink is met in some blocks only.
    mirrors = MIRRORS[len(shape)][: 1 if stencil == "forward" else None]
    value, gradient, stiffness = by_numpy(x.astype(float), sides, penalty, mirrors)

    functional, flat = nid.NID(space, penalty, stencil=stencil), np.moveaxis(x, -1, 0).ravel()
    together = functional._evaluate(flat)
    assert together.value == functional._value(flat) == pytest.approx(value, rel=tolerance)
    assert np.array_equal(together.gradient, functional._gradient(flat))
    assert relative(together.gradient, gradient) < tolerance
    assert relative(together.stiffness, stiffness) < tolerance


@pytest.mark.parametrize(
    "penalty",
    [nid.PeronaMalik(1.0), nid.Huber(0.7), nid.ShiftedPeronaMalik(1.0, 0.7, 0)],
    ids=["smooth", "kink", "jump"],
)
def test_the_thread_count_changes_no_bit(penalty, rng):
    space = odl.uniform_discr([0, 0], [400, 300], [400, 300], dtype="float32")
    functional = nid.NID(space, penalty, stencil="symmetric")
    x = space.element(rng.random(space.shape) * np.linspace(0, 1, 400)[:, None])
    before, outcomes = nid.get_num_threads(), set()
    try:
        for count in (1, 2, 3, 40):
            nid.set_num_threads(count)
            outcomes.add((functional(x), functional.gradient(x).data.tobytes()))
    finally:
        nid.set_num_threads(before)
    assert len(outcomes) == 1
