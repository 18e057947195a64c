"""Planting small features in the data, and measuring how much of each comes back."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from odl_nid._base.gaussian import gaussian
from odl_nid._base.validate import Array
from odl_nid.evidence.subject import Subject

#: Each kind's contrast as a share of the material's value, and its sizes in cells: the diameters
#: of pores and grains, and the widths of cracks and of sheets that lie flat or stand upright.
KINDS = {
    "pore": (-1.0, (1.0, 1.5, 2.1, 2.9, 4.0, 5.5, 7.5, 10.5, 15.0)),
    "grain": (0.25, (2.0, 4.0, 8.0, 15.0)),
    "crack": (-1.0, (0.25, 0.5, 1.0, 2.0)),
    "layer": (1.0, (1.0,)),
    "wall": (1.0, (1.0,)),
}
_LENGTHS = {"crack": 11.0, "layer": 9.0, "wall": 9.0}
_FACING = {"layer": (0, 0, 1), "wall": (1, 1, 0)}  # the axes that a sheet's normal may have
_GAP = 3  # cells between features
_TRIES = 300
_SAMPLES = (np.arange(4) - 1.5) / 4
_PROBES = 12  # cells of a feature that are looked at first


class Feature(NamedTuple):
    kind: str
    size: float
    cells: tuple[slice, ...]
    #: What it adds to the image there.
    values: Array

    def share_in(self, change: Array) -> float:
        """Return the multiple of the feature that fits a change of the image best."""
        return float(np.sum(change[self.cells] * self.values) / np.sum(self.values**2))


def shape_of(kind: str, size: float, sides: Array, rng: np.random.Generator) -> Array:
    """Return the share of each cell that a feature fills. ``sides`` are in its size's unit."""
    radius = _LENGTHS.get(kind, size) / 2
    counts = 2 * np.ceil(radius / sides).astype(int) + 1
    places = np.ix_(
        *(
            (np.add.outer(np.arange(n) - n // 2, _SAMPLES).ravel() - rng.uniform(-0.5, 0.5)) * side
            for n, side in zip(counts, sides)
        )
    )
    inside = np.asarray(sum(each**2 for each in places) < radius**2, np.float32)
    if kind in _LENGTHS:
        normal = rng.normal(size=len(sides)) * _FACING.get(kind, 1)
        away = sum(map(np.multiply, places, normal / np.linalg.norm(normal)))
        inside *= np.abs(away) < size / 2
    split = [count for n in counts for count in (n, len(_SAMPLES))]
    return inside.reshape(split).mean(axis=tuple(range(1, len(split), 2)))


class Ground:
    """Where an image is solid and flat, so that something can be planted."""

    def __init__(self, image: Array, smooth: Array, sides: Array) -> None:
        """``smooth`` is the image without what is only noise."""
        self.sides = sides / sides.min()
        self.level = gaussian(smooth, 3 / self.sides)
        top = np.percentile(self.level, 99)
        even = np.abs(smooth - self.level) < 0.2 * self.level
        self.free = even & (self.level > 0.15 * top) & (top > 0)

    def plant(
        self, wanted: Sequence[tuple[str, float]], rng: np.random.Generator
    ) -> tuple[list[Feature], list[tuple[str, float]]]:
        """Return the features that found room, and those that did not."""
        free, spots = self.free.copy(), np.flatnonzero(self.free)
        planted, left = [], []
        for kind, size in wanted:
            filled = shape_of(kind, size, self.sides, rng)
            # A thin volume gets the feature's middle slices.
            cuts = [max(a - b, 0) for a, b in zip(filled.shape, free.shape)]
            filled = filled[tuple(slice(k // 2, k // 2 + n) for k, n in zip(cuts, free.shape))]
            tries = rng.choice(spots, _TRIES) if spots.size and filled.any() else spots[:0]
            for corner in _likely_corners(tries, filled, free):
                cells = tuple(slice(a, a + n) for a, n in zip(corner, filled.shape))
                if free[cells][filled > 0].all():
                    contrast = KINDS[kind][0] * float(self.level[cells].mean())
                    planted.append(Feature(kind, size, cells, contrast * filled))
                    free[tuple(slice(max(c.start - _GAP, 0), c.stop + _GAP) for c in cells)] = False
                    break
            else:
                left.append((kind, size))
        return planted, left


def _likely_corners(spots: Array, filled: Array, free: Array) -> Array:
    """Return where a feature about each spot would begin, if a few of its cells are free there."""
    middles = np.transpose(np.unravel_index(spots, free.shape))
    corners = middles - np.array(filled.shape) // 2
    corners = np.clip(corners, 0, np.subtract(free.shape, filled.shape))
    cells = np.argwhere(filled > 0)
    probes = corners[:, None] + cells[:: len(cells) // _PROBES + 1]
    return corners[free[tuple(np.moveaxis(probes, -1, 0))].all(axis=1)]


def recovered(
    subject: Subject, image: Array, ground: Ground, kinds: Sequence[str], count: int, rounds: int
) -> dict[str, dict[float, float]]:
    """Return the mean share of contrast that comes back, by kind and size in cells."""
    rng, shares = np.random.default_rng(0), dict[tuple[str, float], list[float]]()
    sizes = [(kind, size) for kind in kinds for size in KINDS[kind][1]]
    # Large features scatter less and need more room, so fewer of them are planted.
    wanted = [
        (kind, size)
        for k in range(count)
        for kind, size in sorted(sizes, key=lambda each: -each[1])
        if k < count * min(4 / size, 1) ** 1.5 / (1 if kind == "pore" else 4)
    ]
    for _ in range(rounds):
        planted, wanted = ground.plant(wanted, rng)
        if not planted:
            break
        added = np.zeros_like(image)
        for each in planted:
            added[each.cells] += each.values
        change = subject.image(subject.problem.project(added.ravel())) - image
        for each in planted:
            shares.setdefault((each.kind, each.size), []).append(each.share_in(change))
    return {
        kind: {size: float(np.mean(v)) for (k, size), v in sorted(shares.items()) if k == kind}
        for kind in kinds
    }


def crossing(curve: dict[float, float], level: float) -> float:
    """Return the size from which a curve stays above ``level``: at least its first, or infinity."""
    sizes, values = np.array(list(curve)), np.array(list(curve.values()))
    if not len(sizes):
        return math.nan
    if not len(low := np.flatnonzero(values < level)):
        return float(sizes[0])
    if (last := low[-1]) == len(sizes) - 1:
        return math.inf
    return float(np.exp(np.interp(level, values[last : last + 2], np.log(sizes[last : last + 2]))))


def over_noise(pores: dict[float, float], ground: Ground, noise: Array) -> dict[float, float]:
    """Return what comes back of a pore, over what an image of ``noise`` shows in its shape."""
    from scipy.signal import fftconvolve

    rng, level = np.random.default_rng(0), np.median(ground.level[ground.free])
    middle = ndimage.find_objects(ground.free.astype(np.uint8))[0]
    middle = tuple(slice(max(m := (c.start + c.stop) // 2 - 96, 0), m + 192) for c in middle)
    where = ground.free[middle] if ground.free[middle].any() else ...
    ratios = {}
    for size, share in pores.items():
        filled = shape_of("pore", size, ground.sides, rng)
        false = fftconvolve(noise[middle], filled / np.sum(filled**2), "same")[where]
        ratios[size] = float(share * level / (false.std() or 1e-30))
    return ratios
