"""An approximate filtered back projection for any poses that go round an axis.

It is FDK, except that each cell takes the mean of the views that see it from each side. So it does
not matter how often a helix passes a cell, nor how the views are spread.
"""

import numpy as np

from odl_nid._base.layout import Space, cell_sides
from odl_nid._base.validate import Array
from odl_nid.operators.ramp import Ramp
from odl_nid.operators.ray.beam import Beam
from odl_nid.operators.ray.models import projection_matrix
from odl_nid.operators.ray.vectors import Orbit, unit

_SECTORS = 16  # in half a turn
_TAPER = 0.25  # of the detector's height, at each end
_UNSEEN = 1e-3  # of the usual weight


def filtered_along_orbit(orbit: Orbit, beam: Beam, space: Space, data: Array, blur: float) -> Array:
    sides, along_axis = (
        cell_sides(space),
        np.abs(unit(orbit.poses[:, 2:]) @ orbit.axis).mean(axis=0),
    )
    if along_axis[0] > along_axis[1]:  # The filter runs across the axis.
        beam, data = beam.transposed(), np.ascontiguousarray(data.swapaxes(1, 2))
    views, columns, rows = beam.shape
    steps = np.linalg.norm(beam.frames[:, 0, 1] * sides, axis=1) * beam.widths[0].mean()
    gains = np.pi * np.cos(orbit.lean) * orbit.zooms / steps
    ramp = Ramp(np.broadcast_to(gains[:, None], (views, columns)), 1.0, blur, data.dtype)
    places = np.stack(np.broadcast_arrays(1, *np.ix_(*(c[:, 0] for c in beam.coordinates))), -1)
    normals = unit(np.cross(beam.frames[:, 0, 1] * sides, beam.frames[:, 0, 2] * sides))
    edge = np.minimum(np.arange(rows), np.arange(rows)[::-1]) + 0.5
    taper = np.sin(np.pi / 2 * np.minimum(edge / (_TAPER * rows), 1)).astype(data.dtype) ** 2
    rays = np.ceil(beam.bins_in_cells(space.shape) - 0.4)
    beam = beam.with_rays(np.clip(rays, 1, 8).astype(int).tolist())
    sectors = ((orbit.angles - orbit.angles[0] + 1e-6) % np.pi * _SECTORS / np.pi).astype(int)
    image = np.zeros(space.shape, data.dtype)
    shares = np.bincount(sectors) / views
    for sector in np.flatnonzero(shares):
        picks = np.flatnonzero(sectors == sector)
        lines = np.empty((len(picks), columns, rows), data.dtype)
        for line, view in zip(lines, picks):
            cosines = np.abs(unit(places @ beam.frames[view, 1] * sides) @ normals[view])
            weighted = (data[view] * cosines).T[None].astype(data.dtype, order="C")
            line[:] = ramp.some_views(weighted, slice(view, view + 1))[0].T
        back = projection_matrix(beam._replace(frames=beam.frames[picks]), space, "fast").transpose
        seen = back(np.tile(taper, (len(picks), columns, 1)))
        seen = np.maximum(seen, _UNSEEN * seen.max() or 1)
        image += (
            back(lines * taper) / seen * _nearness(orbit, picks, space) / np.count_nonzero(shares)
        )
    return image


def _nearness(orbit: Orbit, views: Array, space: Space) -> Array | float:
    """Return FDK's mean weight in some views, which their mean has divided out."""
    if not orbit.is_cone:
        return 1.0
    way = orbit.ways[views[0]] - orbit.axis * (orbit.ways[views[0]] @ orbit.axis)
    whole = np.linalg.norm(orbit.poses[views, 1] - orbit.poses[views, 0], axis=1)
    depth = sum(each * part for each, part in zip(space.meshgrid, way))
    depth = np.clip(depth / np.mean(whole / orbit.zooms[views]), -0.8, 0.8).astype(space.dtype)
    return (1 + depth**2) / (1 - depth**2) ** 2
