"""Giving a loaded scan its trajectory."""

import math
from dataclasses import fields, replace

import numpy as np

from odl_nid._base.notes import Note, warned
from odl_nid.io.raw import ScanError
from odl_nid.operators.ray.vectors import Orbit
from odl_nid.scans.described import column_name
from odl_nid.scans.geometry.reading import Stated
from odl_nid.scans.scan import Scan
from odl_nid.scans.trajectories.box import Box, crossed_by, seen_by
from odl_nid.scans.trajectories.fit import Found, Guess, fit_trajectory, guesses_for
from odl_nid.scans.trajectories.poses import Motion, as_poses, poses_of
from odl_nid.scans.trajectories.scan import Trajectory
from odl_nid.scans.trajectories.stated import Course

_LEAST_ROWS, _LEAST_COLUMNS, _LEAST_VIEWS = 4, 12, 8
_PITCHES = 0.0, 0.125, 0.25, 0.5, 0.75, 1.0, 1.4  # of the detector's height, if none is stated
_FITS = 0.03  # of the data
_CLEARLY = 1.1  # times the error
_SURE = 3.0  # standard errors
_FAR_OFF = 8.0, 0.2  # degrees of lean, and of the pitch


def along(scan: Scan, course: Course, stated: Stated, is_cut: bool) -> Trajectory:
    """``scan`` has its detector and its angles as stated, and no tilt."""
    setup, poses = scan.setup, None
    if (
        setup.slices < _LEAST_ROWS
        or setup.columns < _LEAST_COLUMNS
        or len(scan.angles) < _LEAST_VIEWS
    ):
        raise ScanError(
            f"a scan that is no upright circle needs at least {_LEAST_VIEWS} views of "
            f"{_LEAST_ROWS} rows and {_LEAST_COLUMNS} columns, after any --rows and --bin"
        )
    free = np.array(
        [course.laminography, course.pitch, stated.center is None, stated.tilt is None], bool
    )
    if course.vectors is not None:
        poses = as_poses(course.vectors[scan._detector.places], setup, scan._middle_column)
        guesses, free = [Guess(None)], free & False
    else:
        height = setup.all_rows * setup.pixel[1] / setup.zoom
        pitches = (
            [height * each for each in _PITCHES] if math.isnan(course.pitch) else [course.pitch]
        )
        # A parallel beam that turns the other way sees the mirror image, and fits as well.
        ways = (
            (1, -1)
            if setup.distances and stated.reverse is None
            else (-1 if stated.reverse else 1,)
        )
        guesses = guesses_for(
            Motion(course.laminography, 0, setup.center, stated.tilt or 0.0), ways, pitches
        )
    found = fit_trajectory(scan, poses, guesses, free, is_cut)
    angles, motion, errors = scan.angles * found.guess.way, found.guess.motion, None
    inferred = dict(scan._found or {})
    if motion:
        errors = Motion(*(float(f"{each:.2g}") for each in found.errors))
        motion = _rounded(motion, errors, Motion(center=setup.center, tilt=stated.tilt or 0.0))
        poses = poses_of(motion, angles, setup)
        inferred["direction"] = "normal" if found.guess.way > 0 else "reversed"
    elif course.vectors is not None:
        inferred = {"values": inferred["values"], "vectors": course.vectors.tolist()}
        inferred["beam"] = "cone" if setup.distances else "parallel"
    assert poses is not None
    orbit, extent = Orbit(poses, bool(setup.distances)), found.extent
    low, high, _ = crossed_by(orbit, setup, extent.radius)
    filled = extent._replace(low=max(low, extent.low), high=min(high, extent.high))
    box = Box.around(seen_by(orbit, setup), filled, setup)
    notes = [*_about(motion, errors, scan, course, inferred), *_about_the_fit(found, box, course)]
    plain = replace(scan, angles=angles, notes=(*scan.notes, *notes), _found=inferred)
    given = {each.name: getattr(plain, each.name) for each in fields(plain)}
    return Trajectory(**given, _poses=poses, _box=box, _motion=motion, _errors=errors)


def _rounded(motion: Motion, errors: Motion, usual: Motion) -> Motion:
    """The axis keeps its usual place and stays upright, unless the data clearly say otherwise."""
    return Motion(
        *(
            plain if abs(value - plain) < _SURE * error else float(f"{value:.6g}")
            for value, error, plain in zip(motion, errors, usual)
        )
    )


def _about(
    motion: Motion | None, errors: Motion | None, scan: Scan, course: Course, inferred: dict
) -> list[Note]:
    if not (motion and errors):
        return [Note("trajectory", "each view has the pose that its vectors give", "vectors")]
    unit, notes = scan.setup.unit or "pixels", []
    if course.laminography:
        text = f"{motion.laminography:.2f}° ± {errors.laminography:.2g}°, by the fit"
        notes.append(Note("laminography", text, "laminography"))
        if abs(abs(motion.laminography) - abs(course.laminography)) > _FAR_OFF[0]:
            notes.append(
                warned(
                    "geometry",
                    f"a lean of {course.laminography:g}° is stated, but the data fit {text}",
                    "laminography",
                )
            )
    if course.pitch:
        text = f"{motion.pitch:.5g} ± {errors.pitch:.2g} {unit} in a turn, by the fit"
        notes.append(Note("pitch", text, "pitch"))
        if abs(abs(motion.pitch / course.pitch) - 1) > _FAR_OFF[1]:
            notes.append(
                warned(
                    "geometry",
                    f"a pitch of {course.pitch:g} is stated, but the data fit {text}",
                    "pitch",
                )
            )
    how = f"± {errors.center:.2g}" if errors.center else "as given"
    notes.append(
        Note("rotation axis", f"{column_name(motion.center, scan._first_column)}, {how}", "center")
    )
    if motion.tilt:
        notes.append(Note("tilt", f"{motion.tilt:.2f}° in the detector's plane", "tilt"))
    return [*notes, Note("direction", inferred["direction"], "direction")]


def _about_the_fit(found: Found, box: Box, course: Course) -> list[Note]:
    unit, notes = box.unit or "pixels", []
    top = box.floor + box.slices * box.cell[1]
    what = (
        "holds all that the data show"
        if np.isfinite(found.extent[:2]).all()
        else "is what the views see"
    )
    notes.append(Note("depth", f"z from {box.floor:.4g} to {top:.4g} {unit}, which {what}"))
    if box.cut:
        notes.append(
            Note("object", "reaches beyond the detector, so the grid is extended and then cropped")
        )
    if found.other_way < _CLEARLY:
        notes.append(
            warned("geometry", "neither direction of turning fits clearly better", "direction")
        )
    if found.unexplained > _FITS:
        text = (
            f"the stated geometry leaves {found.unexplained:.1%} of the data unexplained before "
            "any effect, so the image may be wrong"
        )
        options = (
            ("angles", "laminography", "pitch") if course.vectors is None else ("vectors", "beam")
        )
        notes.append(warned("geometry", text, *options))
    return notes
