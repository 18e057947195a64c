"""NeXus files: NXtomo, or just frames, an ``image_key`` and angles."""

import re
from dataclasses import replace
from os.path import commonprefix

import numpy as np

from odl_nid._base.notes import Note
from odl_nid._base.units import millimetres
from odl_nid.io.angles import names_angles, to_radians, unit_named
from odl_nid.io.hdf5 import Tree
from odl_nid.io.inventory import Hints, angle_vector, named, only
from odl_nid.io.raw import AXES, Frames, Raw, ScanError, Stored

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # 3 marks an invalid frame.


def image_keys(tree: Tree) -> list[str]:
    return [name for name in (*tree.arrays, *tree.dangling) if name.endswith("/image_key")]


def _nearest(names: list[str], to: str) -> list[str]:
    """Return the names that share the longest path with ``to``."""
    shared = [len(commonprefix([name.split("/"), to.split("/")])) for name in names]
    return [name for name, count in zip(names, shared) if count == max(shared)]


def _projections(tree: Tree, hints: Hints) -> Stored:
    within = "/" + hints.dataset.strip("/") + "/" if hints.dataset else "/"
    if hints.dataset and (within[:-1] not in tree.attributes or within[:-1] in tree.arrays):
        tree.refuse_dangling(within[:-1])
        return named(list(tree.arrays.values()), hints.dataset, "--dataset")
    stacks = [
        n for n, array in tree.arrays.items() if len(array.shape) == 3 and n.startswith(within)
    ]
    beside = [key.removesuffix("image_key") + "data" for key in image_keys(tree)]
    detectors = [f"{name}/data" for name in tree.groups("NXdetector", "")]
    beside = sorted((n for n in beside if n.startswith(within)), key=lambda n: n not in detectors)
    if found := [name for name in beside if name in stacks]:
        return only(tree.distinct(found), "the projections", "--dataset, which also takes an entry")
    for name in (
        beside
        if stacks
        else [*beside, *(n for n in tree.dangling if n.endswith("/data")), *tree.dangling]
    ):
        tree.refuse_dangling(name)
    if not stacks:
        raise ScanError(f"{tree.path} has an image_key but no stack of frames")
    return only(tree.distinct(stacks), "the projections", "--dataset")


def _angles(tree: Tree, array: Stored, hints: Hints, counts: set[int]) -> Stored | None:
    if hints.angle_name:
        return named(list(tree.arrays.values()), hints.angle_name, "--angles")
    vectors = [
        name
        for name, each in tree.arrays.items()
        if len(each.shape) == 1 and each.dtype.kind in "iuf"
    ]
    if standard := [name for name in vectors if name.endswith("/rotation_angle")]:
        return angle_vector(tree.distinct(_nearest(standard, array.name)))
    vectors = [n for n in vectors if tree.arrays[n].shape[0] in counts and "image_key" not in n]
    telling = [n for n in vectors if names_angles(n) or unit_named(tree.arrays[n].units)]
    if not telling:
        for name in filter(names_angles, tree.dangling):
            tree.refuse_dangling(name)
    return angle_vector(tree.distinct(telling or vectors))


def _detector(tree: Tree, array: Stored, entry: str) -> str | None:
    """Return the detector whose data these are, or else the entry's only one."""
    groups = tree.groups("NXdetector", entry)
    own = [g for g in groups if tree.first_name.get(f"{g}/data") == tree.first_name[array.name]]
    return own[0] if own else groups[0] if len(groups) == 1 else None


def _is_mcstas(tree: Tree, entry: str) -> bool:
    return "mcstas" in tree.attributes.get(entry, {}).get("NeXus_Coordinate_System", "").lower()


def _flips(tree: Tree, detector: str, entry: str) -> tuple[str, ...]:
    """Flips are flags, or half turns about the upright axis (columns) and the level one (rows).

    These are y and x in McStas's coordinates. Files that do not name those have z and y.
    """
    is_mcstas = _is_mcstas(tree, entry)
    flipped = {
        "columns": bool(tree.number(f"{detector}/x_flipped")),
        "rows": bool(tree.number(f"{detector}/y_flipped")),
    }
    turned = {"columns": False, "rows": False}
    for name, array in tree.arrays.items():
        if name.startswith(f"{detector}/transformations/") and (angle := tree.number(name)):
            half = np.pi if unit_named(array.units) == "radians" else 180
            about = [
                float(each)
                for each in re.findall(r"\d+\.?\d*", tree.attributes[name].get("vector", ""))
            ]
            if abs(abs(angle) / half - 1) < 1e-3 and len(about) == 3:
                level, upright = (
                    (about[0], about[1]) if is_mcstas else (about[0] + about[1], about[2])
                )
                turned["columns"] ^= not level
                turned["rows"] ^= not upright
    return tuple(axis for axis in flipped if flipped[axis] or turned[axis])


