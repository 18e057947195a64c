"""Slabs of a cone-beam volume.

A coarse whole volume stands in for what their rays cross outside.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odl_nid._base.layout import Space, cell_sides
from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.auto.corrections import corrected
from odl_nid.methods.base import Plan
from odl_nid.methods.outer import hardened, solve
from odl_nid.model.effects.base import Effect
from odl_nid.model.measurement import Measurement
from odl_nid.model.problem import Problem
from odl_nid.operators.ray.beam import read_beam
from odl_nid.operators.ray.derived import BeamTransform
from odl_nid.operators.resample import layers, resampled
from odl_nid.scans.scan import Scan
from odl_nid.volumes.slabs import OVERLAP, Slab


def _on(scan: Scan, given: Problem, whole: Scan, space: Space, weight: float) -> Problem:
    """Return the samples ``given`` of ``scan`` as a problem on ``space``, in ``whole``'s units."""
    beam = read_beam(given.operator.geometry, space, (1, 1))
    operator = BeamTransform(
        space, beam, float(scan.operator.range.weighting.const) * weight, "fast"
    )
    support = None
    if whole.support is not None:
        inside = np.hypot(*space.meshgrid[:2]) <= whole._sizes.radius
        support = np.broadcast_to(inside, space.shape).ravel()
    return replace(given, operator=operator, support=support)


def coarse_volume(
    scan: Scan, plan: Plan, effects: Sequence[Effect], factor: int, progress: Progress
) -> Array:
    coarse = scan._coarsened(factor)
    problem = coarse._problem()
    coarse.forget()
    shared = [each for each in effects if each.per != "pixel"]
    problem = corrected(problem, shared, spans=(factor, factor))[0]
    # Binning adds up the samples' weights, and also widens the cell that each stands for.
    problem = _on(coarse, problem, scan, coarse.space, factor**-2)
    solution = solve(Measurement(problem), replace(plan, fine=False, rays_per_bin=1), progress)
    return solution.x.reshape(coarse.space.shape)


def slab_measurement(
    scan: Scan, part: Scan, rows: Measurement, slab: Slab, plan: Plan, coarse: Array, factor: int
) -> tuple[Measurement, Array, int]:
    """Return the problem of the rows ``part``, a start image, and the index of the slab's first
    slice.
    """
    nz, below = scan.space.shape[2], scan._sizes.margins()[2][0]
    # The slabs at the volume's ends take their overlap from the grid's margins.
    first = max(below + min(slab.first, slab.start - OVERLAP), 0)
    last = min(below + max(slab.last, slab.stop + OVERLAP), nz)
    grid = scan._coarsened(factor).space

    problem = _on(part, rows.given, scan, layers(scan.space, first, last), 1.0)
    problem = hardened(Measurement(problem), plan).given
    inner, side = problem.operator, cell_sides(scan.space)[2]
    lowest = max(math.floor((part.space.min_pt[2] - scan.space.min_pt[2]) / side) - 1, 0)
    highest = min(lowest + part.space.shape[2] + 3, nz)
    data = problem.data.copy()
    for start, stop in ((lowest, first), (last, highest)):
        for at in range(start, stop, 32):
            space = layers(scan.space, at, min(at + 32, stop))
            outer = BeamTransform(space, inner.beam.regridded(inner.domain, space), 1.0, "fast")
            data -= outer(resampled(coarse, grid, space)).data.ravel()
    return (
        Measurement(replace(problem, data=data)),
        resampled(coarse, grid, inner.domain).ravel(),
        below + slab.first - first,
    )
