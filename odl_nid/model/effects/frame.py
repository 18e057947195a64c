"""Where and when a scan's samples were taken, and reading them at other places."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from odl_nid._base.jit import kernel
from odl_nid._base.validate import Array
from odl_nid.operators.fbp import fill_gaps

_LOBES = 6  # Fewer would smooth the noise, which then passes for less than it is.
_FAINT = 0.08  # of the object


class Frame(NamedTuple):
    """Where and when the samples were taken. The arrays broadcast to (views, columns, rows)."""

    #: Each view's angle, in radians.
    angles: Array
    #: From −1 at the view that was taken first to 1 at the last.
    times: Array
    #: Each column's distance from the rotation axis, in pixels.
    columns: Array
    #: How many pixels one sample spans along the columns and the rows.
    spans: tuple[int, int] = (1, 1)
    #: Whether many views have air beside the object.
    has_air: bool = True
    is_parallel: bool = True
    #: A pixel's side along the columns and the rows, in the unit of the geometry.
    pitch: tuple[float, float] = (1.0, 1.0)
    #: From the source to the detector, in pixels. It is negative if the stage turns against the
    #: angles, and infinite for a parallel beam.
    source: float = np.inf
    #: The radians by which the detector is turned about the rotation axis.
    slant: float = 0.0
    #: How far from the axis there may be matter, in pixels as they appear at the axis.
    radius: float = 0.0
    #: While effects are fitted, the projections' derivative with respect to the angle.
    turning: Array | None = None
    #: Whether each row's rays stay near one plane across the axis, as they do on a circle.
    in_planes: bool = True


def slope(values: Array, axis: int) -> Array:
    """Return the derivative per sample, to fourth order."""
    return ndimage.correlate1d(values, np.array([1, -8, 0, 8, -1]) / 12, axis, mode="nearest")


def slope_across(projections: Array, frame: Frame) -> Array:
    """Return the derivative along the columns, per pixel."""
    return slope(projections, 1) / frame.spans[0]


def slope_in_angle(projections: Array, frame: Frame) -> Array:
    """Return the derivative with respect to the angle."""
    if frame.turning is not None:
        return frame.turning
    steps = np.gradient(frame.angles, axis=0)
    return np.gradient(projections, axis=0) / np.where(steps != 0, steps, np.inf)


def outer_air(profile: Array) -> Array:
    """Tell which pixels of a mean view (columns, rows) lie in the air at the detector's ends."""
    # The air may fill far less than a tenth of the columns.
    at_ends = max(np.median(profile[:3]), np.median(profile[-3:]))
    faint = profile < min(np.percentile(profile, 10), at_ends) + _FAINT * np.ptp(profile)
    ends = np.logical_and.accumulate(faint), np.logical_and.accumulate(faint[::-1])[::-1]
    margin = np.ones((2 * min(len(profile) // 40 + 1, 8) + 1, 1), bool)
    return ndimage.binary_erosion(ends[0] | ends[1], margin, border_value=1)


@kernel
def _lanczos(values: Array, places: Array, out: Array) -> None:
    """Set ``out[v, c]`` to ``values[v]`` at the column ``places[v, c]``."""
    shares, last = np.empty(2 * _LOBES), values.shape[1] - 1
    for view in range(len(out)):
        rest = -1.0
        for column in range(out.shape[1]):
            whole = int(np.floor(places[view, column]))
            if abs(places[view, column] - whole - rest) > 1e-4:
                rest = places[view, column] - whole
                for tap in range(2 * _LOBES):
                    distance = tap + 1 - _LOBES - rest
                    shares[tap] = np.sinc(distance) * np.sinc(distance / _LOBES)
                shares /= shares.sum()
            for tap in range(2 * _LOBES):
                source = min(max(whole + tap + 1 - _LOBES, 0), last)
                for row in range(out.shape[2]):
                    out[view, column, row] += shares[tap] * values[view, source, row]


def read_beside(data: Array, weights: Array, shifts: Array) -> tuple[Array, Array]:
    """Read each sample ``shifts`` samples further along the second axis.

    What lies beyond the detector gets no weight.
    """
    views, count = data.shape[:2]
    places = np.broadcast_to(np.arange(count)[:, None] + shifts, (views, count, 1))[..., 0]
    places = places.round(12)  # The kernel would underflow on a distance of 1e-200.
    out = np.zeros(data.shape, data.dtype)
    _lanczos(np.ascontiguousarray(fill_gaps(data, weights > 0)), places, out)
    nearest = np.rint(places).astype(int)[..., None]
    on_detector = (nearest >= 0) & (nearest < count)
    return out, on_detector * np.take_along_axis(weights, nearest.clip(0, count - 1), axis=1)


def rows_for_reading(shift: float) -> int:
    """Return how many neighbours `read_beside` needs for shifts up to this size."""
    return int(np.ceil(shift)) + _LOBES
