"""How much each ray counts in a filtered back projection, so that every line counts once."""

from typing import Any

import numpy as np

from odl_nid._base.layout import Space, cell_sides
from odl_nid._base.validate import Array
from odl_nid.operators.ray.beam import Beam, moves_of

_TURN = 2 * np.pi
_TAPER = np.deg2rad(25)


def _spacings(angles: Array, period: float) -> tuple[Array, tuple[float, float] | None]:
    """Return the angle that each view stands for, and the start and length of an incomplete arc."""
    folded = np.round(angles % period, 9)
    distinct, which, repeats = np.unique(folded, return_inverse=True, return_counts=True)
    gaps, arc = np.diff(distinct, append=distinct[0] + period), None
    if len(gaps) > 1:  # The views beside a missing wedge do not stand for it.
        usual, widest = np.sort(gaps)[-2:]
        if widest > 2.5 * usual:
            start = distinct[(gaps.argmax() + 1) % len(gaps)] - usual / 2
            arc, gaps = (start, period - widest + usual), np.minimum(gaps, usual)
    return ((gaps + np.roll(gaps, 1)) / 2 / repeats)[which], arc


def _rise(share: Array) -> Array:
    return np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2


def ray_weights(geometry: Any, beam: Beam, space: Space) -> tuple[Array, tuple[int, int]]:
    """Return weights (views, columns), and the columns that would make the detector symmetric.

    A line can be seen from both ends. Each of the two rays gets a smooth trust, which fades toward
    the ends of the arc and the nearer edge of the detector, and they share the line by it.
    """
    angles, u = geometry.angles + moves_of(geometry).turns, beam.coordinates[0].mean(axis=1)
    width, sides = beam.widths[0].mean(), cell_sides(space)
    origin = (geometry.translation - space.min_pt) / sides
    axis = float(np.median(beam.landing(origin[None])[:, 0, 0]))
    near, far = sorted([axis - u[0] + width / 2, u[-1] - axis + width / 2])
    spacings, arc = _spacings(angles, _TURN)
    offset = near > 0 and far - near > 3 * width and (arc is None or arc[1] > 1.2 * np.pi)
    if not offset and (beam.is_parallel or arc is None):
        spacings = _spacings(angles, np.pi)[0] if beam.is_parallel else spacings / 2
        return np.broadcast_to(spacings[:, None], (len(angles), len(u))), (0, 0)
    outward = (u - axis) * np.sign(u[0] + u[-1] - 2 * axis)
    own, other = (
        _rise((near + side * outward) / min(2 * near, 0.2 * (near + far))) + 1e-9 if offset else 1.0
        for side in (1, -1)
    )
    if arc is not None:
        central, across = (beam.frames[0, 1, :2] * sides)[:, :2] @ [1, 1j]
        fan = (
            0 if beam.is_parallel else np.angle((central + u * across) / (central + axis * across))
        )
        sense = 1 if space.ndim == 2 else np.sign(geometry.axis[2]) or 1

        def trust(views: Array) -> Array:
            along = (views - arc[0]) % _TURN
            return _rise(np.minimum(along, arc[1] - along) / _TAPER)

        own, other = (
            own * trust(angles[:, None]),
            other * trust(angles[:, None] + np.pi + 2 * sense * fan),
        )
    added = round((far - near) / width) * offset
    weights = np.broadcast_to(spacings[:, None] * own / (own + other), (len(angles), len(u)))
    return weights.copy(), (added, 0) if outward[-1] > 0 else (0, added)