def _pitch(tree: Tree, name: str, raw: Raw) -> float:
    """Return the travel along the axis in one turn, in the unit of the pixels."""
    heights = tree.arrays.get(name)
    if not heights or raw.angles is None or heights.shape != raw.angles.shape:
        return 0.0
    views = raw.is_projection if len(raw.angles) > raw.frames.shape[0] else slice(None)
    travel = heights.read()[views].astype(float) * (millimetres(heights.units) or 1)
    pixel = raw.pixel_size[1] if raw.pixel_size else 0
    if not np.ptp(travel) > pixel:
        return 0.0
    turns = np.unwrap(to_radians(raw.angles[views], raw.angle_unit, [])) / (2 * np.pi)
    slope, first = np.polyfit(turns, travel, 1)
    if not pixel or np.std(travel - first - slope * turns) > pixel:
        raise ScanError(
            f"{name} changes during the scan, but describes no helix in pixels of a known size; "
            "save the projections alone, and give their poses with --vectors"
        )
    return float(slope)


def read_nexus(tree: Tree, hints: Hints) -> Raw:
    array = _projections(tree, hints)
    if len(array.shape) != 3:
        raise ScanError(f"{array.name} has the shape {array.shape}, but frames have 3 dimensions")
    frames = Frames(array, hints.axes if hints.axes and len(hints.axes) == 3 else AXES)
    entry = "/" + array.name.split("/")[1] if array.name.count("/") > 1 else ""
    key_name = _nearest(image_keys(tree), array.name)[0]
    detector, sample = (
        _detector(tree, array, entry) or key_name.rsplit("/", 1)[0],
        [*tree.groups("NXsample", entry), f"{entry}/sample"][0],
    )
    if f"{detector}/image_key_control" in tree.arrays:  # It marks alignment views, with −1.
        key_name = f"{detector}/image_key_control"
    frames = replace(frames, flips=_flips(tree, detector, entry))
    tree.refuse_dangling(key_name)
    key = np.rint(tree.arrays[key_name].read().ravel())
    if len(key) != frames.shape[0]:
        raise ScanError(
            f"{array.name} has {frames.shape[0]} frames but {key_name} lists {len(key)}"
        )
    if not (key == _PROJECTION).any():
        raise ScanError(f"{key_name} marks no frame as a projection")
    raw = Raw(
        "NeXus",
        frames.pick(key == _PROJECTION),
        sorted(tree.files),
        is_projection=key == _PROJECTION,
    )
    raw.flats, raw.darks = (
        frames.pick(key == k) if (key == k).any() else None for k in (_FLAT, _DARK)
    )
    raw.notes.append(
        Note("projections", f"taken from {array.name}, sorted by {key_name}", "dataset")
    )
    if not hints.has_angles and (
        angles := _angles(tree, array, hints, {len(key), raw.frames.shape[0]})
    ):
        raw.angles, raw.angle_unit = angles.read().ravel(), unit_named(angles.units)
        raw.notes.append(Note("angles", f"taken from {angles.name}", "angles"))
    for group in (sample, detector):  # Optics may lie between the two.
        if width := tree.length(f"{group}/x_pixel_size"):
            height = tree.length(f"{group}/y_pixel_size") or width
            raw.pixel_size, raw.length_unit = (width[0], height[0]), width[1]
            raw.is_demagnified = group == sample
            raw.notes.append(Note("pixel size", f"taken from {group}", "pixel_size"))
            break
    raw.pitch = _pitch(tree, f"{sample}/{'y' if _is_mcstas(tree, entry) else 'z'}_translation", raw)
    beams = [f"{entry}/{place}" for place in ("instrument/beam", "beam", "sample/beam")]
    energies = [f"{beam}/incident_energy" for beam in beams]
    raw.energy = tree.energy(*energies, f"{entry}/instrument/monochromator/energy")
    raw.propagation = tree.metres(f"{detector}/distance", default_unit="m")
    source = tree.number(f"{entry}/instrument/source/distance")
    if effective := tree.metres(f"{sample}/propagation_distance", default_unit="m"):
        raw.propagation = effective
    elif raw.propagation and raw.is_demagnified and source:
        size = millimetres(tree.arrays[f"{entry}/instrument/source/distance"].units or "m")
        raw.propagation /= 1 + raw.propagation / (abs(source) * (size or 1e3) / 1e3)
    if frames.flips:
        raw.notes.append(
            Note("detector", f"stores its {' and '.join(frames.flips)} flipped, which is undone")
        )
    return raw
