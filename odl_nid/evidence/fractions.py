"""Volume fractions of materials, with error bars that allow for what is too small to be seen."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from odl_nid._base.validate import Array
from odl_nid.auto.calibration import labels_of
from odl_nid.model.problem import Problem

_NINETY = 1.645  # deviations
# evidence.py: the doubt about a boundary's place in cells, and the unseen pores' volume over that
# of the smallest seen ones, with its doubt.
_BOUNDARY, _UNSEEN, _UNSEEN_DOUBT = 0.016, 0.5, 0.22


class Interval(NamedTuple):
    """An estimate, and bounds that hold the truth in about 9 of 10 cases."""

    value: float
    low: float
    high: float


def _body(labels: Array) -> Array:
    """Return the object with its pores: the cells that each slice encloses."""
    plane = ndimage.generate_binary_structure(min(labels.ndim, 2), 1)
    plane = plane[..., None] if labels.ndim == 3 else plane
    return ndimage.binary_fill_holes(labels > 0, plane)


def counts_in(slices: Iterable[Array], materials: int) -> Array:
    """Return how many of the object's cells each material has. The first counts its pores."""
    return np.sum([np.bincount(each[_body(each)], minlength=materials) for each in slices], axis=0)


def _missing_matter(problem: Problem, labels: Array, levels: Array, body: Array) -> float:
    """Return by how much the data call for less matter than the labels have, per cell."""
    shadow = problem.project(body.ravel().astype(problem.domain.dtype)).astype(float)
    excess = problem.project(levels[labels].ravel().astype(problem.domain.dtype)) - problem.data
    return float(np.sum(problem.weights * shadow * excess) / np.sum(problem.weights * shadow**2))


def fractions_of(
    problem: Problem,
    image: Array,
    noises: list[Array],
    levels: tuple[float, ...],
    are_known: bool,
    smallest: float,
    whole: Array | None = None,
) -> tuple[Interval, ...]:
    """Return each material's share of the object. ``smallest`` is the smallest pore in cells.

    ``whole`` holds the counts of a volume that ``image`` is a sample of.
    """
    labels, count = labels_of(image, levels), len(levels)
    if not (body := _body(labels)).any():
        return ()
    cells = np.count_nonzero(body)
    own = np.bincount(labels[body], minlength=count) / cells
    noisy = [
        np.bincount(labels_of(image + n, levels)[body], minlength=count) / cells for n in noises
    ]
    scatter = np.std(noisy, axis=0) if len(noisy) > 1 else np.zeros(count)
    faces = np.zeros(count)
    for axis in range(labels.ndim):
        along = np.moveaxis(labels, axis, 0)
        steps = along[1:] != along[:-1]
        faces += sum(np.bincount(each[steps], minlength=count) for each in (along[1:], along[:-1]))
    pores = np.bincount(ndimage.label(body & (labels == 0))[0].ravel())[1:]
    least = np.pi / (2 * labels.ndim) * min(smallest, max(labels.shape)) ** labels.ndim
    barely_seen = pores[pores < 2**labels.ndim * least].sum() / cells
    solid = np.append(0, own[1:]) / own[1:].sum()
    if are_known:  # Pores that are not seen still take their matter out of the data.
        hidden = _missing_matter(problem, labels, np.array(levels), body)
        hidden /= solid @ np.subtract(levels, levels[0])
        doubt = 0.15 * abs(hidden)
    else:  # The levels have absorbed them, so only the sizes that are seen hint at them.
        hidden, doubt = _UNSEEN * barely_seen, _UNSEEN_DOUBT * barely_seen
    moved = np.append(1, -solid[1:])
    values = (own if whole is None else whole / whole.sum()) + hidden * moved
    widths = _NINETY * np.sqrt(scatter**2 + (doubt * moved) ** 2 + (_BOUNDARY * faces / cells) ** 2)
    bars = np.clip([values, values - widths, values + widths], 0, 1).T
    return tuple(Interval(*each) for each in bars.tolist())
