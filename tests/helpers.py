"""Small problems that several test files share."""

import h5py
import numpy as np
import odl
from odl.applications import tomo

import odl_nid as nid
from odl_nid.phantoms import Ellipse, Polygon, add_noise, line_integrals, rasterize

PENALTIES = [
    nid.PeronaMalik(0.7),
    nid.ExponentialPeronaMalik(0.9),
    nid.AcarVogel(0.05),
    nid.GemanMcClure(0.8),
    nid.Huber(0.6),
    nid.Tukey(1.5),
    nid.ShiftedPeronaMalik(0.5, 0.6),
    nid.DesignedFlux([(0.4, 0.8), (1.2, 2.0)]),
]
SHAPES = [
    Ellipse(0.5, (0.02, -0.03), (0.75, 0.62), 0.3),
    Ellipse(0.5, (0.3, 0.1), (0.2, 0.12), 1.0),
    Polygon(-0.5, (-0.25, -0.1), [(-0.2, -0.15), (0.2, -0.1), (0, 0.25)]),
]
BALLS = [
    Ellipse(0.5, (0.05, 0, 0), (0.7, 0.6, 0.85)),
    Ellipse(0.5, (0.2, 0.1, 0.15), (0.25, 0.2, 0.4), 0.5),
]


def name(thing):
    return type(thing).__name__


def square(size, dtype="float32"):
    return odl.uniform_discr([-1, -1], [1, 1], [size, size], dtype=dtype)


def parallel(views, bins, arc=np.pi):
    return tomo.Parallel2dGeometry(
        odl.uniform_partition(0, arc, views), odl.uniform_partition(-1.2, 1.2, bins)
    )


def ct_problem(size=32, views=24, noise_db=35, dtype="float32", seed=0, shapes=SHAPES, arc=np.pi):
    space, geometry = square(size, dtype), parallel(views, size + size // 4, arc)
    operator = nid.ray_transform(space, geometry)
    data = add_noise(line_integrals(shapes, geometry), noise_db, seed)
    return operator, operator.range.element(data.astype(dtype)), rasterize(shapes, space)


def least_squares(operator, data):
    return 0.5 * odl.functionals.L2NormSquared(operator.range).translated(data) * operator


def random_element(space, rng):
    if isinstance(space, odl.ProductSpace):
        return space.element([random_element(part, rng) for part in space])
    values = rng.standard_normal(space.shape)
    if space.is_complex:
        values = values + 1j * rng.standard_normal(space.shape)
    return space.element(values.astype(space.dtype))


def relative(found, expected):
    found, expected = (
        np.asarray(each.data if hasattr(each, "space") else each, float)
        for each in (found, expected)
    )
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def adjoint_gap(operator, rng):
    x, y = random_element(operator.domain, rng), random_element(operator.range, rng)
    image = operator(x)
    return abs(image.inner(y) - x.inner(operator.adjoint(y))) / (image.norm() * y.norm() or 1)


class Counted(odl.Operator):
    """Counts the calls of an operator and of its adjoint."""

    def __init__(self, operator, calls=None, key="forward"):
        super().__init__(operator.domain, operator.range, linear=True)
        self.operator, self.key = operator, key
        self.calls = {"forward": 0, "back": 0} if calls is None else calls

    def _call(self, x):
        self.calls[self.key] += 1
        return self.operator(x)

    @property
    def adjoint(self):
        return Counted(self.operator.adjoint, self.calls, "back")


def projections(views=30, rows=1, columns=40, center=None, arc=180, shapes=None, noise=0.004):
    """Return attenuation (views, rows, columns) on a detector from −1 to 1, and degrees."""
    degrees = np.linspace(0, arc, views, endpoint=False)
    shift = 0 if center is None else (center - (columns - 1) / 2) * 2 / columns
    angles = odl.nonuniform_partition(np.deg2rad(degrees))
    if rows == 1:
        geometry = tomo.Parallel2dGeometry(
            angles, odl.uniform_partition(-1 - shift, 1 - shift, columns)
        )
        clean = line_integrals(shapes or SHAPES, geometry)[:, None]
    else:
        detector = odl.uniform_partition([-1 - shift, -1], [1 - shift, 1], [columns, rows])
        clean = line_integrals(
            shapes or BALLS, tomo.Parallel3dAxisGeometry(angles, detector)
        ).swapaxes(1, 2)
    return (clean + noise * np.random.default_rng(1).standard_normal(clean.shape)).astype(
        "float32"
    ), degrees


def write_exchange(path, attenuation, degrees):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = 100 + 20_000 * np.exp(-attenuation)
        file["exchange/data_white"] = np.full((2, *attenuation.shape[1:]), 20_100, "float32")
        file["exchange/data_dark"] = np.full((2, *attenuation.shape[1:]), 100, "float32")
        file["exchange/theta"] = degrees
        file["exchange/theta"].attrs["units"] = "deg"
    return path
