"""Each view's pose, from a few numbers or from ASTRA's vectors, and back.

Poses are as `Orbit` takes them. The detector's origin is in the setup's ``center`` and
``center_row``, and its axes are about one unit of length long.
"""

from typing import Any, NamedTuple

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.operators.ray.vectors import Orbit
from odl_nid.scans.geometry.setup import Setup

_SAME = 0.01  # pixels
_UP = np.array([0.0, 0.0, 1.0])


class Motion(NamedTuple):
    """An axis that leans toward the beam, and that the scanner may climb as it goes round."""

    #: Degrees by which the rays climb along the axis, and the climb in one turn.
    laminography: float = 0.0
    pitch: float = 0.0
    #: As in a `Setup`.
    center: float = 0.0
    tilt: float = 0.0


def poses_of(motion: Motion, angles: Array, setup: Setup) -> Array:
    """A helix is at the height 0 when its angle is midway between its ends."""
    lean, tilt = np.deg2rad([motion.laminography, motion.tilt])
    across = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    level = np.cross(_UP, across)
    onward, along = (
        np.cos(lean) * level + np.sin(lean) * _UP,
        np.cos(lean) * _UP - np.sin(lean) * level,
    )
    axes = (
        np.cos(tilt) * across + np.sin(tilt) * along,
        np.cos(tilt) * along - np.sin(tilt) * across,
    )
    heights = np.outer(angles - (angles.min() + angles.max()) / 2, _UP) * motion.pitch / (2 * np.pi)
    source, detector = setup.distances or (0, 0)
    origins = (
        heights + detector * onward + (setup.center - motion.center) * setup.pixel[0] * axes[0]
    )
    return np.stack([heights - source * onward if source else -onward, origins, *axes], axis=1)


def _to_the_middle(setup: Setup, middle: float) -> Array:
    """Return the way from the origin to the file's middle, whose column is ``middle``."""
    return np.subtract([middle, (setup.all_rows - 1) / 2], [setup.center, setup.center_row])


def as_vectors(poses: Array, setup: Setup, middle: float) -> Array:
    steps = poses[:, 2:] * np.array(setup.pixel)[:, None]
    centres = poses[:, 1] + _to_the_middle(setup, middle) @ steps
    return np.concatenate([poses[:, :1], centres[:, None], steps], axis=1).reshape(-1, 12)


def as_poses(vectors: Array, setup: Setup, middle: float) -> Array:
    poses = vectors.reshape(-1, 4, 3).copy()
    poses[:, 1] -= _to_the_middle(setup, middle) @ poses[:, 2:]
    poses[:, 2:] /= np.array(setup.pixel)[:, None]
    return poses


class Summary(NamedTuple):
    """The circle that is most like some vectors."""

    angles: Array
    pixel: tuple[float, float]
    distances: tuple[float, float] | None
    #: Where the origin lands, in columns and rows from the detector's middle.
    landing: Array


def summary_of(vectors: Array, is_cone: bool) -> Summary:
    poses = vectors.reshape(-1, 4, 3)
    across, along = np.linalg.norm(poses[:, 2:], axis=2).mean(axis=0).tolist()
    system = np.stack([poses[:, 2], poses[:, 3], poses[:, 0]], axis=2)
    landings = np.einsum("vij,vj->vi", np.linalg.pinv(system), -poses[:, 1])[:, :2]
    landing, poses = np.median(landings, axis=0), poses.copy()
    poses[:, 1] += landing[0] * poses[:, 2]
    orbit, distances = Orbit(poses, is_cone), None
    if is_cone:
        normals = np.cross(poses[:, 2], poses[:, 3])
        wholes = np.sum((poses[:, 1] - poses[:, 0]) * normals, axis=1)
        whole = float(np.mean(np.abs(wholes) / np.linalg.norm(normals, axis=1)))
        distances = (source := whole / float(orbit.zooms.mean())), whole - source
    return Summary(orbit.angles, (across, along), distances, landing)


def circle_in(vectors: Array, is_cone: bool, rows: int, columns: int) -> dict[str, Any] | None:
    """Return the options of the ordinary scan that has these vectors, if there is one."""
    _, pixel, distances, landing = summary_of(vectors, is_cone)
    center, center_row = (np.array([columns - 1, rows - 1]) / 2 + landing).round(6).tolist()
    angles = np.unwrap(np.arctan2(vectors[:, 7], vectors[:, 6]))
    setup = Setup(
        columns, rows, range(rows), center, center_row, pixel, None, distances, 1, 1, 0, 0, False
    )
    own = as_vectors(poses_of(Motion(center=center), angles, setup), setup, (columns - 1) / 2)

    def corners(each: Array) -> Array:
        """Return where the rays to the detector's corners pass, before and behind the axis."""
        orbit, reach = Orbit(each.reshape(-1, 4, 3), is_cone), columns * pixel[0] / 2 / setup.zoom
        rays = [orbit.rays(u * columns / 2, v * rows / 2) for u in (-1, 1) for v in (-1, 1)]
        nearest = [(p - way * np.sum(p * way, axis=1, keepdims=True), way) for p, way in rays]
        return np.array([[p + reach * way, p - reach * way] for p, way in nearest])

    ours, given = corners(own), corners(vectors)
    misses = min(np.abs(ours - each).max() for each in (given, given[:, ::-1]))
    if (
        misses * setup.zoom > _SAME * pixel[0]
        or rows > 1
        and not np.isclose(*pixel, rtol=_SAME / rows)
    ):
        return None
    options = {"angles": np.rad2deg(angles).round(9).tolist(), "angle_unit": "degrees"}
    options |= {"center": center, "pixel_size": round(pixel[0], 12), "tilt": 0.0}
    if not distances:
        return options | {"beam": "parallel"}
    options |= {
        "source_distance": round(distances[0], 9),
        "detector_distance": max(round(distances[1], 9), 0),
    }
    return options | {"center_row": center_row, "direction": "normal"}
