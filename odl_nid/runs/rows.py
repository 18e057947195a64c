"""Which rows of a scan a step works on, and those rows with a pipeline's corrections."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from odl_nid._base.checksum import checksum
from odl_nid.auto.corrections import corrected, with_moved_rays
from odl_nid.model.effects.base import Effect
from odl_nid.model.measurement import Measurement
from odl_nid.model.problem.base import fine_is_affordable
from odl_nid.model.problem.busiest import detail_by_row
from odl_nid.model.problem.tomography import SAMPLE_SLICES
from odl_nid.operators.ray.beam import moves_of
from odl_nid.scans.scan import Scan
from odl_nid.scans.trajectories.scan import Trajectory

_PLACES_TRIED = 5
_BAND_SAMPLES = 1 << 23


def can_refine(scan: Scan) -> bool:
    """Tell whether a grid twice as fine is worth its cost."""
    space, cost = scan.space, 4 if scan._sizes.is_cone else 1
    is_affordable = fine_is_affordable(cost * space.size, space.ndim)
    return is_affordable and min(space.shape) >= 4 and not isinstance(scan, Trajectory)


def digest(scan: Scan) -> str:
    """Return a hash of a scan's corrected samples."""
    return checksum(*scan.samples)


def busiest_slice(scan: Scan) -> int:
    """Return the slice, of a few, with the most detail."""

    def activity(k: int) -> float:
        data, weights = (each.swapaxes(1, 2) for each in scan.part(range(k, k + 1)).samples)
        return float(detail_by_row(data, weights)[0])

    if isinstance(scan, Trajectory):  # Its rows are no slices.
        return scan._sizes.slices // 2
    places = {(2 * k + 1) * scan._sizes.slices // (2 * _PLACES_TRIED) for k in range(_PLACES_TRIED)}
    return max(sorted(places), key=activity) if len(places) > 1 else places.pop()


def sample_slices(scan: Scan, in_slabs: bool) -> range:
    """Return the slices to choose parameters on."""
    whole = (scan._sizes.is_cone or isinstance(scan, Trajectory)) and not in_slabs
    return around_busiest(scan, scan._sizes.slices if whole else SAMPLE_SLICES)


def around_busiest(scan: Scan, wanted: int) -> range:
    setup, count = scan._sizes, scan._sizes.slices
    if count <= wanted:
        return range(count)
    middle = busiest_slice(scan)
    if setup.is_cone:  # Far from the central ray, a few rows cross too many slices.
        level, reach = (setup.center_row - setup.rows.start) / setup.row_bin, 4 / setup.spread
        middle = round(min(max(middle, level - reach), level + reach))
    first = min(max(middle - wanted // 2, 0), count - wanted)
    return range(first, first + wanted)


def band_of(scan: Scan, most: int) -> range:
    """Return the slices to fit the scanner's effects on, which are at most ``most``."""
    setup = scan._sizes
    if isinstance(scan, Trajectory):
        return sample_slices(scan, most < scan._shape[2])
    per_slice = len(scan.angles) * (setup.columns // setup.bin)
    count = max(min(most, _BAND_SAMPLES // per_slice), SAMPLE_SLICES)
    # The projector works on eight slices at once.
    count = count if count >= setup.slices else count - count % 8 or count
    if not setup.is_cone or count >= setup.slices:
        return around_busiest(scan, count)
    # Only about its central row is a cone like a fan.
    level = round((setup.center_row - setup.rows.start) / setup.row_bin)
    first = min(max(level - count // 2, 0), setup.slices - count)
    return range(first, first + count)


def for_part(effect: Effect, scan: Scan, rows: range) -> Effect:
    """Return the effect with only the parameters that some of a scan's slices need."""
    if effect.parameters is None:
        return effect
    if not isinstance(scan, Trajectory):
        own = effect.parameters[..., rows.start : rows.stop]
        return effect.with_parameters(own, effect.error) if effect.per == "pixel" else effect
    if effect.per != "view" or len(rows) == scan._sizes.slices:
        return effect
    views = np.sort(scan._runs[scan._seeing(rows)[0]])
    return effect.with_parameters(effect.parameters[:, views], effect.error)


def measurement_of(
    scan: Scan, effects: Sequence[Effect], rows: range, part: Scan, **narrowing: Any
) -> tuple[Measurement, list[Effect]]:
    """Return the corrected measurement of ``part``, which is the slices ``rows`` of ``scan``.

    The effects that were measured in its own pixels come with it.
    """
    reach = sum(each.rows_reached() for each in effects if each.parameters is not None)
    reach *= not isinstance(scan, Trajectory)  # Its parts have all the detector's rows.
    wide = range(max(rows.start - reach, 0), min(rows.stop + reach, scan._sizes.slices))
    problem = (part if wide == rows else scan.part(wide))._problem(**narrowing)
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
