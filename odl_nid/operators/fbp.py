"""Filtered back projection for any list of angles."""

from itertools import product
from typing import Any

import numpy as np
from odl.applications import tomo

from odl_nid._base.jit import kernel
from odl_nid._base.layout import Element, Layout, cell_sides, grid_of
from odl_nid._base.simd import LANES
from odl_nid._base.threads import parallel, spans, threads_for
from odl_nid._base.validate import Array, nonnegative
from odl_nid.operators.any_orbit import filtered_along_orbit
from odl_nid.operators.ramp import Ramp
from odl_nid.operators.ray.beam import Beam, moves_of, read_beam
from odl_nid.operators.ray.cone import ConeProjector
from odl_nid.operators.ray.eight_slices import filtered_stack
from odl_nid.operators.ray.fourier import FourierProjector
from odl_nid.operators.ray.models import fast_pays, projection_matrix
from odl_nid.operators.ray.rows import mix_last_axis
from odl_nid.operators.ray.transform import is_ours, sampling_of
from odl_nid.operators.ray.vectors import VectorGeometry
from odl_nid.operators.redundancy import ray_weights

_SAME_GAIN = 0.05  # Back ends that only sample the rays otherwise differ by less.


def fill_gaps(data: Array, known: Array) -> Array:
    """Return ``data`` (views, bins, ...) with unknown samples interpolated along the detector.

    Views without any known sample are interpolated from their neighbours.
    """
    if known.all():
        return data.copy()
    out, known = np.where(known, data, 0), known.copy()
    for axis in (1, 0)[data.ndim == 1 :]:
        if known.all():
            break
        lines, flags = np.moveaxis(out, axis, -1), np.moveaxis(known, axis, -1)
        places = np.arange(lines.shape[-1])
        for index in map(tuple, np.argwhere(flags.any(axis=-1) & ~flags.all(axis=-1))):
            lines[index] = np.interp(places, places[flags[index]], lines[index][flags[index]])
            flags[index] = True
    return out


@kernel
def _fan_back_project(data: Array, maps: Array, first: int, out: Array) -> None:
    """``maps[view]`` takes (1, x, y) to t and to t times the column, with t = 1 on the detector."""
    real, last = out.dtype.type, data.shape[1] - 1
    places, gains = np.empty(out.shape[1], out.dtype), np.empty(out.shape[1], out.dtype)
    for x in range(len(out)):
        for view in range(len(data)):
            m, line, row = maps[view], data[view], out[x]
            t, column = m[0, 0] + (first + x) * m[0, 1], m[1, 0] + (first + x) * m[1, 1]
            for y in range(len(row)):
                zoom = real(1) / (real(t) + real(y) * real(m[0, 2]))
                place = (real(column) + real(y) * real(m[1, 2])) * zoom
                places[y], gains[y] = min(max(place, real(0)), real(last - 1)), zoom * zoom
            for y in range(len(row)):
                k = np.uint64(places[y])
                row[y] += gains[y] * (
                    line[k] + (places[y] - real(k)) * (line[k + np.uint64(1)] - line[k])
                )


