"""The parts of a large image on which its parameters are chosen."""

import math
from itertools import product

import numpy as np
from scipy import ndimage

from odl_nid._base.gaussian import gaussian
from odl_nid._base.layout import grid_of
from odl_nid._base.validate import Array
from odl_nid.model.problem import LinearProblem
from odl_nid.model.reducer import Window
from odl_nid.recipes import fitted
from odl_nid.recipes.kinds import kind_of

# An image or a volume is cut if it has this many times the cells of all its windows.
_WORTH_CUTTING = {1: 3, 2: 3, 3: 2, 4: 2}


def window_shape(problem: LinearProblem) -> tuple[int, ...] | None:
    """Return the shape of the windows to choose on, or None to choose on the whole image."""
    shape, axes = grid_of(problem.operator.domain).shape, kind_of(problem).window_axes
    if not axes:
        return None
    cells, window = fitted.WINDOW_CELLS[len(shape)] * 8 ** (axes == 3), list(shape)
    for done, axis in enumerate(np.argsort(shape[:axes])):  # Short axes leave room for long ones.
        window[axis] = min(shape[axis], round(cells ** (1 / (axes - done))))
        cells //= window[axis]
    small = _WORTH_CUTTING[len(shape)] * fitted.WINDOWS * math.prod(window) < math.prod(shape)
    return tuple(window) if small else None


def tiles_by_activity(image: Array, window: tuple[int, ...]) -> tuple[list[Window], Array]:
    """Cut the trailing axes into tiles. Return them, calmest first, with their total variation."""
    starts = [
        np.linspace(0, count - size, round(count / size)).astype(int).tolist()
        for count, size in zip(image.shape[-len(window) :], window)
    ]
    tiles: list[Window] = [
        tuple(slice(a, a + n) for a, n in zip(at, window)) for at in product(*starts)
    ]
    axes = range(-len(window), 0)
    activity: Array = np.array(
        [sum(np.abs(np.diff(image[..., *tile], axis=k)).sum() for k in axes) for tile in tiles],
        float,
    )
    order = np.argsort(activity, kind="stable")
    return [tiles[k] for k in order], activity[order]


def pick_windows(image: Array, window: tuple[int, ...]) -> list[Window]:
    """Return tiles that stand for equal shares of the image's edges, from calm ones to busy
    ones.
    """
    tiles, activity = tiles_by_activity(image, window)
    shares = (np.arange(fitted.WINDOWS) + 0.5) / fitted.WINDOWS
    picks = np.searchsorted(np.cumsum(activity), shares * activity.sum())
    return [tiles[k] for k in np.unique(picks)]


def busiest_window(image: Array, window: tuple[int, ...]) -> Window:
    """Return the window, anywhere along the first two axes, whose edges are strongest."""
    smooth = gaussian(image.reshape(*image.shape[:2], -1).mean(axis=2), np.array([2.0, 2.0]))
    energy = ndimage.uniform_filter(
        np.hypot(*np.gradient(smooth)) ** 2, window[:2], mode="constant"
    )
    middle = np.unravel_index(np.argmax(energy), energy.shape)
    starts = [min(max(int(m) - w // 2, 0), n - w) for m, w, n in zip(middle, window, image.shape)]
    return tuple(slice(a, a + w) for a, w in zip([*starts, 0], window))
