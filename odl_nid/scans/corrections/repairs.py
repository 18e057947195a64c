"""Finding bad samples in the data themselves. Each row is judged alone, so slabs agree."""

from functools import cache
from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from odl_nid._base.jit import kernel
from odl_nid._base.medians import column_medians, sorted_columns
from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array
from odl_nid.operators.fbp import fill_gaps

# Fourth differences hardly see a smooth object, but show a single column at 6 times its offset.
_FOURTH = np.array([1, -4, 6, -4, 1], np.float32)
_LEAST_VIEWS, _MOST_VIEWS, _LEAST_COLUMNS = 12, 200, 16


def _spread(values: Array) -> Array:
    """Return each column's standard deviation about zero, which outliers do not move."""
    return 1.4826 * column_medians(np.abs(values))


@kernel
def _juts_out(value: float, left: float, right: float, noise: float) -> bool:
    first, second = value - left, value - right
    is_steep = (abs(first) >= np.float32(5) * noise) | (abs(second) >= np.float32(5) * noise)
    return bool(is_steep & (abs(first + second) >= np.float32(4) * noise))


@kernel
def _spikes(data: Array, noise: Array, out: Array) -> None:
    """Mark the samples that lie further beyond all but one of their neighbours than is usual."""
    views, columns = data.shape
    around, juts_out = np.empty(8, data.dtype), np.ones(columns, np.bool_)
    for v in range(views):
        line = data[v]
        for c in range(columns - 2):
            juts_out[c + 1] = _juts_out(line[c + 1], line[c], line[c + 2], noise[c + 1])
        for c, inner in ((0, 1), (columns - 1, columns - 2)):
            juts_out[c] = _juts_out(line[c], line[inner], line[inner], noise[c])
        for c in range(columns):
            if not juts_out[c]:
                continue
            left, right = abs(c - 1), c + 1 if c + 1 < columns else c - 1
            before, after = abs(v - 1), v + 1 if v + 1 < views else v - 1
            around[0], around[1] = data[v, left], data[v, right]
            for k, column in enumerate((left, c, right)):
                around[2 + k], around[5 + k] = data[before, column], data[after, column]
            lowest = low = np.inf
            highest = high = -np.inf
            for each in around:
                lowest, low = min(lowest, each), min(low, max(lowest, each))
                highest, high = max(highest, each), max(high, min(highest, each))
            beyond = max(line[c] - high, 0) + min(line[c] - low, 0)
            out[v, c] = abs(beyond) > 5 * noise[c] + 1.5 * (high - low)


def _outliers(data: Array, noise: Array, turn: float) -> Array:
    """A thin wire also stands out, but comes back nearby in the views before and after."""
    _spikes(data, noise, found := np.zeros(data.shape, bool))
    reach = int(turn * data.shape[1]) + 2
    if not found.any():
        return found
    low, high = np.percentile(data[:: len(data) // _MOST_VIEWS + 1], [2, 98])
    floor = low - 0.25 * (high - low)  # No object is far brighter than air.

    @cache
    def peaks(view: int) -> Array:
        return data[view] - ndimage.median_filter(data[view], 5, mode="mirror") + 1e-30

    for view, column in np.argwhere(found):
        near = slice(max(column - reach, 0), column + reach + 1)
        others = [k for k in (view - 2, view - 1, view + 1, view + 2) if 0 <= k < len(data)]
        heights = [(peaks(k)[near] / peaks(view)[column]).max() for k in others]
        found[view, column] = data[view, column] < floor or np.sum(np.array(heights) > 0.3) < 2
    return found


def _stuck(data: Array) -> Array:
    """Tell which columns keep one value while their neighbours change."""
    repeats = np.count_nonzero(data[1:] == data[:-1], axis=0)
    if 2 * repeats.max() < len(data) - 1:
        return np.zeros(len(repeats), bool)
    rows, tenth = sorted_columns(data), (len(data) - 1) // 10
    moves = rows[:, -1 - tenth] - rows[:, tenth]
    sides = [ndimage.maximum_filter1d(moves, 3, origin=shift) for shift in (-1, 1)]
    return (moves == 0) & (np.minimum(*sides) > 0)


def _unsteady(data: Array, may_wander: bool) -> Array:
    """Tell which columns are stuck, or wander while their neighbours do not."""
    stuck = _stuck(data)
    if not may_wander:
        return stuck
    parts = np.array_split(np.diff(np.pad(data, ((0, 0), (2, 2)), "reflect"), 4), 3)
    middles, least = [column_medians(part) for part in parts], 0.1 * data.std()
    for pair in combinations(range(3), 2):
        change = sliding_window_view(np.pad(middles[pair[1]] - middles[pair[0]], 2), 5)
        size = np.abs(change[:, 2])
        if (beyond := size - 10 * np.median(size) - least).max() <= 0:
            continue
        # An edge that lingers in a column has another pattern, and differs from view to view.
        single = np.abs(change - change[:, 2:3] * _FOURTH / 6).max(axis=1) < 0.33 * size
        steady = np.maximum(*(_spread(parts[k] - middles[k]) for k in pair)) < 0.42 * size
        steep = np.pad(np.abs(column_medians(data[:, 2:] - data[:, :-2])), 1)
        stuck |= single & steady & (beyond > 3.5 * steep)
    return stuck


def repair(
    data: Array,
    weights: Array,
    angles: Array,
) -> tuple[int, int]:
    """Mend arrays (views, rows, columns) in place.

    Return the counts of outliers and unsteady pixels, which lose their weight and are
    interpolated.
    """
    if len(data) < _LEAST_VIEWS or data.shape[2] < _LEAST_COLUMNS:
        return 0, 0
    order, step = np.argsort(angles, kind="stable"), -(-len(data) // _MOST_VIEWS)
    turn = float(np.median(np.diff(angles[order])))

    # Within a short arc or a few views, the object's own detail can stay in one column.
    turns_enough = bool(np.ptp(angles) > 0.8 * np.pi) and len(data) >= 24

    def mend(row: int) -> tuple[int, int]:
        known = (weights[:, row] > 0)[order]
        values = data[order, row] if known.all() else fill_gaps(data[order, row], known)
        if not (size := values[::step].std()):
            return 0, 0
        noise = _spread(np.diff(values[::step], 2, axis=1)) / 6**0.5 + 1e-3 * size
        noise = ndimage.maximum_filter1d(ndimage.median_filter(np.pad(noise, 1, "edge"), 7), 3)
        if (broken := _unsteady(values[::step], turns_enough) & known.any(axis=0)).any():
            values = fill_gaps(values, known := known & ~broken)
        if (spikes := _outliers(values, noise, turn)).any():
            values = fill_gaps(values, known := known & ~spikes)
        if not known.all():
            data[order, row] = np.where(weights[order, row] > 0, values, 0)
            weights[order, row] *= known
        return int(np.count_nonzero(spikes)), int(broken.sum())

    outliers, broken = map(sum, zip(*parallel(mend, range(data.shape[1]))))
    return outliers, broken
