"""The proximal of nearly sharp total variation, by accelerated projections in the dual.

√(ε + |∇f|²) is the length of (∇f, √ε), so the dual variable is a field in the unit ball with one
more component. Its speed does not depend on ε. Images are (channels, cells).
"""

import math

import numpy as np

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.layout import cell_sides, grid_of
from odl_nid._base.validate import Array
from odl_nid.functionals.proximal import Proximal, warn_of_tolerance

_CHECK_EVERY, _MOST_CHECKS = 20, 1000


@kernel
def _primal(given: Array, field: Array, rates: Array, steps: Array, out: Array) -> None:
    """Set ``out`` to the image that a dual field implies. The field is zero across the border."""
    for c in range(len(given)):
        image, start = out[c], given[c]
        for i in range(len(image)):
            image[i] = start[i]
        for axis in range(len(rates)):
            flow, rate, later = field[c * len(rates) + axis], rates[axis], image[steps[axis] :]
            for i in range(len(image)):
                image[i] += rate * flow[i]
            for i in range(len(later)):
                later[i] -= rate * flow[i]


@kernel
def _ascend(
    x: Array, inside: Array, steps: Array, numbers: Array, field: Array, ahead: Array
) -> float:
    """Step from ``ahead`` into ``field``, and look ahead again. Return Σ (|v| − ahead·v).

    ``inside`` turns differences into v, and holds zeros at the border. ``numbers`` is the step
    length, the momentum and the last component of v.
    """
    x, inside, field, ahead = borrowed(x), borrowed(inside), borrowed(field), borrowed(ahead)
    real, count, block = x.dtype.type, x.shape[1], 1024
    length, momentum, root = numbers[0], numbers[1], numbers[2]
    room, gap = np.zeros((len(field) + 3, block), x.dtype), 0.0
    norms, sizes, dots = room[-1], room[-2], room[-3]
    for first in range(0, count, block):
        n = min(block, count - first)
        norms[:], sizes[:], dots[:] = 0, 0, 0
        for k in range(len(field)):
            v, now = room[k], ahead[k, first:]
            if k == len(field) - 1:
                v[:] = root
            else:
                axis, here = k % len(steps), x[k // len(steps), first:]
                there, rate = here[steps[axis] :], inside[axis, first:]
                for i in range(min(n, len(there))):
                    v[i] = rate[i] * (there[i] - here[i])
                v[len(there) :] = 0
            for i in range(n):
                sizes[i] += v[i] * v[i]
                dots[i] += v[i] * now[i]
                v[i] = now[i] + length * v[i]
                norms[i] += v[i] * v[i]
        for i in range(n):
            norms[i] = real(1) / max(np.sqrt(norms[i]), real(1))
            gap += np.sqrt(sizes[i]) - dots[i]
        for k in range(len(field)):
            v, old, new = room[k], field[k, first:], ahead[k, first:]
            for i in range(n):
                value = v[i] * norms[i]
                old[i], new[i] = value, value + momentum * (value - old[i])
    return gap


class DualProximal(Proximal):
    """For one Acar-Vogel term with forward differences, on cells of equal weight."""

    #: The functional's argument is multiplied by this, which divides its √ε.
    scale = 1.0

    def _solve(self, given: Array, size: float) -> Array:
        space, tol = self.layout.space, self.tol or (1e-3 if given.dtype == np.float32 else 1e-4)
        shape, sides = grid_of(space).shape, cell_sides(space)
        image, dtype = given.reshape(-1, math.prod(shape)), given.dtype
        weight = self.step * self.functional.weights[0]
        steps = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
        places = np.indices(shape).reshape(len(shape), -1)
        inside = ((places < np.array(shape)[:, None] - 1) / sides[:, None]).astype(dtype)
        field, ahead = np.zeros((2, len(image) * len(shape) + 1, image.shape[1]), dtype)
        length, root = (
            1 / (weight * np.sum(4 / sides**2)),
            self.functional.penalties[0].epsilon ** 0.5 / self.scale,
        )
        x, rates = np.empty_like(image), (weight / sides).astype(dtype)

        def primal(dual: Array) -> None:
            _primal(image, dual, rates, steps, x)
            if self.bounds is not None:
                np.clip(x.ravel(), *self.bounds, out=x.ravel())

        for count in range(1, _CHECK_EVERY * _MOST_CHECKS + 1):
            primal(ahead)
            numbers = np.array([length, (count - 1) / (count + 3), root], dtype)
            _ascend(x, inside, steps, numbers, field, ahead)
            if count % _CHECK_EVERY == 0:
                # The duality gap is at least ½‖x − exact‖². A step of length zero only measures it.
                primal(field)
                gap = _ascend(x, inside, steps, np.array([0, 0, root], dtype), field, field)
                if (error := (2 * weight * self.layout.weights * max(gap, 0)) ** 0.5 / size) <= tol:
                    return x
        warn_of_tolerance(error, tol)
        return x
