"""Unfinished runs of versions 1 to 4, as pipelines.

Their slabs, geometry and fitted parameters are kept, and the rest is made with today's code.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.auto.corrections import findings_for
from odl_nid.auto.pipeline import Pipeline
from odl_nid.auto.request import Request
from odl_nid.model.effects.flux import Flux
from odl_nid.model.effects.rings import Rings
from odl_nid.model.effects.shifts import InterpolatedShifts, Shifts
from odl_nid.model.effects.wishes import Wishes, in_order
from odl_nid.runs.rows import band_of
from odl_nid.scans.geometry.setup import MOST_ROOM
from odl_nid.scans.geometry.turns import ARCS, even_angles
from odl_nid.scans.scan import Scan, hash_of
from odl_nid.volumes import tasks
from odl_nid.volumes.slabs import Slab
from odl_nid.volumes.store import Store

_BLUR = 2.0  # cells
_MOST_DIFFERENCE = 0.3
NOTE = Note(
    "resumed",
    "an earlier version began this run; its slabs, geometry and fitted parameters are kept, and "
    "the rest is made with today's code",
)


def as_released(scan: Scan, settings: dict[str, Any], version: int) -> Scan:
    """Return the scan that an earlier release's ``settings`` stand for."""
    stated = scan._options or {}
    found: dict[str, Any] = {"tilt": 0.0, "room": MOST_ROOM} | {
        name: settings[name]
        for name in ("cut", "room", "field_columns", "center", "size", "tilt")
        if name in settings
    }
    setup = replace(scan._setup, **{k: v for k, v in found.items() if k not in stated})
    arcs = [scan.angles]
    if "angles" not in stated and scan._source:
        arcs += [even_angles(name, scan._source[0])[scan._detector.places] for name in ARCS]
    known = (way * each for each in arcs for way in (1, -1))
    angles = next((e for e in known if hash_of(e) == settings["angles_hash"]), scan.angles)
    # Version 1 mended no samples.
    return replace(scan, angles=angles, _setup=setup, _repair=scan._repair and version > 1)


def pipeline_of(job: dict[str, Any], scan: Scan, request: Request) -> Pipeline:
    stored, wishes = job.get("instrument", {}), scan._wishes(request.wishes)
    effects = Pipeline(steps=stored.get("fitted", []))._effects(wishes.forced)
    if scan.angles[-1] < scan.angles[0]:  # Time was the rank of the angle, so drifts ran backward.
        signs = np.reshape([1, -1, 1], (3, 1, 1, 1))
        effects = [
            each.with_parameters(signs * each.parameters) if isinstance(each, Rings) else each
            for each in effects
        ]
    # The flux was read off the air as the scan was loaded, and version 2 did so with rings too.
    unstored = [Flux(), *[Rings()] * (job["version"] == 2 and job["settings"]["repair"])]
    of_slabs = [*stored.get("forced", ()), *stored.get("tried", ())]
    unstored += [each for each in (*wishes.forced, *wishes.tried) if each.name in of_slabs]
    names = [each.name for each in effects]
    tried = tuple(
        {e.name: e.with_parameters(None) for e in unstored if e.name not in names}.values()
    )
    shared = tuple(each for each in effects if each.per != "pixel")
    found = findings_for(scan.part(band_of(scan, 0))._problem(), Wishes(shared, tried))
    effects += [each for each in found.effects if each.name not in names]
    effects = in_order(effects)
    if job["version"] == 3:
        effects = [
            InterpolatedShifts().with_parameters(e.parameters) if isinstance(e, Shifts) else e
            for e in effects
        ]
    return scan._pipeline(effects, job["plan"])


def differs_in_given_effects(job: dict[str, Any], wishes: Wishes) -> bool:
    """Those versions' settings held only the names of effects, and not Paganin's filter."""
    stored = {
        each["name"]: each["parameters"] for each in job.get("instrument", {}).get("fitted", ())
    }
    given = {e.name: e.parameters.ravel() for e in wishes.forced if e.parameters is not None}
    return any(
        len(stored[name]) != len(given[name]) or not np.allclose(stored[name], given[name])
        for name in stored.keys() & given.keys()
    )


def shows_the_same_object(
    scan: Scan, recipe: tasks.Recipe, store: Store, slabs: Iterable[Slab]
) -> bool:
    """Compare slabs with the scan's FBP, since their hashes are of samples as then corrected."""

    def blurred(image: Array) -> Array:
        return ndimage.gaussian_filter(image, _BLUR)

    differences = sizes = 0.0
    for slab in slabs:
        middle = (slab.stop - slab.start) // 2
        kept = blurred(store.load(slab, "image")["image"][middle])
        now = blurred(tasks.filtered_slice(scan, recipe, slab.start + middle))
        differences += float(np.sum((kept - now) ** 2))
        sizes += float(np.sum(now**2))
    return differences <= _MOST_DIFFERENCE**2 * sizes
