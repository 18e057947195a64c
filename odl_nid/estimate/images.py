"""Quick images of a sample's rows, each taken for a plane of its own."""

import math

import numpy as np
import odl
from odl.applications import tomo
from scipy import fft, ndimage

from odl_nid._base.validate import Array
from odl_nid.estimate.sample import Sample
from odl_nid.model.effects.frame import Frame
from odl_nid.operators.fbp import fbp
from odl_nid.operators.ray.beam import Moves, with_moves
from odl_nid.operators.ray.transform import ray_transform

_SMOOTHING = 2.0  # cells
_EDGE = 5.0  # times the usual slope
_MOST_RADIUS = 0.7  # of the source's distance, so that the grid's corners stay clear of it


class Plane:
    """The ray transform of one row with this frame, on cells as wide as its samples."""

    def __init__(self, frame: Frame) -> None:
        span, columns = frame.spans[0], frame.columns.mean(axis=0).ravel()
        radius = min(frame.radius, _MOST_RADIUS * abs(frame.source) - span)
        cells = 2 * math.ceil(radius / span)
        space = odl.uniform_discr(
            *np.outer([-1, 1], [cells * span / 2] * 2), (cells, cells), "float32"
        )
        detector = odl.uniform_partition(
            columns[0] - span / 2, columns[-1] + span / 2, len(columns)
        )
        # ODL's angles must rise, so the true ones are given as moves.
        angles = np.sign(frame.source) * frame.angles.ravel()
        listed = odl.uniform_partition(0, np.pi, len(angles))
        if frame.is_parallel:
            geometry = tomo.Parallel2dGeometry(listed, detector)
        else:
            geometry = tomo.FanBeamGeometry(listed, detector, abs(frame.source), 0)
        across = np.broadcast_to(frame.columns[:, 0, 0] - columns[0], len(angles))
        moves = Moves(across, angles - geometry.angles, slant=frame.slant)
        self.operator = ray_transform(space, with_moves(geometry, moves), model="fast")
        self.inside = np.hypot(*space.meshgrid) < min(np.abs(columns).max(), radius)

    def image(self, sinogram: Array) -> Array:
        return fbp(self.operator, sinogram.astype("f")).data

    def project(self, image: Array) -> Array:
        return self.operator(image.astype("f")).data


def slopes_of(sample: Sample) -> Array:
    """Return the size of the gradient in each cell of the smoothed filtered back projection."""
    plane, data = Plane(sample.frame), sample.filled
    images = (plane.image(data[..., row]) for row in range(data.shape[2]))
    slopes = (ndimage.gaussian_gradient_magnitude(each, _SMOOTHING) for each in images)
    return np.concatenate([each[plane.inside] for each in slopes])


def roughening(before: Sample, after: Sample) -> float:
    """Return the share by which the image gets rougher. Streaks and rings count more than edges."""
    slopes = slopes_of(before), slopes_of(after)
    usual = np.median(slopes[0]) or 1.0
    old, new = (np.mean(np.log1p(each / usual), dtype=float) for each in slopes)
    return float(new / old - 1) if old else 0.0


def edges_of(image: Array, inside: Array) -> Array:
    """Return the image that has only this one's clear edges. Faint rings of any width are gone."""
    steps = [np.diff(image, axis=axis, append=np.take(image, [-1], axis)) for axis in (0, 1)]
    kept = np.zeros_like(image)
    for width in (0.8, 2.0):
        slopes = ndimage.gaussian_gradient_magnitude(image, width)
        usual = _EDGE * np.percentile(slopes[inside], 35) + 1e-30
        kept = np.maximum(kept, 1 - 1 / (1 + np.minimum(slopes / usual, 100) ** 4))
    kept = ndimage.maximum_filter(kept, 2, origin=-1)
    sources = sum(np.diff(kept * inside * steps[k], axis=k, prepend=0) for k in (0, 1))
    bends = 2 * np.cos(np.pi * np.arange(len(image)) / len(image)) - 2
    laplacian = bends[:, None] + bends
    laplacian[0, 0] = np.inf
    edges = fft.idctn(fft.dctn(sources) / laplacian)
    rim = inside & ~ndimage.binary_erosion(inside, iterations=2)
    return inside * (edges - edges[rim].mean())
