"""Telling the kind of noise from how samples lie about their predictions.

White Gaussian noise is kept unless the samples clearly speak against it. The thresholds are from
examples/benchmarks/noise.py, on other seeds than it reports, and from photographs.
"""

from dataclasses import replace

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.clipped import Clipped
from odl_nid.model.noise.level import spread
from odl_nid.model.noise.neighbours import Evidence
from odl_nid.model.noise.outliers import HeavyTailed, Impulsive
from odl_nid.model.noise.spread import WHITE, Gaussian, Multiplicative, Poisson

_LEAST_SAMPLES = 60
# Growth: the groups by signal, the least ratio of their variances, and the share of their scatter
# that a law may leave.
_GROUPS, _GROWTH, _LAW_LEAVES = 8, 3.0, 0.3
# The variance of a group's log variance, times its size, and the χ² that a law must explain.
_LOG_SCATTER, _CLEAR = 4.0, 12.0
_WIDEST_RANGE = 400  # of variances
# Outliers: their distance in deviations, their least number, and the variance that they must add.
_OUT, _OUT_IF_SKEWED, _FAR_OUT = 4.0, 9.0, 8.0
_LEAST_OUTLIERS, _HARM = 2, 0.12
_WILD = 10.0
_IN_PLAIN_PLACES = 0.2  # Their least energy where the image is plain, over that anywhere.
_MOSTLY, _ALL = 0.7, 0.95
_FAR_SHARE = 0.45  # of the outliers, from which they are a kind of their own
# Limits: the least number of samples on one, and its ratio to the number on the next values.
_LEAST_CLIPPED, _PILE = 5, 4


def _calm(evidence: Evidence) -> Evidence:
    return evidence.only(evidence.unrest <= np.median(evidence.unrest))


def _are_counts(evidence: Evidence) -> bool:
    """Low counts are too coarse for a robust spread, but have a variance that equals their mean."""
    values = np.unique(evidence.data)
    if not 1 < len(values) < 100 or values[0] != 0:
        return False
    counts = evidence.data / values[1]
    is_whole = np.abs(counts - np.rint(counts)).max() < 1e-3
    ratio = np.mean((evidence.errors / values[1]) ** 2) / counts.mean()
    return bool(is_whole and 0.5 < ratio < 1.5)