def _fan(beam: Beam, filtered: Array, shape: tuple[int, ...]) -> Array:
    ways, width = beam.frames[:, 1], beam.bin_width()
    inverse = np.linalg.inv(ways.swapaxes(1, 2))
    corner = np.einsum("vij,vj->vi", inverse, 0.5 + ways[:, 0] - beam.frames[:, 0, 0])
    maps = np.concatenate([corner[..., None], inverse], axis=2)
    maps[:, 1] = maps[:, 1] / width + (1 - beam.coordinates[0][0].mean() / width) * maps[:, 0]
    data, out = np.pad(filtered, ((0, 0), (1, 2))), np.zeros(shape, filtered.dtype)
    shares = spans(len(out), threads_for(out.size * len(data) // 16))
    parallel(lambda span: _fan_back_project(data, maps, span[0], out[slice(*span)]), shares)
    return out


def fbp(operator: Any, data: Element, *, blur: float = 0.0) -> Element:
    """Return the filtered back projection of ``data``, with the Shepp-Logan filter.

    Unlike ODL's ``fbp_op`` it weighs uneven angles, spreads wide bins over all the cells under
    them, and leaves no rim where the object is wider than the detector. Rays that a short scan or
    an offset axis sees once count twice. For cone beams this is FDK, which is approximate.

    Parameters
    ----------
    operator : RayTransform
    data : element of its range, or array
    blur : float
        The standard deviation of a Gaussian window, in bins.

    Examples
    --------
    >>> A, g, truth = nid.phantoms.paper_problem(size=32)
    >>> nid.fbp(A, g, blur=0.5).shape
    (32, 32)
    """
    if not isinstance(operator, tomo.RayTransform):
        raise TypeError(f"filtered back projection needs a RayTransform, got {operator!r}")
    samples, blur = Layout(operator.range), nonnegative("blur", blur)
    values = samples.read("data", data, copy=False).reshape(samples.shape)
    if samples.is_complex:
        image = np.stack([_filtered(operator, part, blur) for part in values])
    else:
        image = _filtered(operator, values, blur)
    if not is_ours(operator):
        image /= _gain_of(operator)
    return Layout(operator.domain).element(image)


def _gain_of(operator: Any) -> float:
    """Return the factor by which another back end's values exceed the line integrals."""
    space = grid_of(operator.domain)
    matrix = projection_matrix(read_beam(operator.geometry, space, (1, 1)), space, "lengths")
    ours = matrix.forward(np.ones(space.shape, space.dtype)).sum(dtype=float)
    gain = float(operator(operator.domain.one()).data.real.sum(dtype=float) / ours) if ours else 1.0
    return gain if gain and abs(gain - 1) > _SAME_GAIN else 1.0


def _rows_beyond(beam: Beam, space: Any, source: float) -> tuple[int, int]:
    """Return how many rows a cone lacks at each end, for cells that it sees from only some sides.

    With the last rows repeated there, the ends of a long object do not darken.
    """
    corners = np.array(list(product(*((0, count) for count in space.shape))), float)
    landed = beam._replace(frames=beam.frames[:: len(beam.frames) // 16 + 1]).landing(corners)
    heights, spread = (
        beam.coordinates[1].mean(axis=1),
        min((space.max_pt - space.min_pt)[:2].max() / source, 1),
    )
    lacks = heights[0] - landed[..., 1].min(), landed[..., 1].max() - heights[-1]
    before, after = np.clip(lacks, 0, spread * np.abs(heights[[0, -1]])) / beam.widths[1].mean()
    return round(before), round(after)


def _by_fourier(projector: FourierProjector, ramp: Ramp, values: Array) -> Array:
    depth = values[0, 0].size if projector.mix is None else projector.mix.shape[1]
    if depth < LANES or values.dtype != np.float32:
        return projector.transpose(values, ramp.some_views)
    frequencies = np.arange(ramp.size)
    response = ramp.response[np.minimum(frequencies, ramp.size - frequencies)]
    slices = values if projector.mix is None else mix_last_axis(projector.mix.T, values)
    return filtered_stack(projector, slices, ramp.weights, response, ramp.tail)


def _filtered(operator: Any, values: Array, blur: float) -> Array:
    geometry, space = operator.geometry, grid_of(operator.domain)
    beam, sides = read_beam(geometry, space, (1, 1)), cell_sides(space)
    if isinstance(geometry, VectorGeometry):
        return filtered_along_orbit(geometry.orbit, beam, space, values, blur)
    if space.ndim == 3:  # The filter runs across the rotation axis.
        along_axis = np.abs(np.asarray(geometry.detector.axes) @ geometry.axis)
        if along_axis[0] > along_axis[1]:
            beam, values = beam.transposed(), np.ascontiguousarray(values.swapaxes(1, 2))
    if space.ndim == 3 and not beam.is_parallel and not getattr(geometry, "pitch", 0):
        more = _rows_beyond(beam, space, float(geometry.src_radius))
        values = np.pad(values, [(0, 0), (0, 0), more], "edge") if any(more) else values
        beam = beam.transposed().widened(*more).transposed()
    widths = [each.mean() for each in beam.widths]
    weights, added = ray_weights(geometry, beam, space)
    if any(added):  # The filter's tails reach beyond the near edge, and are needed there.
        values = np.pad(values, [(0, 0), added, (0, 0)][: values.ndim])
        weights, beam = np.pad(weights, ((0, 0), added)), beam.widened(*added)
    zoom = 1.0
    if not beam.is_parallel:
        source = float(geometry.src_radius) + moves_of(geometry).source
        zoom = 1 + float(geometry.det_radius) / source
        places = np.stack(np.broadcast_arrays(1, *np.ix_(*(c[:, 0] for c in beam.coordinates))), -1)
        lengths = np.linalg.norm(places @ beam.frames[0, 1] * sides, axis=-1)
        values = values * (zoom * source / lengths).astype(values.dtype)
    if getattr(geometry, "pitch", 0):  # A cell is seen only while the helix passes it.
        travel = abs(geometry.pitch) * geometry.motion_params.length / (2 * np.pi)
        weights = weights * max(1, travel * zoom / beam.widths[1].sum())
    if not beam.is_parallel and space.ndim == 2 and np.isfinite(beam.bin_width()):
        ramp = Ramp(weights, widths[0] * zoom, blur, values.dtype)
        return _fan(beam, ramp.all_views(values), space.shape)
    rays = np.ceil(beam.bins_in_cells(space.shape) * [2, 1][: len(widths)] - 0.01)
    beam = beam.with_rays(np.clip(rays, 1, 8).astype(int).tolist())
    matrix = projection_matrix(
        beam, space, "fast" if fast_pays(beam, space) else sampling_of(operator)[1]
    )
    # The plain transpose gives a cell its volume, divided by the rays' cross-section there.
    gain = np.prod(widths) / zoom ** (len(widths) - 1) / np.prod(sides)
    ramp = Ramp(weights, widths[0] / gain, blur, values.dtype)
    if isinstance(matrix, FourierProjector):
        return _by_fourier(matrix, ramp, values)
    filtered = ramp.all_views(values)
    if not isinstance(matrix, ConeProjector):
        return matrix.transpose(filtered)
    filtered *= (sides[2] / matrix.v[1] * zoom * source / lengths).astype(values.dtype)
    return matrix.transpose(filtered, mode=2)
