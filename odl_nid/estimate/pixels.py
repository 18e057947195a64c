"""The faults of single pixels, told from the object by how they behave as it turns.

A pixel's fault is the same in all views, and knows nothing of the axis. It is measured in the mean
view, in turns with an image whose clear edges are taken off that.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from odl_nid._base.threads import parallel, serial_blas
from odl_nid._base.validate import Array
from odl_nid.estimate.images import Plane, edges_of
from odl_nid.estimate.judge import SHOWN
from odl_nid.estimate.octaves import bands_of, faults_of, mirrored
from odl_nid.estimate.sample import HALF_TURN, Sample
from odl_nid.estimate.specks import specks_of
from odl_nid.estimate.sums import between_neighbours, sums_over_views
from odl_nid.model.effects.base import Effect, Frame, fitted
from odl_nid.operators.fbp import fill_gaps

_HARMONICS = (2, 4, 6)  # Even ones are alike in opposite views, as a pixel's fault is.
_NARROW = 3  # octaves. Broad drifts and gains would take up the object's turning.
_ROUNDS, _ROWS_AT_ONCE = 3, 8
_IMAGE_COLUMNS, _FEWEST_COLUMNS, _COLUMNS_PER_VIEW = 384, 64, 2.5
# In a row of more samples, faults that are fainter than this share of the noise get no image.
_CHEAP, _FAINT = 1 << 17, 0.3


def _amounts(surplus: Array, known: Array, patterns: list[Array], frame: Frame) -> list[Array]:
    """Return for each pattern its amount in each pixel, then those of its waves, and then its
    amount beside a sway.
    """
    turns = frame.angles.reshape(-1, 1) * _HARMONICS
    waves = np.stack([np.cos(turns), np.sin(turns)], axis=2).reshape(len(turns), -1)
    courses = np.linalg.qr(np.c_[np.ones(len(turns)), waves])[0] * len(turns) ** 0.5
    angles = frame.angles.ravel()
    steady = np.linalg.pinv(np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)])[0]
    courses = np.c_[courses * np.sign(courses[0, 0]), len(angles) * steady].astype(surplus.dtype)
    found = list[Array]()
    for pattern in patterns:
        energy = known * sums_over_views(np.ones_like(courses[:, :1]), pattern, pattern)[0]
        sums = sums_over_views(courses, pattern, surplus)
        for earlier, amounts in zip(patterns, found):
            sums = sums - amounts[0] * sums_over_views(courses, pattern, earlier)
        sums = known * sums
        amounts = sums / (energy + 1e-3 * energy.mean() + 1e-30)
        found.append(fill_gaps(amounts.astype(float), np.broadcast_to(energy > 0, amounts.shape)))
    return found


def _estimate(
    effect: Effect, sample: Sample, others: Sequence[Effect], edges: Array | None = None
) -> tuple[Effect, Array]:
    """Return the effect as the data show it beside ``edges``, and each row's gain from it."""
    data, first = sample.filled, sample.rows(np.s_[:1]).corrected(others).frame
    frame = first._replace(columns=first.columns.mean(axis=0, keepdims=True))
    patterns = [np.asarray(e, data.dtype) for e in effect.patterns(between_neighbours(data), frame)]
    known, parameters, gains = sample.weights.max(axis=0) > 0, [], []
    plain = beside = _amounts(data, known, patterns, frame)
    if edges is not None:
        # Undoing the others on the prediction shows, to first order, what they would add to it.
        undone = Sample(edges, np.ones_like(edges), sample.frame).corrected(others)
        beside = _amounts(data - (2 * edges - undone.data), known, patterns, frame)
    for number, (seen, amounts) in enumerate(zip(plain, beside)):
        other, _ = mirrored(seen[:1], frame)
        specks, gain = specks_of(seen[0], seen[1:-1], other[0])
        amounts = np.concatenate([amounts[:1] - specks, amounts[1:-1], amounts[-1:] - specks])
        bands = bands_of(amounts, seen[0] - specks, frame, _NARROW if number else None)
        faults, of_bands = map(sum, zip(*map(faults_of, bands)))
        gains.append(gain + of_bands)
        is_shown = (gains[-1] > SHOWN) | (number == 0)
        parameters.append(is_shown * (specks + faults))
    return effect.with_parameters(np.array(parameters)[:, None]), np.max(gains, axis=0)


def first_estimate(
    effect: Effect, sample: Sample, others: Sequence[Effect]
) -> tuple[Effect, Array]:
    """Return an estimate that needs no image, and each row's gain in log-likelihood from it."""
    return _estimate(effect, sample, others)


def _fit_rows(effect: Effect, sample: Sample, others: Sequence[Effect]) -> Array:
    """Fit in turns with the clear edges of the image, in the rows for which that pays."""
    parameters = fitted(first_estimate(effect, sample, others)[0])
    views, columns, _ = sample.data.shape
    noise = np.median(np.abs(np.diff(sample.data[:: views // 50 + 1], axis=1)), axis=(0, 1))
    is_strong = parameters[0, 0].std(axis=0) > _FAINT * noise
    rows = sample.weights.max(axis=0).any(axis=0) & (is_strong | (views * columns <= _CHEAP))
    # The image of too few views, or of too short an arc, has streaks for edges.
    arc = np.ptp(sample.frame.angles)
    width = min(int(_COLUMNS_PER_VIEW * views * np.pi / max(arc, np.pi)), _IMAGE_COLUMNS)
    rows &= sample.frame.in_planes
    if not rows.any() or arc < HALF_TURN or width < min(_FEWEST_COLUMNS, columns):
        return parameters
    sample, effect = sample.rows(rows), effect.with_parameters(parameters[..., rows])
    plane = Plane(sample.corrected(others).binned(width).frame)
    for _ in range(_ROUNDS):
        data = sample.corrected([effect, *others]).binned(width).filled
        images = (edges_of(plane.image(row), plane.inside) for row in np.moveaxis(data, 2, 0))
        edges = np.stack([plane.project(each) for each in images], axis=2)
        effect = _estimate(effect, sample, others, _unbinned(edges, columns))[0]
    parameters[..., rows] = fitted(effect)
    return parameters


def fit_pixels(effect: Effect, sample: Sample, others: Sequence[Effect]) -> Effect:
    """Return the effect fitted beside the ``others``. Each row is fitted alone, so slabs agree."""
    others = [each for each in others if each.per != "pixel" and not each.rows_reached()]
    starts = range(0, sample.data.shape[2], _ROWS_AT_ONCE)
    with serial_blas():
        parts = parallel(
            lambda first: _fit_rows(
                effect, sample.rows(np.s_[first : first + _ROWS_AT_ONCE]), others
            ),
            starts,
        )
    return effect.with_parameters(np.concatenate(parts, axis=3))


def _unbinned(values: Array, columns: int) -> Array:
    span = columns // values.shape[1]
    if span == 1:
        return values
    stretched = fft.idct(fft.dct(values, axis=1), n=span * values.shape[1], axis=1) * span
    return np.pad(stretched, [(0, 0), (0, columns - stretched.shape[1]), (0, 0)], "edge")
