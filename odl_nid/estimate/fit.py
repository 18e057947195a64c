"""The one fit of all the effects that a scan's rows share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.estimate.consistency import Consistency
from odl_nid.estimate.judge import AXIS, LEAST_VISIBLE, Judge, Ruling
from odl_nid.estimate.sample import Sample
from odl_nid.model.effects.base import Effect
from odl_nid.model.effects.shifts import steady_and_rest
from odl_nid.model.effects.wishes import in_order

#: The size of the problem on which effects are judged, and the degree of its image.
VIEWS, COLUMNS, _ROWS, DEGREE = 160, 320, 6, 50
# A likelier prior would pay for flattening the object's rim, and so feign a response.
_PRIOR = 30.0
_MOST_STEPS = 5
# A last step's energy: as a share of that of the noise, or for the axis alone over its variance.
_SETTLED, _AXIS_SETTLED = 0.02, 4.0


Amounts = Mapping[str, Array]


class Fit(NamedTuple):
    effects: list[Effect]
    #: The amounts of each effect's patterns, and the pixels by which the axis lies further.
    amounts: dict[str, Array]
    ruling: Ruling

    @property
    def axis(self) -> float:
        return float(np.sum(self.amounts[AXIS]))


def effects_with(
    amounts: Amounts,
    kinds: Sequence[Effect],
    sample: Sample,
    ruling: Ruling | None = None,
) -> list[Effect]:
    """Return those of ``kinds`` that have amounts, fitted and in order."""
    effects = []
    for kind in (each for each in kinds if each.name in amounts):
        effect = kind.from_amounts(amounts[kind.name], sample.filled, sample.frame)
        support = ruling.support.get(kind.name) if ruling else None
        effects.append(
            effect.with_parameters(effect.parameters, support.error if support else None)
        )
    return in_order(effects)


def _feigned(ruling: Ruling, needed: Mapping[str, float]) -> set[str]:
    """Return the effects, of those that are only tried, that an image could all but feign."""
    tried = (name for name in ruling.support if math.isfinite(needed[name]))
    return {name for name in tried if ruling.support[name].visible < LEAST_VISIBLE / 2}


def fit_shared(
    sample: Sample,
    kinds: Sequence[Effect],
    needed: Mapping[str, float],
    degree: int,
    start: Amounts | None = None,
    **model_options: Any,
) -> Fit:
    """Take Gauss-Newton steps, and let the judge decide anew in each which effects there are.

    ``needed`` is the gain in log-likelihood that each of the ``kinds`` must reach.
    """
    amounts = {AXIS: np.zeros((1, 1, 1, 1)), **(start or {})}
    is_far = not start
    for _ in range(_MOST_STEPS):
        moved = sample.about(amounts[AXIS].item())
        corrected = (
            moved.corrected(effects_with(amounts, kinds, sample)).aligned().binned(COLUMNS, _ROWS)
        )
        model = Consistency(corrected, degree, **{"sees_flux": True} | model_options)
        model.factorise(_PRIOR)
        judge = Judge(model, corrected.frame, kinds, is_far)
        ruling = judge.rule(amounts, needed)
        while feigned := _feigned(ruling, needed):  # They would lead the other effects astray.
            needed = {name: gain for name, gain in needed.items() if name not in feigned}
            ruling = judge.rule(amounts, needed)
        reach = sample.data.shape[1] * sample.frame.spans[0] / 20
        amounts = ruling.amounts | {AXIS: amounts[AXIS] + ruling.amounts[AXIS].clip(-reach, reach)}
        if (shifts := amounts.get("shifts")) is not None:  # Their steady part is the axis's.
            steady = steady_and_rest(shifts[0].ravel(), sample.frame)[0]
            shifts[0] -= steady
            amounts[AXIS] += steady
        is_settled = not ruling.step > (_SETTLED * judge.count if kinds else _AXIS_SETTLED)
        if is_settled and not (is_far and kinds and (ruling.support or ruling.unexplained)):
            break
        is_far = is_far and ruling.step > judge.count
    return Fit(effects_with(amounts, kinds, sample, ruling), amounts, ruling)
