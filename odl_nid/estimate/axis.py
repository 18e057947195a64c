"""The rotation axis, and how well a way of reading a scan explains it."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from odl_nid._base.validate import Array
from odl_nid.estimate.consistency import Consistency, shadow_of
from odl_nid.estimate.fit import COLUMNS, DEGREE, VIEWS, fit_shared
from odl_nid.estimate.judge import PIXELS, SHOWN
from odl_nid.estimate.sample import Sample
from odl_nid.model.effects.base import fitted
from odl_nid.model.effects.flux import Flux
from odl_nid.model.effects.gain import Gain
from odl_nid.model.effects.response import Response
from odl_nid.model.effects.shifts import Shifts

_PLACES, _SPARE = 20, 4  # along the detector, and those at its ends where only an offset axis lies
_PEAKS = 3
_CUT = 0.15  # What an end reads in the mean view if the object goes on, as a share of the most.
_PRIOR_STEP, _MOST_STEPS = 100.0, 3
# The cosines, degree, columns and views with which readings are searched for, and compared.
_ROUGH, _FINE = (6, 26, 48, 60), (13, 44, 128, 120)
_COSINES, _MOST_DEGREE = 24, 70
PRECISE = 0.1  # The error in pixels from which an axis is worth fitting to more data.
_LEAST_FOR_OFFSET = 1.5 * np.pi  # In a shorter arc, an axis near an end would be of no use.


class Axis(NamedTuple):
    #: The share of the data's energy that is left, enlarged by the freedom that the image had.
    misfit: float
    #: In pixels from the zero of the sample's columns.
    place: float


class Refined(NamedTuple):
    place: float
    error: float
    #: The size of what no image explains beyond the noise, as a share of the data.
    unexplained: float


def _about(sample: Sample, place: float) -> Sample:
    """Move the axis. The frame's radius is given as a multiple of the detector's reach."""
    moved = sample.about(place)
    reach = np.abs(moved.frame.columns).max() + moved.frame.spans[0] / 2
    width = sample.data.shape[1] * sample.frame.spans[0]
    radius = min(sample.frame.radius * reach, max(reach, width))
    return moved._replace(frame=moved.frame._replace(radius=float(radius)))


def _misfit(sample: Sample, place: float, cosines: int, degree: int) -> float:
    """Turn the marginal likelihood into a share, so that different data can be compared."""
    model = Consistency(_about(sample, place), degree, cosines)

    @cache
    def likelihood(step: int) -> float:
        model.factorise(_PRIOR_STEP**step)
        return model.log_likelihood(_PRIOR_STEP**step)

    step, way = 0, -1 if likelihood(-1) > likelihood(0) else 1
    while abs(step) < _MOST_STEPS and likelihood(step + way) > likelihood(step):
        step += way
    energy = float(np.mean(model.coefficients**2)) or 1.0
    return math.exp(-2 * likelihood(step) / model.coefficients.size) / energy


def misfit_at(sample: Sample, place: float) -> float:
    cosines, degree, columns, views = _FINE
    return _misfit(sample.thinned(views).binned(columns), place, cosines, degree)


def _pivot(data: Array, columns: Array, angles: Array) -> float:
    """Return the column about which the centre of mass swings."""
    first, last = shadow_of(data)
    beside = np.concatenate([data[:, :first], data[:, last + 1 :]], axis=1)
    air = beside.mean(axis=(1, 2))[:, None] if beside.size else 0.0
    profiles = data[:, first : last + 1].mean(axis=2) - air
    waves = np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)]
    masses, moments = profiles.sum(axis=1), profiles @ columns[first : last + 1]
    pivot = np.linalg.lstsq(masses[:, None] * waves, moments)[0][0]
    return float(np.clip(pivot, columns[0], columns[-1]))


def find_axis(sample: Sample) -> list[Axis]:
    """Return the places that the axis may have, the best first.

    It lies where the centre of mass swings, or further toward an end that cuts the object off.
    """
    cosines, degree, columns, views = _ROUGH
    rough, some = sample.thinned(views).binned(columns), sample.thinned(VIEWS)
    lit = np.flatnonzero(some.weights.any(axis=(0, 2)))
    data, columns_lit = (
        each[:, lit[0] : lit[-1] + 1] for each in (some.filled, some.frame.columns)
    )
    first, last = columns_lit.ravel()[[0, -1]]
    pivot = _pivot(data, columns_lit.ravel(), some.frame.angles.ravel())
    # Near an axis that is set off to widen the view, the detector's end is hardly ever in the air.
    top, step = data.mean(axis=(0, 2)).max(), (last - first) / _PLACES
    at_ends = data[:, [0, -1]].mean(axis=2) + (not sample.frame.has_air) * top
    is_cut = at_ends.mean(axis=0) > _CUT * top
    is_offset = np.percentile(at_ends, 25, axis=0) > _CUT * top
    spare = np.where(is_offset & (np.ptp(some.frame.angles) > _LEAST_FOR_OFFSET), 0, _SPARE * step)
    lowest, highest = np.where(is_cut, (first + spare[0], last - spare[1]), pivot)

    def misfit(place: float) -> float:
        return _misfit(rough, place, cosines, degree)

    places = first + step * (np.arange(_PLACES) + 0.5)
    places = places[(places > lowest) & (places < highest)]
    misfits = np.array([misfit(each) for each in places])
    padded = np.pad(misfits, 1, constant_values=np.inf)
    minima = np.flatnonzero((misfits <= padded[:-2]) & (misfits <= padded[2:]))
    found = []
    for start in (pivot, *places[minima[np.argsort(misfits[minima])[:_PEAKS]]]):
        bounds = max(start - step, first), min(start + step, last)
        best = minimize_scalar(misfit, bounds=bounds, options={"xatol": step / 100})
        found.append(Axis(float(best.fun), float(best.x)))
    return sorted(found)


def refined_axis(sample: Sample, place: float, cosines: int = _COSINES) -> Refined:
    """Fit the axis whatever the flux, first alone and then beside the pixels' offsets.

    Those could hold a round object's axis at any wrong start.
    """
    for needed, views in (({PIXELS: math.inf}, VIEWS // 2), ({}, VIEWS)):
        small = _about(sample, place).thinned(views).binned(COLUMNS)
        fit = fit_shared(small, [], needed, _MOST_DEGREE, cosines=cosines, sees_flux=False)
        place += fit.axis
    found = Refined(place, fit.ruling.axis_error, fit.ruling.unexplained)
    if found.error < PRECISE or len(sample.data) < 2 * VIEWS:
        return found
    small = _about(sample, place).merged(VIEWS).binned(COLUMNS)  # Under heavy noise, all count.
    fit = fit_shared(small, [], {}, _MOST_DEGREE, cosines=cosines, sees_flux=False)
    return min(
        found,
        Refined(place + fit.axis, fit.ruling.axis_error, found.unexplained),
        key=lambda e: e.error,
    )


def axis_beside_effects(sample: Sample, place: float, is_stretched: bool) -> Refined:
    """Fit the axis together with the faults that any scanner may have."""
    small, kinds = (
        _about(sample, place).binned(COLUMNS).thinned(VIEWS),
        [Gain() if is_stretched else Flux(), Response(), Shifts()],
    )
    starts = {each.name: fitted(each) for kind in kinds if (each := kind.guess(*small))}
    fit = fit_shared(small, kinds, {each.name: SHOWN for each in kinds}, DEGREE, starts)
    return Refined(place + fit.axis, fit.ruling.axis_error, fit.ruling.unexplained)
