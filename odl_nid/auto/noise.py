"""Choosing the noise model, and with it the least-squares problem to choose all else on."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from odl_nid._base.layout import grid_of
from odl_nid._base.progress import Progress
from odl_nid._base.threads import together
from odl_nid._base.validate import Array
from odl_nid.methods.base import Latitude, Plan
from odl_nid.methods.minimising import TV
from odl_nid.methods.outer import linearised_at, pilot
from odl_nid.methods.trials import Trial
from odl_nid.methods.tv import first_guess, tv_trial
from odl_nid.model.measurement import Measurement
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.clipped import Clipped
from odl_nid.model.noise.grain import Grain, find_grain
from odl_nid.model.noise.identify import identify, limits_of, with_outliers
from odl_nid.model.noise.level import spread
from odl_nid.model.noise.neighbours import Evidence, from_neighbours
from odl_nid.model.noise.outliers import Around, HeavyTailed, Robust
from odl_nid.model.noise.spread import WHITE
from odl_nid.model.noise.stored import asked_for
from odl_nid.model.problem import Problem

_PASSES = 3
_SWAMPED = 3.0  # times the noise, from which a residual is the model's own error
_GROSS = 0.1  # of the data's range
_SAME_SCALE = 0.75
_COULD_BE_EDGES = 5.0  # Sharp edges can feign noise of this many times the grid's usual error.
_HALF_THE_VARIANCE = 0.5**0.5


class Settled(NamedTuple):
    measurement: Measurement
    problem: Problem
    #: The search for TV's weight on that problem, if it was needed on the way.
    tv: Trial | None = None


def grain_of(measurement: Measurement) -> Grain | None:
    """Return the grain of a picture that is to be denoised."""
    given = measurement.given
    if given.is_redundant:
        return None
    values = np.where(given.weights > 0, given.data, np.nan)
    return find_grain(values.reshape(-1, *grid_of(given.operator.range).shape))


def _limits(given: Problem) -> tuple[float | None, float | None]:
    step = len(given.data) >> 20 | 1
    return limits_of(given.data[::step][given.weights[::step] > 0])


def _guess(problem: Problem) -> Plan:
    return first_guess(problem.few_rows(), Plan(TV))


def _fitted(model: NoiseModel, evidence: Evidence) -> NoiseModel:
    near = evidence.data - evidence.errors
    base = model._innermost()
    return model.fitted(base._first_prediction(near, near), evidence.data, evidence.weights)


def _beside_neighbours(given: Problem, values: Array, axes: Any = None) -> Evidence | None:
    values, weights = (each.reshape(given.samples.shape) for each in (values, given.weights))
    axes = axes or range(-grid_of(given.operator.range).ndim, 0)
    return from_neighbours(values, weights, axes, given.is_redundant)


def _outliers_in(given: Problem, values: Array, base: NoiseModel) -> NoiseModel:
    """A spot may cover many pixels of one view, so in dense views only the next ones count."""
    dense = given.has_dense_views
    evidence = _beside_neighbours(given, values, [0] if dense else None)
    return with_outliers(evidence, base, streaks=dense) if evidence else base


def _identified(given: Problem) -> NoiseModel | None:
    """Return the model of independent noise, or None if the samples have too few neighbours."""
    if (evidence := _beside_neighbours(given, given.data)) is None:
        return None
    model = identify(evidence, _limits(given))
    if given.has_dense_views and not isinstance(model, Around):
        return _outliers_in(given, given.data, model)
    return model


def _from_data(measurement: Measurement, asked: NoiseModel | None) -> NoiseModel:
    """Return the model that the samples' neighbours suggest."""
    given = measurement.given
    if asked:
        return _fitted(asked, _beside_neighbours(given, given.data) or _flat(given))
    model, grain = together(lambda: _identified(given), lambda: grain_of(measurement))
    if model is None:
        return _fitted(WHITE, _flat(given))
    if grain is None or isinstance(model, Robust):
        return model
    if model._innermost() != WHITE and not any(grain.blurs):
        return model
    return replace(model, base=grain, scale=1.0) if isinstance(model, Clipped) else grain


def _flat(given: Problem) -> Evidence:
    typical = np.median(given.data[given.weights > 0])
    return Evidence.of_fit(np.full_like(given.data, typical), given.data, given.weights)


def _on_grid(
    measurement: Measurement,
    asked: NoiseModel | None,
    progress: Progress,
) -> Settled:
    model, given, is_quiet = _from_data(measurement, asked), measurement.given, False
    if not asked and model != WHITE and given.has_views and measurement._is_bare:
        plain = _guess(given)
        cells = given.model_error(plain.contrast)
        is_quiet = plain.noise < cells
        if not is_quiet and plain.noise < _COULD_BE_EDGES * cells:
            is_quiet = _is_structure(measurement, plain, progress)
        if is_quiet:
            # The grid's own errors outweigh the noise, so only gross outliers are worth a model.
            model = HeavyTailed(cells) if isinstance(model, Robust) else WHITE
    measurement = replace(measurement, noise=model)
    problem = measurement.first()
    if not measurement.needs_pilot:
        return Settled(measurement, problem)
    model = measurement.noise
    if isinstance(model, Around):  # Outliers would mislead the estimate of the noise.
        problem = replace(problem, noise_level=model.scale)
    for _ in range(2 if measurement.nonlinear else 1):  # The first tangent tells the weight badly.
        measurement, solution = pilot(measurement, _guess(problem), progress)
        problem = linearised_at(measurement, solution)
    if not asked and isinstance(model, Robust) and problem.is_redundant:
        # What stands out from its neighbours may be a thin wire, which the image explains.
        # Nor is a model's own error an outlier: that spreads over neighbouring samples.
        given = measurement.given
        residual = measurement.predicted(solution.projections) - given.data
        weights = replace(measurement, noise=model.base).linearised(residual + given.data).weights
        errors = np.abs(np.sqrt(weights) * residual)[weights > 0] / model._scale
        is_swamped = spread(errors) > _SWAMPED
        if is_quiet:
            is_swamped |= np.abs(residual[weights > 0]).max() < _GROSS * np.ptp(given.data)
        if is_swamped or _outliers_in(replace(given, weights=weights), residual, WHITE) == WHITE:
            return _on_grid(measurement, model.base, progress)
    return Settled(measurement, problem)