def _growth(evidence: Evidence) -> NoiseModel:
    """Return the law by which the variance grows with the signal, or white noise."""
    if _are_counts(evidence):
        return Poisson().fitted(*evidence[:3])
    count = min(len(evidence.data) // _LEAST_SAMPLES, _GROUPS)
    if count < 3:
        return WHITE
    order = np.argsort(evidence.prediction, kind="stable")
    groups = [_calm(evidence.only(each)) for each in np.array_split(order, count)]
    signals = np.array([max(np.median(each.prediction), 0) for each in groups])
    variances = np.array([np.percentile(each.weights * each.errors**2, 70) for each in groups])
    if not variances.max() or not signals.max():
        return WHITE
    logs = np.log(np.maximum(variances, variances.max() / _WIDEST_RANGE))
    mean = float(signals.mean())
    laws = [(power, mean * share) for power in (1, 2) for share in np.geomspace(0.05, 3, 9)]
    left = [np.var(logs - power * np.log(signals + floor)) for power, floor in laws]
    power, floor = laws[int(np.argmin(left))]
    ratio = ((signals.max() + floor) / (signals.min() + floor)) ** power
    chance = _LOG_SCATTER / len(groups[0].data)
    is_clear = count * (np.var(logs) - min(left)) > _CLEAR * chance
    if ratio < _GROWTH or not is_clear or min(left) > max(_LAW_LEAVES * np.var(logs), 2 * chance):
        return WHITE
    if power == 2:
        return Multiplicative(float(floor))
    return Poisson(float(floor)) if floor < 0.2 * mean else Gaussian(growth=float(1 / floor))


def _scale_and_distances(evidence: Evidence, base: NoiseModel) -> tuple[float, Array]:
    roots = np.sqrt(base.linearised(*evidence[:3])[1])
    errors = roots * evidence.errors
    scale = spread(errors[errors != 0]) if errors.any() else 1.0
    # No deviation is known to better than the step between the data's values.
    steps = np.diff(np.unique(evidence.data))
    step = steps.min() if steps.size else 0.0
    return scale, roots * evidence.excess / np.maximum(scale, roots * step)


def _are_detail(energies: Array, span: Array) -> bool:
    """Outliers fall anywhere. Thin lines and corners also stand out, but only beside their like."""
    is_plain = span <= min(np.median(span), 2 * np.percentile(span, 5))
    return bool(energies[is_plain].mean() < _IN_PLAIN_PLACES * energies.mean())


def _are_lights(evidence: Evidence, out: Array, scale: float) -> bool:
    """Tell whether a picture's outliers are all bright points on black, as stars and beads are."""
    is_black = evidence.prediction <= np.percentile(evidence.prediction, 1) + _OUT * scale
    are_lights = (is_black & (evidence.errors > 0))[out]
    return bool(evidence.span.any() and are_lights.sum() > _ALL * len(are_lights))


def with_outliers(evidence: Evidence, base: NoiseModel, streaks: bool = False) -> NoiseModel:
    """Return ``base``, or a model of the outliers beside it. They must show in calm places.

    Where each one ``streaks`` across the image, a few that lie very far out are enough.
    """
    if np.ptp(evidence.data) == 0:
        return base
    scale, distances = _scale_and_distances(evidence, base)
    out = distances > (_OUT if isinstance(base, Gaussian) else _OUT_IF_SKEWED)
    if _are_detail(out * distances**2, evidence.span) or _are_lights(evidence, out, scale):
        return base
    calm = evidence.unrest <= np.median(evidence.unrest)
    distances, values, out = distances[calm], evidence.data[calm], out[calm]
    are_wild = streaks and np.count_nonzero(distances > _WILD) >= _LEAST_OUTLIERS
    are_many = out.sum() >= _LEAST_OUTLIERS and np.sum(distances[out] ** 2) >= _HARM * len(out)
    if not (are_wild or are_many):
        return base
    # Impulses at the end of the range lie beyond their prediction, and clipped samples short of it.
    sides = np.sign(evidence.errors[calm])
    ends = [
        end
        for end, side in ((evidence.data.min(), -1), (evidence.data.max(), 1))
        if np.sum(out & (values == end) & (sides == side)) > 2
    ]
    if np.isin(values[out], ends).mean() > _MOSTLY:
        return Impulsive(scale, tuple(ends), base)
    if not are_many or np.mean(distances[out] > _FAR_OUT) > _FAR_SHARE:
        return Impulsive(scale, base=base)
    return HeavyTailed(scale, base=base)


def limits_of(data: Array) -> tuple[float | None, float | None]:
    """Return the lowest and the highest value, where samples pile up on them."""
    values, counts = np.unique(data, return_counts=True)
    if len(values) < 20:
        return None, None

    def limit(values: Array, counts: Array) -> float | None:
        piled = counts[0] >= max(_LEAST_CLIPPED, _PILE * counts[1:6].max())
        return float(values[0]) if piled else None

    return limit(values, counts), limit(values[::-1], counts[::-1])


def _noise_reaches(evidence: Evidence, limit: float, scale: float) -> bool:
    """Tell whether the noise scatters samples onto a limit from the unclipped side."""
    on = evidence.data == limit
    near = np.abs(evidence.data - limit) * np.sqrt(evidence.weights) < scale
    return bool(np.sum(near & ~on) > 0.1 * on.sum() and on.mean() > 0.01)


def identify(evidence: Evidence, limits: tuple[float | None, float | None]) -> NoiseModel:
    """Return the model that the samples call for. ``limits`` are those of all the data."""
    low, high = limits
    within = evidence.only(~np.isin(evidence.data, [end for end in limits if end is not None]))
    if len(within.data) < _LEAST_SAMPLES:
        within = evidence
    base = _growth(evidence if low == 0 else within)
    if low is not None and base != WHITE and (other := _growth(within)) == WHITE:
        base = base if _are_counts(evidence) else other
    model = with_outliers(evidence, base)
    if isinstance(model, Impulsive) and model.values:
        return replace(model, scale=_scale_and_distances(within, base)[0])
    model, scale = with_outliers(within, base), _scale_and_distances(within, base)[0]
    # Darkness without noise piles up at zero too, and so do counts.
    if low is not None and not (base == WHITE and _noise_reaches(evidence, low, scale)):
        low = None
    return model if low is None and high is None else Clipped(low, high, scale, model)
