"""Carrying out a pipeline's corrections, on a whole problem, a slab or a preview alike."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from odl.applications import tomo

from odl_nid._base.layout import cell_sides
from odl_nid._base.notes import Note, warned
from odl_nid.auto.pipeline import check_shape, summary
from odl_nid.estimate.by_residual import effects_by_residual
from odl_nid.estimate.coarse import Extent
from odl_nid.estimate.effects import Findings, find_effects
from odl_nid.estimate.pixels import fit_pixels
from odl_nid.estimate.sample import Sample
from odl_nid.model.effects.base import Effect
from odl_nid.model.effects.frame import Frame, read_beside
from odl_nid.model.effects.lens import Lens
from odl_nid.model.effects.psf import PsfError
from odl_nid.model.effects.wishes import Wishes
from odl_nid.model.problem import Problem, Tomography, Views
from odl_nid.operators.ray.beam import Moves, is_readable, read_beam, with_moves
from odl_nid.operators.ray.transform import ray_transform_onto, sampling_of
from odl_nid.operators.ray.vectors import VectorGeometry

_SOME_VIEWS = 100
_AIR = 0.1  # What the detector's ends may read, as a share of the object.
_PLANE_ROWS = 4


def _has_air(sample: Sample) -> bool:
    data = sample.thinned(_SOME_VIEWS).filled
    outer = [data[:, end].mean(axis=(1, 2)) for end in (np.s_[:3], np.s_[-3:])]
    ends = np.sort(np.abs(np.percentile(outer, 35, axis=1)))
    is_whole_turn = np.ptp(sample.frame.angles) > 1.8 * np.pi  # Then one side's air is enough.
    return bool(ends[0 if is_whole_turn else 1] < _AIR * np.percentile(data, 95))


def _axis_and_source(geometry: Any, space: Any) -> tuple[float, float]:
    """Return where the axis lands on the detector, and the source's signed distance from that."""
    if not is_readable(geometry, space):
        return 0.0, np.inf
    if isinstance(geometry, VectorGeometry):  # A scan puts the detector's origin there.
        sources, origins = geometry.orbit.poses[:, :2].swapaxes(0, 1)
        whole = np.linalg.norm(origins - sources, axis=1).mean()
        return 0.0, float(whole) if geometry.orbit.is_cone else np.inf
    beam, sides = read_beam(geometry, space, (1, 1)), cell_sides(space)
    origin = (geometry.translation - space.min_pt) / sides
    axis = float(np.median(beam.landing(origin[None])[:, 0, 0]))
    if beam.is_parallel:
        return axis, np.inf
    onward, across = (np.append(each * sides, 0)[:3] for each in beam.frames[0, 1, :2])
    sense = np.sign(np.cross(across, onward) @ getattr(geometry, "axis", (0, 0, 1))) or 1
    return axis, float(sense * (geometry.src_radius + geometry.det_radius))


def sample_of(problem: Problem) -> Sample:
    """Return a problem's samples, with where and when they were taken."""
    if not isinstance(problem, Views):
        name = type(problem.operator).__name__
        raise ValueError(f"a scanner's effects need a ray transform, got {name}")
    transform = problem.transform
    geometry, space = transform.geometry, transform.domain
    places = geometry.det_partition.coord_vectors
    pitch = [float(np.ptp(each)) / max(len(each) - 1, 1) for each in places]
    axis, source = _axis_and_source(geometry, space)
    columns = (places[0] - axis) / pitch[0]
    if is_free := isinstance(geometry, VectorGeometry):
        zoom = float(geometry.orbit.zooms.mean())
    else:
        zoom = abs(source) / geometry.src_radius if np.isfinite(source) else 1.0
    half_width = float(np.max(space.max_pt[:2] - space.min_pt[:2])) / 2 * zoom / pitch[0]
    taken = problem.file_views - problem.file_views.min()
    frame = Frame(
        angles=geometry.angles[:, None, None],
        times=(2 * taken / (taken.max() or 1) - 1).astype(np.float32)[:, None, None],
        columns=columns[None, :, None],
        is_parallel=not np.isfinite(source),
        pitch=(pitch[0], pitch[-1] or pitch[0]),
        source=source / pitch[0],
        radius=float(np.clip(np.abs(columns).max() + 0.5, half_width, 2**0.5 * half_width)),
        in_planes=not is_free,
    )
    shape = *problem.samples.shape[:2], -1
    sample = Sample(problem.data.reshape(shape), problem.weights.reshape(shape), frame)
    return sample._replace(frame=frame._replace(has_air=_has_air(sample)))


