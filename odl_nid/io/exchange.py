"""Data Exchange files."""

import warnings

import numpy as np

from odl_nid._base.notes import Note
from odl_nid.io.angles import unit_named
from odl_nid.io.hdf5 import Tree
from odl_nid.io.inventory import Hints, arrange, named, only, reference_frames
from odl_nid.io.raw import AXES, Frames, Raw, ScanError, Stored
from odl_nid.io.text import as_number

_DETECTOR = "/measurement/instrument/detector/"
_ACQUISITION = "/process/acquisition/"
_DISTANCES = "detector_motor_stack/setup/z", "camera_motor_stack/setup/camera_distance"
_PIXEL_SIZES = [
    (_DETECTOR + "actual_pixel_size_x", _DETECTOR + "actual_pixel_size_y"),
    (_DETECTOR + "x_actual_pixel_size", _DETECTOR + "y_actual_pixel_size"),
    ("/measurement/instrument/detection_system/objective/resolution",) * 2,
    ("/measurement/instrument/objective/resolution",) * 2,
    (_DETECTOR + "pixel_size_x", _DETECTOR + "pixel_size_y"),
    (_DETECTOR + "x_pixel_size", _DETECTOR + "y_pixel_size"),
]


def exchange_data(tree: Tree) -> list[str]:
    names = (*tree.arrays, *tree.dangling)
    return [n for n in names if n.startswith("/exchange") and n.split("/")[2:] == ["data"]]


def _frames(tree: Tree, array: Stored) -> Frames | None:
    """Follow the ``axes`` attribute. Without one, the order is theta:y:x."""
    labels = tree.attributes[array.name].get("axes", "theta:y:x").split(":")
    axes = tuple({"y": "rows", "x": "columns"}.get(label.strip(), "views") for label in labels)
    return Frames(array, axes) if len(array.shape) == 3 and sorted(axes) == sorted(AXES) else None


def read_exchange(tree: Tree, hints: Hints) -> Raw:
    names = exchange_data(tree)
    if hints.dataset:
        array = named(list(tree.arrays.values()), hints.dataset, "--dataset")
    else:
        for name in names:
            tree.refuse_dangling(name)
        array = only(tree.distinct(names), "the projections", "--dataset")
    group, notes = array.name.rsplit("/", 1)[0], list[Note]()
    theta = tree.arrays.get(f"{group}/theta")
    if hints.angle_name:
        theta = named(list(tree.arrays.values()), hints.angle_name, "--angles")
    elif not hints.has_angles:
        tree.refuse_dangling(f"{group}/theta")
    frames = (not hints.axes and _frames(tree, array)) or arrange(
        array, hints, theta.shape[0] if theta and theta.shape else None, notes
    )
    raw = Raw("Data Exchange", frames, sorted(tree.files), notes=notes)
    for role, name in (("flats", f"{group}/data_white"), ("darks", f"{group}/data_dark")):
        tree.refuse_dangling(name)
        if (found := tree.arrays.get(name)) and 0 not in found.shape:
            own = "axes" in tree.attributes[name] and _frames(tree, found)
            if own and own.shape[1:] != frames.shape[1:]:
                raise ScanError(
                    f"{name} has frames of {own.shape[1:]}, but the projections {frames.shape[1:]}"
                )
            setattr(raw, role, own or reference_frames(found, frames))
        # APS writes a frame of zeros where it took none, and the level as a number.
        fields = f"{_ACQUISITION}{role[:-1]}_fields/"
        level = tree.number(f"{fields}{role[:-1]}_field_value") or tree.number(f"{fields}value")
        stored = getattr(raw, role)
        if level and not (
            stored and stored.read(range(0, stored.shape[1], stored.shape[1] // 4 + 1)).any()
        ):
            setattr(raw, role, None)
            setattr(raw, f"{role[:-1]}_level", level)
            raw.values = "counts"
            notes.append(
                Note(role, f"none measured, so the stored level {level:g} stands for them")
            )
    rotation = f"{_ACQUISITION}rotation/"
    lead = rotation if f"{rotation}step" in tree.arrays else f"{rotation}rotation_"
    start, step, count = map(tree.number, (f"{lead}start", f"{lead}step", f"{rotation}num_angles"))
    raw.energy = tree.energy("/measurement/instrument/monochromator/energy")
    distances = (tree.metres(f"/measurement/instrument/{name}", "mm") for name in _DISTANCES)
    raw.propagation = next(filter(None, distances), None)
    if not theta and step and not hints.has_angles:
        raw.angles = (start or 0) + step * np.arange(frames.shape[0])
        raw.angle_unit = unit_named(tree.arrays[f"{lead}step"].units) or "degrees"
        notes.append(Note("angles", f"from the start and step in {_ACQUISITION}rotation", "angles"))
        if count and count != frames.shape[0]:
            warnings.warn(
                f"{count:g} views were planned, but {frames.shape[0]} are stored; they "
                "are taken as the first ones",
                stacklevel=2,
            )
    elif theta:
        raw.angles, raw.angle_unit = theta.read().ravel(), unit_named(theta.units)
    elif not hints.has_angles:
        raw.has_default_angles = True
    for across, up in _PIXEL_SIZES:
        if width := tree.length(across, default_unit="m" if "pixel" in across else "um"):
            height = tree.length(up, default_unit="m" if "pixel" in up else "um") or width
            raw.pixel_size, raw.length_unit = (width[0], height[0]), width[1]
            notes.append(Note("pixel size", f"taken from {across}", "pixel_size"))
            break
    else:  # The Advanced Light Source's writer has one size, in millimetres.
        if size := tree.length(_DETECTOR + "pixel_size", default_unit="mm"):
            raw.pixel_size, raw.length_unit = (size[0], size[0]), size[1]
            notes.append(Note("pixel size", f"taken from {_DETECTOR}pixel_size", "pixel_size"))
    return raw


def with_als_attributes(raw: Raw, tree: Tree) -> Raw:
    """The Advanced Light Source's older files state the arc, with its end, and the pixel in mm."""
    stated = tree.attributes.get(raw.frames.stored.name.rsplit("/", 1)[0], {})
    if raw.angles is None and (arc := as_number(stated.get("arange", ""))):
        count = raw.frames.shape[0] if raw.numbered is None else raw.numbered[-1] + 1
        raw.angles, raw.angle_unit = np.linspace(0, arc, count), "degrees"
    if size := as_number(stated.get("pxsize", "")):
        raw.pixel_size, raw.length_unit = (size, size), "mm"
    return raw
