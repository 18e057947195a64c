"""Back projections of interleaved sets of views, which show one object with independent noise."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.methods.base import Plan
from odl_nid.methods.series import as_slices, learned_image, seen_in, spectrum_of
from odl_nid.model.problem import Problem, Tomography
from odl_nid.model.problem.busiest import busiest, edges_in
from odl_nid.model.problem.folds import PARTS
from odl_nid.model.problem.tomography import SAMPLE_SLICES
from odl_nid.solvers.unrolled import as_seen

_MOST_CELLS = 1 << 21


class ViewSets(NamedTuple):
    """All images are (slices, rows, columns), of a busy tile."""

    #: What each set shows, with the filter's blur undone. The first set is never trained on.
    images: Array
    #: The sharpness that every set lacks, since the back projection does not quite invert the
    #: operator. A series that had to predict the sets as they are would learn to blur edges.
    lacking: Array
    #: The shipped series' image from the other sets.
    pilot: Array
    #: The cells that are reconstructed, (rows, columns).
    inside: Array
    held_out_views: int


def view_sets(problem: Problem, plan: Plan) -> ViewSets:
    """A set's few views leave streaks, which cancel between the sets and would be learned.

    So each set shows only what its views add to a first image, and that is seen from all views.
    Samples without weight add nothing.
    """
    thin = problem.few_slices(SAMPLE_SLICES + SAMPLE_SLICES // 2)
    inside = np.ones(problem.domain.shape[:2], bool)
    if problem.support is not None:
        inside = np.asarray(problem.support.reshape(*inside.shape, -1).any(axis=2))
    support = np.repeat(inside, thin.domain.size // inside.size)
    thin = replace(thin, low=-np.inf, high=np.inf, support=support)
    assert isinstance(thin, Tomography)
    # Where rays cross several slices, a few of them cannot show what the back projection misses.
    is_planar = not thin.orbit and (thin.beam.is_parallel or thin.grid.ndim == 2)
    parts = thin.parts()
    training = replace(thin, weights=thin.weights * (parts != 0))
    first = learned_image(training, plan.changed(passes=1 + is_planar), Progress()).x
    pilot, projected = as_slices(thin, first), thin.project(first)
    residual = np.where(thin.weights > 0, thin.data - projected, 0)
    side = round((_MOST_CELLS / len(pilot)) ** 0.5)
    tile = np.s_[:, *busiest(edges_in(pilot.mean(axis=0)), (side, side))]
    whole = replace(thin, weights=np.ones_like(thin.weights))
    spectrum = spectrum_of(problem, 0.0)
    sharpening = spectrum and spectrum._replace(response=1 / spectrum.response)
    common, images = seen_in(whole, projected)[tile].copy(), []
    for part in range(PARTS):
        is_in = parts == part
        own = seen_in(whole, residual * is_in)[tile] / np.float32(is_in.mean())
        images.append(as_seen(common + own, sharpening))
    lacking = is_planar * (pilot[tile] - as_seen(common, sharpening))
    views = int(np.mean(parts == 0) * problem.samples.shape[0] + 0.5)
    return ViewSets(np.stack(images), lacking, pilot[tile].copy(), inside[tile[1:]], views)