def _central_rows(geometry: Any) -> slice | None:
    """Return the rows of a cone whose mean is nearest to a fan."""
    if not isinstance(geometry, tomo.ConeBeamGeometry):
        return None
    nearest = np.argsort(np.abs(geometry.det_partition.coord_vectors[1]))[:_PLANE_ROWS]
    return slice(nearest.min(), nearest.max() + 1)


def findings_for(problem: Problem, wishes: Wishes) -> Findings:
    """Return the effects to take out of a problem."""
    wishes = wishes.apart_from(PsfError)
    if not (wishes.forced or wishes.tried and problem.has_views):
        return Findings([])
    sample = sample_of(problem)
    for each in wishes.forced:
        check_shape(each, sample.data.shape)
    assert isinstance(problem, Views)
    transform = problem.transform
    if isinstance(transform.geometry, VectorGeometry):
        low, high = transform.domain.min_pt, transform.domain.max_pt
        extent = Extent(low[2], high[2], np.abs([low[:2], high[:2]]).max())
        return effects_by_residual(sample, wishes, transform.geometry, extent)
    found = find_effects(sample, wishes, _central_rows(transform.geometry))
    if not isinstance(problem, Tomography):  # What was only tried must not end in an error.
        kept = [e for e in found.effects if e.name in wishes.forced_names or not _turns(e, sample)]
        return found._replace(effects=kept)
    return found


def _turns(effect: Effect, sample: Sample) -> bool:
    """Tell whether an effect changes the rays' directions, which no interpolation makes up for."""
    if effect.per == "pixel":
        return False
    old, new = sample.frame, sample.corrected([effect]).frame
    return (new.source, new.slant) != (old.source, old.slant) or new.angles is not old.angles


def _moves(old: Frame, new: Frame) -> Moves:
    across = np.broadcast_to((new.columns - old.columns)[:, 0, 0], len(old.angles))
    source = 0.0 if old.is_parallel else abs(new.source) - abs(old.source)
    turns = (new.angles - old.angles).ravel()
    return Moves(across * old.pitch[0], turns, source * old.pitch[0], new.slant)


def with_moved_rays(problem: Problem, moves: Moves) -> Problem:
    if not (moves.across.any() or moves.turns.any() or moves.source or moves.slant):
        return problem
    old = problem.operator
    geometry = with_moves(old.geometry, moves)
    return replace(
        problem, operator=ray_transform_onto(old.domain, geometry, old.range, *sampling_of(old))
    )


def corrected(
    problem: Problem,
    effects: Sequence[Effect],
    spans: tuple[int, int] = (1, 1),
    moves_rays: bool = True,
) -> tuple[Problem, list[Effect]]:
    """Return the problem without the ``effects``, and those with all their parameters.

    An effect of single pixels that has none is measured here. ``spans`` says by how much the
    samples were binned since the fit.
    """
    if not effects:
        return problem, []
    raw = sample_of(problem)
    raw = raw._replace(frame=_for_spans(raw.frame, spans))
    for each in effects:
        check_shape(each, raw.data.shape)
    effects = [fit_pixels(e, raw, effects) if e.parameters is None else e for e in effects]
    data, weights, frame = raw.corrected(effects)
    moves = _moves(raw.frame, frame)
    if moves_rays and isinstance(problem, Tomography):
        problem = with_moved_rays(problem, moves)
    elif turning := [each.name for each in effects if _turns(each, raw)]:
        raise ValueError(f"the effect {turning[0]} needs a linear operator from nid.ray_transform")
    elif moves.across.any():
        data, weights = read_beside(
            data, weights, -moves.across[:, None, None] / frame.pitch[0] / spans[0]
        )
    data, weights = (each.astype(problem.data.dtype, copy=False) for each in (data, weights))
    if not weights.min() > 0:
        data = np.where(weights > 0, data, 0)
    return replace(problem, data=data.ravel(), weights=weights.ravel()), effects


def _for_spans(frame: Frame, spans: tuple[int, int]) -> Frame:
    """Return the frame in the pixels that the effects were fitted on."""
    return frame._replace(
        spans=spans,
        columns=frame.columns * spans[0],
        source=frame.source * spans[0],
        radius=frame.radius * spans[0],
        pitch=(frame.pitch[0] / spans[0], frame.pitch[1] / spans[1]),
    )


def notes_of(effects: Sequence[Effect]) -> list[Note]:
    notes = [Note(each.name, summary(each), "effects") for each in effects]
    if any(isinstance(each, Lens) and each.error for each in effects):
        text = (
            "a scan hardly shows the part of a lens's distortion that is alike on both sides of "
            "the axis, so sizes near the rim may still be off; calibrate the lens if they matter"
        )
        notes.append(warned("lens", text, "effects"))
    return notes
