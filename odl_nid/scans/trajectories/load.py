"""Giving a loaded scan its trajectory."""

from dataclasses import fields, replace

import numpy as np

from odl_nid._base.notes import Note, warned
from odl_nid.estimate.judge import ANSWER_FITS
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
_WORTH_A_WARNING = 0.03  # of the data
_CLEARLY = 1.1  # times the error
_SURE = 3.0  # standard errors
_EXACT = 0.003  # of the data. A stated number that leaves less is not doubted.
_FAR_BETTER = 0.6  # times what the stated numbers leave
_STEEPEST_HELIX = 5.0  # detector heights in a turn


def along(scan: Scan, course: Course, stated: Stated, is_cut: bool, is_known: bool) -> Trajectory:
    """``scan`` has its detector and angles as stated, and no tilt. ``is_known`` fits nothing."""
    setup, poses = scan._sizes, None
    if (
        setup.slices < _LEAST_ROWS
        or setup.columns < _LEAST_COLUMNS
        or len(scan.angles) < _LEAST_VIEWS
    ):
        raise ScanError(
            f"a scan that is no upright circle needs at least {_LEAST_VIEWS} views of "
            f"{_LEAST_ROWS} rows and {_LEAST_COLUMNS} columns, after any --rows and --bin"
        )
    height = setup.all_rows * setup.pixel[1] / setup.zoom
    if abs(course.pitch) > _STEEPEST_HELIX * height:
        unit = setup.unit or "pixels"
        raise ScanError(
            f"a pitch of {course.pitch:g} {unit} leaves most of the object unseen, since the "
            f"detector covers {height:.4g} {unit} at the axis; check the unit of --pitch"
        )
    if course.vectors is not None:
        poses = as_poses(course.vectors[scan._detector.places], setup, scan._middle_column)
        found = fit_trajectory(
            scan, poses, [Guess(None)], np.zeros(4, bool), is_cut, course.thickness
        )
    else:
        found = _fitted_motion(scan, course, stated, is_cut, is_known)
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


def _fitted_motion(
    scan: Scan, course: Course, stated: Stated, is_cut: bool, is_known: bool
) -> Found:
    """Fit what is open. A stated lean or pitch moves only if that alone makes the data fit."""
    setup = scan._sizes
    # A parallel beam that turns the other way sees the mirror image, and fits as well.
    way = -1 if stated.reverse else 1
    ways = (1, -1) if setup.distances and stated.reverse is None else (way,)
    motion = Motion(course.laminography, course.pitch, setup.center, stated.tilt or 0.0)

    def fit(frees_stated: bool) -> Found:
        guesses = [Guess(motion, way)] if is_known else guesses_for(motion, ways)
        free = [
            frees_stated and course.laminography,
            frees_stated and course.pitch,
            stated.center is None,
            stated.tilt is None,
        ]
        return fit_trajectory(scan, None, guesses, np.array(free, bool), is_cut, course.thickness)

    found = fit(False)
    if found.unexplained > _EXACT and not is_known:
        moved = fit(True)
        if moved.unexplained <= min(ANSWER_FITS, _FAR_BETTER * found.unexplained):
            found = moved
    if found.other_way < _CLEARLY:
        raise ScanError(
            "neither direction of turning fits clearly better; give --direction normal or reversed"
        )
    if found.unexplained > ANSWER_FITS and stated.center is None:
        raise ScanError(
            f"no trajectory fits the data: the best leaves {found.unexplained:.0%} of them "
            "unexplained; give --center, and check --angles and --values"
        )
    return found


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
    unit, notes = scan._sizes.unit or "pixels", []
    for name, suffix in ("laminography", "°"), ("pitch", f" {unit} in a turn"):
        value, error, given = (getattr(each, name) for each in (motion, errors, course))
        how = f"± {error:.2g}, by the fit" if error else "as stated"
        text = f"{value:.5g}{suffix}, {how}"
        if error:
            notes.append(
                warned(
                    "geometry",
                    f"a {name} of {given:g} does not fit the data, so it is {text}",
                    name,
                )
            )
        if given:
            notes.append(Note(name, text, name))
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
    if found.unexplained > _WORTH_A_WARNING:
        text = (
            f"the stated geometry leaves {found.unexplained:.1%} of the data unexplained before "
            "any effect, so the image may be wrong"
        )
        options = (
            ("angles", "laminography", "pitch") if course.vectors is None else ("vectors", "beam")
        )
        notes.append(warned("geometry", text, *options))
    return notes
