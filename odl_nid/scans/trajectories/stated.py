"""What the user and the file say of a trajectory."""

from typing import Any, NamedTuple

import numpy as np

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array, finite
from odl_nid.io.raw import Raw, ScanError
from odl_nid.io.vectors import check_vectors
from odl_nid.scans.geometry.turns import even_angles
from odl_nid.scans.trajectories.poses import circle_in, summary_of

_IN_VECTORS = (
    *("angles", "pixel_size", "source_distance", "detector_distance", "center", "center_row"),
    *("direction", "tilt", "laminography", "pitch"),
)
_STEEPEST = 80.0  # degrees


class Course(NamedTuple):
    """What is stated of a trajectory. A pitch of NaN says only that there is a helix."""

    vectors: Array | None = None
    laminography: float = 0.0
    pitch: float = 0.0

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


def circle_or_poses(raw: Raw, vectors: Array, beam: str | None) -> dict[str, Any] | None:
    """Return the options of the circle that the vectors describe, or put them into ``raw``."""
    if beam is None and not raw.distances:
        raise ScanError(
            "--vectors needs --beam: cone if they begin with the source, or parallel if with the "
            "rays' direction"
        )
    is_cone, (views, rows, columns) = beam != "parallel", raw.frames.shape
    check_vectors(vectors, raw.taken or views, is_cone)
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


def radians_along(raw: Raw, radians: Array | None, course: Course) -> Array:
    """Return the angles with whole turns counted, as a helix needs them."""
    if radians is not None:
        return np.unwrap(radians) if course.pitch else radians
    if course.pitch:
        raise ScanError("a helix needs its angles, such as --angles 0:1080 for three turns")
    raw.notes.append(Note("angles", "none stored, so assumed as 0:360", "angles"))
    return even_angles("0:360", raw.taken or raw.frames.shape[0])[raw.places]
