"""Which effects a scan has. One is applied only if the data then fit, and the FBP is no rougher."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from odl_nid._base.notes import Note
from odl_nid._base.threads import serial_blas
from odl_nid.estimate.cupping import cupping_of
from odl_nid.estimate.fit import COLUMNS, DEGREE, VIEWS, Amounts, Fit, effects_with, fit_shared
from odl_nid.estimate.images import roughening
from odl_nid.estimate.judge import EFFECT_FITS, LEAST_VISIBLE, SHOWN, SLIGHT, Ruling
from odl_nid.estimate.pixels import first_estimate
from odl_nid.estimate.sample import HALF_TURN, Sample, spread_over
from odl_nid.model.effects.base import SHARED_AXES, Effect, fitted
from odl_nid.model.effects.fan import Slant
from odl_nid.model.effects.lens import Lens
from odl_nid.model.effects.response import Response
from odl_nid.model.effects.wishes import Wishes, in_order

_MOST_ROWS, _ROWS_FOR_PIXELS = 128, 4
_VIEWS_AT_ONCE = 400
_FOR_CUPPING = 192  # views and columns
# Sharper edges also seem rougher, so an effect that explains the misfit may roughen by this share.
# One that explains only a part of it must at least show in the FBP.
_SHARPER, _SMOOTHER = 0.15, 0.01
# These overrule what was stated, and must remove this share of the misfit's energy.
_OVERRULING, _MOST_OF_MISFIT = ("angles", "motion", "lens", "distance", "slant"), 0.9


class Findings(NamedTuple):
    #: In the order in which they are undone. Those of single pixels may still lack parameters.
    effects: list[Effect]
    #: The pixels by which the axis lies further, once the effects are taken out.
    axis: float = 0.0
    notes: tuple[Note, ...] = ()


def find_effects(sample: Sample, wishes: Wishes, planes: slice | None = None) -> Findings:
    """Decide on the ``wishes``, and fit what the rows share.

    For a cone, ``planes`` are the rows about its middle, which together see one plane.
    """
    for each in wishes.forced:
        if each.per not in SHARED_AXES:
            raise ValueError(f"{each.name}.per must be view, pixel or scan; got {each.per!r}")
    if not sample.frame.is_parallel and any(isinstance(each, Slant) for each in wishes.tried):
        wishes = wishes.without(Lens)  # A slant bends the columns just as a lens's square does.
    given = [each for each in wishes.forced if each.parameters is not None]
    wanted = [each for each in (*wishes.forced, *wishes.tried) if each.parameters is None]
    if not wanted or not sample.weights.any():
        return Findings(in_order(given))
    needed = {each.name: -math.inf if each in wishes.forced else SHOWN for each in wanted}
    of_pixels = [each for each in wanted if each.per == "pixel"]
    shared = [each for each in wanted if each.per != "pixel"]
    with serial_blas():
        rest = sample.corrected(in_order(given))
        guesses = _guesses(rest, shared, of_pixels)
        # What has no patterns cannot be weighed, so its guess stands.
        standing = [
            each
            for each in guesses
            if not each.patterns(rest.data[:2, :, :1], rest.views(np.s_[:2]).frame)
        ]
        starts = {each.name: fitted(each) for each in guesses if each not in standing}
        small = (
            rest.corrected(standing).binned(COLUMNS, _MOST_ROWS)
            if planes is None
            else rest.rows(planes).binned(COLUMNS, 1)
        )
        fit, declined = _confirmed(small, shared, needed, starts)
        axis = fit.axis if fit.effects else 0.0
        effects = _with_cupping(small.about(axis), fit, shared)
        others = in_order([*given, *standing, *effects])
        shown = [
            e for e in of_pixels if pixel_gain(e, sample.about(axis), others) >= needed[e.name]
        ]
    notes = *declined_notes(declined), *_remarks(fit.ruling, [*effects, *shown], sample)
    return Findings(in_order([*others, *shown]), axis, notes)


def _guesses(sample: Sample, shared: Sequence[Effect], of_pixels: Sequence[Effect]) -> list[Effect]:
    guesses = [each.guess(*sample) for each in shared]
    if any(guesses) and of_pixels:  # A faulty pixel must not pass for something else.
        sample = sample.corrected([first_estimate(each, sample, [])[0] for each in of_pixels])
        guesses = [each.guess(*sample) for each, guess in zip(shared, guesses) if guess]
    return [each for each in guesses if each]


def pixel_gain(effect: Effect, sample: Sample, others: Sequence[Effect]) -> float:
    """Return the largest gain of a few rows."""
    rows = spread_over(sample.data.shape[2], _ROWS_FOR_PIXELS)
    others = [each for each in others if each.per != "pixel" and not each.rows_reached()]
    return float(first_estimate(effect, sample.rows(rows), others)[1].max())


def _confirmed(
    sample: Sample, kinds: Sequence[Effect], needed: Mapping[str, float], starts: Amounts
) -> tuple[Fit, dict[str, str]]:
    """Return the fit of the effects that hold up, and the objection to each that falls short."""
    declined: dict[str, str] = {}
    views, some = len(sample.data), sample.thinned(VIEWS)
    picks = spread_over(views, VIEWS)
    starts = {
        name: each[:, picks] if each.shape[1] == views else each for name, each in starts.items()
    }
    while True:
        fit = fit_shared(some, kinds, needed, DEGREE, starts)
        moved = some.about(fit.axis)
        changes = {
            each.name: roughening(
                moved.corrected([e for e in fit.effects if e is not each]),
                moved.corrected(fit.effects),
            )
            for each in fit.effects
            if math.isfinite(needed[each.name])
        }
        if not (objections := _objections(fit.ruling, changes, sample.frame.has_air)):
            fit = _in_all_views(sample, fit)
            objections = _objections(fit.ruling, changes, sample.frame.has_air)
        if not objections:
            return fit, declined
        declined |= objections
        kinds = [each for each in kinds if each.name in fit.amounts.keys() - objections.keys()]


def declined_notes(objections: Mapping[str, str]) -> tuple[Note, ...]:
    """Return a note that names the effects at which the data only hint."""
    listed = ", ".join(f"{name} ({why})" for name, why in sorted(objections.items()))
    text = f"{listed}; naming an effect forces it"
    return (Note("not applied", text, "effects"),) if objections else ()


def _objections(ruling: Ruling, roughenings: Mapping[str, float], has_air: bool) -> dict[str, str]:
    """Return what speaks against each effect that falls short. It makes the FBP so much rougher."""
    objections = {}
    for name, change in roughenings.items():
        support = ruling.support[name]
        if ruling.unexplained > EFFECT_FITS:
            objections[name] = f"leaves {ruling.unexplained:.1%} unexplained"
        elif name in _OVERRULING and not has_air:
            objections[name] = "an interior cannot confirm it"
        elif name in _OVERRULING and support.removes < _MOST_OF_MISFIT:
            objections[name] = f"removes only {support.removes:.0%} of the misfit"
        elif support.visible < LEAST_VISIBLE:
            objections[name] = "looks like another object"
        elif change > (_SHARPER if support.explains else -_SMOOTHER):
            objections[name] = "roughens the FBP" if change > 0 else "explains little"
    return objections


def _in_all_views(sample: Sample, fit: Fit) -> Fit:
    """Fit the effects that were found to all the views, in interleaved sets."""
    views = len(sample.data)
    if not fit.effects or views <= VIEWS:
        return fit
    picks, by_view = spread_over(views, VIEWS), [e.name for e in fit.effects if e.per == "view"]
    amounts = dict(fit.amounts)
    for name in by_view:
        lines = [np.interp(np.arange(views), picks, each.ravel()) for each in amounts[name]]
        amounts[name] = np.array(lines)[..., None, None]
    count = math.ceil(views / _VIEWS_AT_ONCE)
    needed = {each.name: -math.inf for each in fit.effects}
    fits = []
    for first in range(count if by_view else 1):
        starts = amounts | {name: amounts[name][:, first::count] for name in by_view}
        part = sample.views(np.s_[first::count])
        fits.append(fit_shared(part, fit.effects, needed, DEGREE, starts))
    for name in amounts.keys() & fits[0].amounts.keys():
        if name in by_view:
            for first, each in enumerate(fits):
                amounts[name][:, first::count] = each.amounts[name]
        else:
            amounts[name] = np.mean([each.amounts[name] for each in fits], axis=0)
    ruling = fits[0].ruling
    return Fit(effects_with(amounts, fit.effects, sample, ruling), amounts, ruling)


def _with_cupping(sample: Sample, fit: Fit, kinds: Sequence[Effect]) -> list[Effect]:
    """Return the fit's effects, with the image's response if the data have not settled that."""
    kind = next((each for each in kinds if isinstance(each, Response)), None)
    if kind is None or fit.ruling.unexplained > EFFECT_FITS:
        return fit.effects
    support = fit.ruling.support.get(kind.name)
    if support and support.explains and support.visible >= LEAST_VISIBLE:
        return fit.effects
    others = [each for each in fit.effects if each.name != kind.name]
    sample = sample.corrected(others).thinned(_FOR_CUPPING).binned(_FOR_CUPPING)
    if not (cupping := cupping_of(kind, sample)).is_shown:
        return fit.effects
    effect = kind.from_amounts(np.array([cupping.amount, 0]), sample.filled, sample.frame)
    return [*others, effect.with_parameters(effect.parameters, -cupping.error / cupping.amount)]


def _remarks(ruling: Ruling, found: Sequence[Effect], sample: Sample) -> tuple[Note, ...]:
    """Say what is left unexplained, and where the effects that were found cannot be confirmed."""
    notes = []
    angles = sample.frame.angles
    if found and (not sample.frame.has_air or np.ptp(angles) < HALF_TURN):
        names = ", ".join(each.name for each in found)
        why = "less than half a turn" if sample.frame.has_air else "an interior"
        text = f"{why} has too little redundancy to confirm what was fitted ({names})"
        notes.append(Note("unconfirmed", text, "effects"))
    if ruling.unexplained > SLIGHT:
        text = (
            f"{ruling.unexplained:.1%} of the data, beyond their noise, fit no image and no effect"
        )
        notes.append(Note("unexplained", text))
    return tuple(notes)
