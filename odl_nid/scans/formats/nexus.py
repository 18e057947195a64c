"""NeXus files: NXtomo, or just frames, an ``image_key`` and angles."""

from os.path import commonprefix

import numpy as np

from odl_nid.scans.angles import ANGLE_NAME, unit_named
from odl_nid.scans.formats.hdf5 import Tree
from odl_nid.scans.formats.inventory import Hints, angle_vector, named, only
from odl_nid.scans.raw import AXES, Frames, Raw, ScanError, Stored

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # 3 marks an invalid frame.


def image_keys(tree: Tree) -> list[str]:
    return [name for name in (*tree.arrays, *tree.dangling) if name.endswith("/image_key")]


def _nearest(names: list[str], to: str) -> list[str]:
    """Return the names that share the longest path with ``to``."""
    shared = [len(commonprefix([name.split("/"), to.split("/")])) for name in names]
    return [name for name, count in zip(names, shared) if count == max(shared)]


def _projections(tree: Tree, hints: Hints) -> Stored:
    if hints.dataset:
        return named(list(tree.arrays.values()), hints.dataset, "--dataset")
    stacks = [name for name, array in tree.arrays.items() if len(array.shape) == 3]
    beside = [key.removesuffix("image_key") + "data" for key in image_keys(tree)]
    if found := [name for name in beside if name in stacks]:
        return only(tree.distinct(found), "the projections", "--dataset")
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
    telling = [n for n in vectors if ANGLE_NAME.search(n) or unit_named(tree.arrays[n].units)]
    if not telling:
        for name in filter(ANGLE_NAME.search, tree.dangling):
            tree.refuse_dangling(name)
    return angle_vector(tree.distinct(telling or vectors))


def read_nexus(tree: Tree, hints: Hints) -> Raw:
    array = _projections(tree, hints)
    if len(array.shape) != 3:
        raise ScanError(f"{array.name} has the shape {array.shape}, but frames have 3 dimensions")
    frames = Frames(array, hints.axes if hints.axes and len(hints.axes) == 3 else AXES)
    key_name = _nearest(image_keys(tree), array.name)[0]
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
    raw.notes.append(f"projections: taken from {array.name}, sorted by {key_name} (--dataset)")
    if not hints.has_angles and (
        angles := _angles(tree, array, hints, {len(key), raw.frames.shape[0]})
    ):
        raw.angles, raw.angle_unit = angles.read().ravel(), unit_named(angles.units)
        raw.notes.append(f"angles: taken from {angles.name} (--angles)")
    detector = key_name.removesuffix("image_key")
    if width := tree.length(detector + "x_pixel_size"):
        height = tree.length(detector + "y_pixel_size") or width
        raw.pixel_size, raw.length_unit = (width[0], height[0]), width[1]
    return raw