def _evened(given: Problem, weights: Array, residual: Array) -> Array:
    """Return weights with which all channels scatter alike, so that none passes for outliers."""
    weights = weights.astype(float)
    if given.samples.parts:
        errors = np.sqrt(weights) * residual
        whole = spread(errors[weights > 0])
        for trust, own in zip(given.samples.split(weights), given.samples.split(errors)):
            if trust.any() and (scatter := spread(own[trust > 0])):
                trust *= (whole / scatter) ** 2
    return weights


def _is_structure(measurement: Measurement, plain: Plan, progress: Progress) -> bool:
    """Tell whether an image explains most of what sets the samples apart from their neighbours."""
    given = measurement.given
    residual = pilot(measurement, plain, progress)[1].residual
    before, after = _beside_neighbours(given, given.data), _beside_neighbours(given, residual)
    if before is None or after is None:
        return False
    is_bright = before.prediction > np.percentile(before.prediction, 99) / 2
    return spread(after.errors[is_bright]) < _HALF_THE_VARIANCE * spread(before.errors[is_bright])


def _evidence(measurement: Measurement, tv: Trial) -> tuple[Evidence, Evidence]:
    """Return how a search's images fit their own samples, and how they predict the others."""
    given = measurement.given
    own, other, tested = np.zeros((3, len(given.data)))
    counts = np.zeros(len(given.data))
    for fold, solution in zip(tv.folds, tv.solutions):
        prediction, trained = measurement.predicted(solution.projections), np.ones(len(own), bool)
        trained[fold.places] = fold.offsets.any()
        own += trained * prediction
        counts += trained
        other[fold.places], tested[fold.places] = prediction[fold.places], 1
    own = np.where(counts > 0, own / np.maximum(counts, 1), other)
    seen = given.weights * ((own != 0) | (given.data != 0))  # Not what a mask sets to zero.
    evened = _evened(given, seen, own - given.data)
    return Evidence.of_fit(own, given.data, evened), Evidence.of_fit(
        other, given.data, seen * tested
    )


def _by_search(
    measurement: Measurement,
    asked: NoiseModel | None,
    latitude: Latitude,
) -> Settled:
    """Without neighbours, only a solve with a fair weight leaves telling residuals."""

    def search(problem: Problem) -> Trial:
        return tv_trial(problem, replace(_guess(problem), nonnegative=latitude.sign), latitude)

    start = _fitted(asked, _flat(measurement.given)) if asked else WHITE
    measurement = replace(measurement, noise=start)
    problem = measurement.first()
    tv = search(problem)
    for count in range(_PASSES):
        own, other = _evidence(measurement, tv)
        if not len(other.data):
            break
        model = asked or _without_scales(identify(own, _limits(measurement.given)))
        if count and not asked and isinstance(before := measurement.noise, Robust):
            model = model if isinstance(model, Robust) else _without_scales(before)
        # A sample that is cast out must be able to return, so scales are those of held-out errors.
        model, before = model.fitted(*other[:3]), measurement.noise
        measurement = replace(measurement, noise=model)
        if not measurement.needs_pilot:
            break
        if count and measurement.nonlinear is None and _is_like(model, before):
            return Settled(replace(measurement, noise=before), problem, tv)
        gain = float(measurement.first().weights.mean() / problem.weights.mean())
        changed_units = model._innermost() != before._innermost() and measurement.nonlinear is None
        measurement, solution = pilot(
            measurement, tv.plan.stronger(gain if changed_units else 1), latitude.progress
        )
        problem = linearised_at(measurement, solution)
        tv = search(problem)
    if measurement.is_fixed and problem.score:
        return Settled(measurement, measurement.first())
    return Settled(measurement, problem, tv)


def _without_scales(model: NoiseModel) -> NoiseModel:
    if isinstance(model, Around):
        return replace(model, scale=None, base=_without_scales(model.base))  # type: ignore[type-var]
    return model


def _is_like(model: NoiseModel, before: NoiseModel) -> bool:
    if isinstance(model, Around) and isinstance(before, Around):
        return type(model) is type(before) and model._scale > _SAME_SCALE * before._scale
    return type(model) is type(before)


def settle_noise(measurement: Measurement, wish: NoiseModel | str, latitude: Latitude) -> Settled:
    """Give the measurement its noise model, with every parameter set."""
    asked = asked_for(wish, measurement.given.data, measurement.given.weights)
    if asked and (plain := replace(measurement, noise=asked)).is_fixed:
        return Settled(plain, plain.first())
    if measurement.given.on_grid:
        return _on_grid(measurement, asked, latitude.progress)
    return _by_search(measurement, asked, latitude)
