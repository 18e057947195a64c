"""Filtered back projection for any list of angles."""

from typing import Any

import numpy as np
from odl.applications import tomo
from scipy import fft

from odl_nid._base.layout import Element, Layout, cell_sides
from odl_nid._base.validate import Array, nonnegative
from odl_nid.operators.ray.beam import read_beam
from odl_nid.operators.ray.models import fast_pays, projection_matrix
from odl_nid.operators.ray.transform import sampling_of


def fill_gaps(data: Array, known: Array) -> Array:
    """Return ``data`` (views, bins, ...) with unknown samples interpolated along the detector.

    Views without any known sample are interpolated from their neighbours.
    """
    out, known = np.where(known, data, 0), known.copy()
    for axis in (1, 0)[data.ndim == 1 :]:
        lines, flags = np.moveaxis(out, axis, -1), np.moveaxis(known, axis, -1)
        places = np.arange(lines.shape[-1])
        for index in map(tuple, np.argwhere(flags.any(axis=-1) & ~flags.all(axis=-1))):
            lines[index] = np.interp(places, places[flags[index]], lines[index][flags[index]])
            flags[index] = True
    return out


def _view_weights(angles: Array, period: float) -> Array:
    """Give each view the angle that it stands for, so that the weights of a full scan sum to π."""
    folded = np.round(angles % period, 9)
    distinct, which, repeats = np.unique(folded, return_inverse=True, return_counts=True)
    gaps = np.diff(distinct, append=distinct[0] + period)
    if len(gaps) > 1:  # The views beside a missing wedge do not stand for it.
        gaps = np.minimum(gaps, 2 * np.sort(gaps)[-2])
    weights = ((gaps + np.roll(gaps, 1)) / 2 / repeats)[which]
    return weights * np.pi / max(weights.sum(), np.pi)


def _ramp_filtered(data: Array, width: float, blur: float) -> Array:
    """Apply the Shepp-Logan filter along axis 1. Ends are continued, fading, to avoid a rim."""
    bins = data.shape[1]
    size = fft.next_fast_len(3 * bins, real=True)
    lines = np.zeros((len(data), size, *data.shape[2:]), data.dtype)
    lines[:, :bins] = data
    fade = (np.cos(np.linspace(0, np.pi / 2, bins // 2 + 1)) ** 2).reshape(
        -1, *[1] * (data.ndim - 2)
    )
    lines[:, bins : bins + len(fade)] = data[:, -1:] * fade
    lines[:, size - len(fade) :] += data[:, :1] * fade[::-1]
    offsets = fft.fftfreq(size, 1 / size)
    response = fft.rfft(2 / (np.pi**2 * width * (1 - 4 * offsets**2))).real
    response *= np.exp(-2 * (np.pi * blur * fft.rfftfreq(size)) ** 2)
    response = response.astype(data.dtype).reshape(-1, *[1] * (data.ndim - 2))
    return fft.irfft(fft.rfft(lines, axis=1) * response, size, axis=1)[:, :bins]


def magnification(geometry: Any) -> float:
    """Return the magnification of the rotation axis onto the detector."""
    if isinstance(geometry, tomo.DivergentBeamGeometry):
        return float(1 + geometry.det_radius / geometry.src_radius)
    return 1.0


def bins_in_cells(operator: Any) -> Array:
    """Return the width of a bin at the rotation axis, in cells, for each detector axis."""
    bins, sides = operator.geometry.det_partition, cell_sides(operator.domain)
    cells = [sides[:2].min(), sides[-1]][: bins.ndim]
    return bins.extent / bins.shape / magnification(operator.geometry) / cells


def fbp(operator: Any, data: Element, *, blur: float = 0.0) -> Element:
    """Return the filtered back projection of ``data``, with the Shepp-Logan filter.

    Unlike ODL's ``fbp_op`` it weighs uneven angles, spreads wide bins over all the cells under
    them, and leaves no rim where the object is wider than the detector. For fan and cone beams it
    is approximate, and has no weighting for short scans.

    Parameters
    ----------
    operator : RayTransform
    data : element of its range, or array
    blur : float
        The standard deviation of a Gaussian window, in bins.
    """
    if not isinstance(operator, tomo.RayTransform):
        raise TypeError(f"filtered back projection needs a RayTransform, got {operator!r}")
    geometry, domain, samples = operator.geometry, Layout(operator.domain), Layout(operator.range)
    values = samples.read("data", data).reshape(samples.shape)
    widths = geometry.det_partition.extent / geometry.det_partition.shape
    zoom, period = magnification(geometry), np.pi
    if isinstance(geometry, tomo.DivergentBeamGeometry):
        period = 2 * np.pi
        offsets = np.sum(geometry.det_partition.points() ** 2, axis=1).reshape(samples.shape[1:])
        values /= np.sqrt(1 + offsets / (geometry.src_radius + geometry.det_radius) ** 2)
    weights = _view_weights(np.asarray(geometry.angles), period)
    if getattr(geometry, "pitch", 0):  # A cell is seen only while the helix passes it.
        travel = abs(geometry.pitch) * geometry.motion_params.length / period
        weights *= max(1, travel * zoom / geometry.det_partition.extent[1])
    # The plain transpose gives a cell its volume, divided by the rays' cross-section there.
    weights *= np.prod(widths) / zoom ** (len(widths) - 1) / np.prod(cell_sides(operator.domain))
    filtered = _ramp_filtered(values, widths[0], nonnegative("blur", blur))
    filtered *= weights.reshape(-1, *[1] * len(widths))
    rays = np.clip(np.ceil(bins_in_cells(operator) * [2, 1][: len(widths)] - 0.01), 1, 8).astype(
        int
    )
    beam, (_, model) = read_beam(geometry, operator.domain, rays), sampling_of(operator)
    matrix = projection_matrix(
        beam, operator.domain, "fast" if fast_pays(beam, operator.domain) else model
    )
    return domain.element(matrix.transpose(np.ascontiguousarray(filtered)))
