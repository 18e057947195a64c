"""What the user and the file say of a trajectory."""

from typing import Any, NamedTuple

import numpy as np

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array, finite
from odl_nid.io.raw import Raw, ScanError
from odl_nid.scans.trajectories.poses import circle_in, summary_of

_IN_VECTORS = (
    *("angles", "pixel_size", "source_distance", "detector_distance", "center", "center_row"),
    *("direction", "tilt", "laminography", "pitch"),
)
_STEEPEST = 80.0  # degrees
_NEAR_AXIS = 2.0  # pixels, within which the origin stays the middle of the image
_LEAST_TURNING = 0.01  # of the largest singular value


class Course(NamedTuple):
    """What is stated of a trajectory."""

    vectors: Array | None = None
    laminography: float = 0.0
    pitch: float = 0.0
    thickness: float | None = None

    @property
    def is_circle(self) -> bool:
        return self.vectors is None and not (self.laminography or self.pitch)


def course_of(raw: Raw, laminography: float | None, pitch: float | None) -> Course:
    lean = raw.laminography if laminography is None else finite("laminography", laminography)
    if abs(lean) > _STEEPEST:
        raise ScanError(
            f"--laminography must lie between -{_STEEPEST:g} and {_STEEPEST:g} degrees, where 0 "
            f"is ordinary CT; got {lean:g}"
        )
    return Course(None, lean, raw.pitch if pitch is None else finite("pitch", pitch))


def refuse_beside_vectors(options: dict[str, Any]) -> None:
    if name := next((each for each in _IN_VECTORS if each in options), None):
        flag = name.replace("_", "-")
        raise ScanError(f"--vectors give the whole geometry, so leave out --{flag}")


def about_their_axis(vectors: Array, is_cone: bool, notes: list[Note]) -> Array:
    """Return the vectors with the rotation axis on z, since the grid is laid about that.

    The detector's middle keeps its distance from the axis along the detector's rows.
    """
    middles, steps = vectors[:, 3:5], vectors[:, 6:8]
    pixel = float(np.linalg.norm(steps, axis=1).mean())
    sides = np.c_[steps, np.full(len(steps), pixel)]
    axis = np.linalg.lstsq(sides, np.sum(steps * middles, axis=1), _LEAST_TURNING)[0][:2]
    if not np.linalg.norm(axis) > _NEAR_AXIS * pixel:
        return vectors
    text = f"the axis passes through x = {axis[0]:.5g} and y = {axis[1]:.5g}"
    notes.append(Note("origin", f"{text}, where the image has its middle", "vectors"))
    moved = vectors.copy()
    moved[:, 3:5] -= axis
    moved[:, 0:2] -= axis * is_cone
    return moved


def circle_or_poses(raw: Raw, vectors: Array, beam: str | None) -> dict[str, Any] | None:
    """Return the options of the circle that the vectors describe, or put them into ``raw``."""
    if beam is None and not raw.distances:
        raise ScanError(
            "--vectors needs --beam: cone if they begin with the source, or parallel if with the "
            "rays' direction"
        )
    is_cone, (_, rows, columns) = beam != "parallel", raw.frames.shape
    angles, pixel, distances, landing = summary_of(vectors, is_cone)
    if distances and not distances[0] > columns * pixel[0] / 2 * distances[0] / sum(distances) > 0:
        raise ScanError(
            "the vectors put the source inside the field of view; if they begin with the rays' "
            "direction, use --beam parallel"
        )
    if circle := circle_in(vectors, is_cone, rows, columns):
        return circle
    raw.angles, raw.angle_unit = np.rad2deg(angles[raw.places]), "degrees"
    raw.pixel_size, raw.is_demagnified, raw.length_unit = pixel, False, raw.length_unit or "mm"
    raw.distances = distances and (distances[0], max(distances[1], 0))
    raw.center, raw.center_row = (
        float(np.clip((columns - 1) / 2 + landing[0], 0, columns - 1)),
        None,
    )
    return None


def radians_along(radians: Array | None, course: Course) -> Array:
    """Return the angles with whole turns counted, as a helix needs them."""
    if radians is not None:
        return np.unwrap(radians) if course.pitch else radians
    raise ScanError("a helix or a leaning axis needs its angles, such as --angles 0:360")
