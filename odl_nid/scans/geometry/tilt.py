"""Turning projections in the detector's plane, so that the rotation axis is upright."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array
from odl_nid.estimate.axis import Refined, refined_axis
from odl_nid.estimate.fit import VIEWS
from odl_nid.estimate.sample import Sample, spread_over
from odl_nid.scans.corrections.detector import filled
from odl_nid.scans.corrections.repairs import repair
from odl_nid.scans.geometry.reading import Reading

_APRON = 4  # Rows beyond those that are needed, for the spline.
_LEAST_HEIGHT, _ROUNDS, _COSINES = 5, 3, 18
_LEAST_ERROR, _LEAST_LEAN = 0.01, 0.2  # columns
_FITS_NO_AXIS = 0.15  # of the data, unexplained in a single row
_SHOWN = 5.0  # the gain in log-likelihood
_WORSE, _MOST_TILT = 1.1, 20.0  # times what stays unexplained, and degrees


class _Line(NamedTuple):
    axis: Refined
    #: In columns per row, with its standard error.
    slope: float
    error: float


def upright(
    read: Callable[[range], tuple[Array, Array]],
    rows: range,
    shape: tuple[int, int],
    pivot: tuple[float, float],
    degrees: float,
) -> tuple[Array, Array]:
    """Return some rows of a detector of ``shape``, turned about the (row, column) ``pivot``.

    ``degrees`` is positive if the axis's column rises with the row.
    """
    if not degrees:
        return read(rows)
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    down, across = np.array(rows)[:, None] - pivot[0], np.arange(shape[1]) - pivot[1]
    places = np.array([pivot[0] + cos * down - sin * across, pivot[1] + sin * down + cos * across])
    first = int(np.clip(places[0].min() - _APRON, 0, shape[0] - 1))
    data, weights = read(
        range(first, int(np.clip(places[0].max() + _APRON + 1, first + 1, shape[0])))
    )
    data, on_detector = (
        filled(data, weights > 0),
        np.abs(places[1] - (shape[1] - 1) / 2) <= shape[1] / 2,
    )
    places[0] -= first

    def turn(view: int) -> tuple[Array, Array]:
        trust = on_detector * ndimage.map_coordinates(
            weights[view], places, order=0, mode="nearest"
        )
        return (trust > 0) * ndimage.map_coordinates(data[view], places, mode="nearest"), trust

    values, trust = zip(*parallel(turn, range(len(data))))
    return np.array(values), np.array(trust)


def _line(sample: Sample, heights: Array, axis: float) -> _Line:
    """Fit the axis in each row of ``sample``, and a line through those."""
    rows = [refined_axis(sample.rows([k]), axis, _COSINES) for k in range(len(heights))]
    places, errors, unexplained = np.array(rows).T
    errors = np.hypot(errors, _LEAST_ERROR)
    line, covariance = np.polyfit(heights, places, 1, w=1 / errors, cov="unscaled")
    scatter = np.sum(((np.polyval(line, heights) - places) / errors) ** 2) / max(len(rows) - 2, 1)
    axis_error, slope_error = np.sqrt(np.diag(covariance) * max(scatter, 1))[::-1]
    return _Line(Refined(line[1], axis_error, float(unexplained.mean())), line[0], slope_error)


def find_tilt(reading: Reading) -> tuple[Refined, float]:
    """Return the axis at the central row and its tilt in degrees, or 0 if none is shown.

    The axis is fitted in several rows, the detector is turned upright by their line, and so on.
    """
    survey, (views, rows, columns) = reading.survey, reading.raw.frames.shape
    busy, level, reverse = np.sort(survey.busy_rows()), reading.refined, reading.best.reverse
    if np.ptp(survey.rows[busy]) < _LEAST_HEIGHT or survey.is_interior:
        return level, 0.0
    if level.unexplained > _FITS_NO_AXIS:
        return level, 0.0
    heights = survey.rows[busy] - reading.central_row
    first = line = _line(reading.sample(reverse, busy), heights, level.place)
    if (line.slope / line.error) ** 2 / 2 < _SHOWN or abs(line.slope) * rows < _LEAST_LEAN:
        return level, 0.0
    picks = spread_over(views, VIEWS)
    detector, tilt = survey.detector.pick(picks), 0.0

    def read(part: range) -> tuple[Array, Array]:
        data, weights = detector.read(part)
        if reading.stated.repair:
            repair(data, weights, reading.angles[picks])
        return data - survey.air[picks, None, None].astype(np.float32), weights

    for _ in range(_ROUNDS):
        tilt += math.degrees(math.atan(line.slope))
        pivot = reading.central_row, line.axis.place
        parts = (
            upright(read, range(k, k + 1), (rows, columns), pivot, tilt) for k in survey.rows[busy]
        )
        data, weights = (np.concatenate(each, axis=1) for each in zip(*parts))
        sample = reading.sample_of(data, weights > 0, picks, reverse)
        line = _line(sample, heights, line.axis.place)
        if abs(line.slope) < line.error:
            break
    tilt = round(tilt + math.degrees(math.atan(line.slope)), 3)
    # The rows of a cone are not quite fans, which can look like a tilt.
    if line.axis.unexplained > first.axis.unexplained * _WORSE or abs(tilt) > _MOST_TILT:
        return level, 0.0
    return line.axis, tilt
