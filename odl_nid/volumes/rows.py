"""Some rows of a scan, with a pipeline's corrections."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odl_nid.model.effects.base import Effect
from odl_nid.model.measurement import Measurement
from odl_nid.operators.ray.beam import moves_of
from odl_nid.recipes.executor import corrected, with_moved_rays
from odl_nid.scans.scan import Scan
from odl_nid.scans.trajectories.scan import Trajectory


def for_part(effect: Effect, scan: Scan, rows: range) -> Effect:
    """Return the effect with only the parameters that some of a scan's slices need."""
    if effect.parameters is None:
        return effect
    if not isinstance(scan, Trajectory):
        own = effect.parameters[..., rows.start : rows.stop]
        return effect.with_parameters(own, effect.error) if effect.per == "pixel" else effect
    if effect.per != "view" or len(rows) == scan.setup.slices:
        return effect
    views = np.sort(scan._runs[scan._seeing(rows)[0]])
    return effect.with_parameters(effect.parameters[:, views], effect.error)


def measurement_of(
    scan: Scan, effects: Sequence[Effect], rows: range, part: Scan
) -> tuple[Measurement, list[Effect]]:
    """Return the corrected measurement of ``part``, which is the slices ``rows`` of ``scan``.

    The effects that were measured in its own pixels come with it.
    """
    reach = sum(each.rows_reached() for each in effects if each.parameters is not None)
    reach *= not isinstance(scan, Trajectory)  # Its parts have all the detector's rows.
    wide = range(max(rows.start - reach, 0), min(rows.stop + reach, scan.setup.slices))
    problem = (part if wide == rows else scan.part(wide))._problem()
    problem, applied = corrected(problem, [for_part(each, scan, wide) for each in effects])
    if wide != rows:
        inner = slice(rows.start - wide.start, rows.stop - wide.start)
        data, weights = (
            each.reshape(problem.samples.shape)[..., inner].ravel()
            for each in (problem.data, problem.weights)
        )
        narrow = replace(part._problem(), data=data, weights=weights)
        problem = with_moved_rays(narrow, moves_of(problem.operator.geometry))
    own = [done for done, each in zip(applied, effects) if each.parameters is None]
    return Measurement(problem), own
