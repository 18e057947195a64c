"""A loaded scan, and the ODL objects that describe it."""

import hashlib
import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import odl
from odl.applications import tomo

from odl_nid._base.layout import Element, Space, to_numpy
from odl_nid._base.orientation import to_image
from odl_nid._base.transpose import transposed
from odl_nid._base.validate import Array
from odl_nid.operators.ray.transform import ray_transform_onto
from odl_nid.scans.axis import snapped, unwrapped
from odl_nid.scans.corrections import Detector, binned, without_stripes
from odl_nid.scans.setup import Setup


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """A scan from `load_scan`. Its samples are read and corrected on first use.

    ``sinogram`` and ``angles`` keep the file's order of views. ODL needs rising, distinct angles,
    so ``geometry``, ``data`` and ``weights`` have the views sorted, and repeated ones averaged::

        result = nid.reconstruct(
            scan.operator, scan.data, weights=scan.weights, support=scan.support
        )
        image = scan.image(result.x)
    """

    #: The file or folder that was loaded.
    path: Path
    #: The angle of each view, in radians.
    angles: Array
    #: What was found and what was inferred, a line each.
    notes: tuple[str, ...]
    _files: tuple[Path, ...] = field(kw_only=True)
    _detector: Detector = field(kw_only=True)
    _air: Array = field(kw_only=True)
    _remove_stripes: bool = field(kw_only=True)
    _setup: Setup = field(kw_only=True)

    def __repr__(self) -> str:
        return f"<Scan {self.path}: {len(self.angles)} views, {self._setup.slices} rows>"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the samples: whoever receives the scan reads its own."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def setup(self) -> Setup:
        """The dimensions of the scanner and the grid.

        :meta private:
        """
        return self._setup

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that the scan is read from."""
        return self._files

    def settings(self) -> dict[str, Any]:
        """Return the options and geometry in force, as the run record lists them."""
        return {
            **vars(self._setup),
            "rows": [self._setup.rows.start, self._setup.rows.stop],
            "views": len(self.angles),
            "angles_hash": hashlib.sha256(self.angles.tobytes()).hexdigest()[:16],
            "values": self._detector.values,
            "photon_weights": self._detector.photon_weights,
            "remove_stripes": self._remove_stripes,
        }

    def part(self, slices: range) -> "Scan":
        """Return the scan of some of its slices, which has read nothing yet."""
        rows, step = self._setup.rows, self._setup.row_bin
        return replace(
            self, _setup=replace(self._setup, rows=rows[slices.start * step : slices.stop * step])
        )

    @property
    def center(self) -> float:
        """The column of the rotation axis, counted from 0 before any binning."""
        return self._setup.center

    @cached_property
    def samples(self) -> tuple[Array, Array]:
        """The attenuation and the weights as (views, rows, columns), in the file's order."""
        setup = self._setup
        data, weights = [], []
        # A few rows at a time, so that binning a large scan never holds all of it.
        step = setup.row_bin * max(
            (1 << 24) // (len(self.angles) * setup.columns * setup.row_bin), 1
        )
        for first in range(0, len(setup.rows), step):
            values, trust = self._detector.read(setup.rows[first : first + step])
            values -= (trust > 0) * self._air[:, None, None].astype(np.float32)
            if self._remove_stripes:
                values = without_stripes(values, trust, self.angles)
            values, trust = binned(values, trust, setup.row_bin, setup.bin)
            data.append(values)
            weights.append(trust)
        return np.concatenate(data, axis=1), np.concatenate(weights, axis=1)

    def forget(self) -> None:
        """Free the samples. They are read again if they are needed."""
        for name in ("samples", "_merged"):
            vars(self).pop(name, None)

    @property
    def sinogram(self) -> Array:
        """Attenuation as (views, columns), or (views, rows, columns). Unusable samples are zero."""
        data = self.samples[0]
        return data[:, 0] if data.shape[1] == 1 else data

    @property
    def left_out(self) -> int:
        """The number of samples that are dead, not finite, or at or below the dark field."""
        return int(np.count_nonzero(self.samples[1] == 0))

    @cached_property
    def _views(self) -> tuple[Array, Array, Array]:
        """Return the distinct angles, the views' sorted order, and where each angle starts."""
        angles = unwrapped(self.angles)
        order = np.argsort(angles, kind="stable")
        starts = np.flatnonzero(np.diff(angles[order], prepend=-math.inf) > 1e-6)
        return snapped(angles[order][starts]), order, starts

    @cached_property
    def _merged(self) -> tuple[Array, Array]:
        _, order, starts = self._views
        data, weights = self.samples
        if np.any(np.diff(order) < 0):
            data, weights = data[order], weights[order]
        if len(starts) < len(order):
            data, weights = (np.add.reduceat(each, starts) for each in (data * weights, weights))
            data /= np.where(weights > 0, weights, 1)
        if not self._setup.is_volume:
            return data[:, 0], weights[:, 0]
        return transposed(data), transposed(weights)

    @cached_property
    def geometry(self) -> Any:
        """The ODL geometry, with the rotation axis at the origin."""
        setup = self._setup
        angles, detector = (
            odl.nonuniform_partition(self._views[0]),
            odl.uniform_partition(*setup.detector()),
        )
        if setup.distances:
            kind = tomo.ConeBeamGeometry if setup.is_volume else tomo.FanBeamGeometry
            return kind(angles, detector, *setup.distances)
        return (tomo.Parallel3dAxisGeometry if setup.is_volume else tomo.Parallel2dGeometry)(
            angles, detector
        )

    @cached_property
    def space(self) -> Space:
        """The grid to solve on. It is larger than the image where rays meet matter outside that."""
        return odl.uniform_discr(*self._setup.grid(), dtype="float32")

    @cached_property
    def operator(self) -> Any:
        """The ray transform from ``space``."""
        # ODL would leave the samples unweighted if a cell's volume happened to be exactly 1, and
        # one weight would then not suit every slab.
        partition = self.geometry.partition
        weight = float(partition.extent.prod() / partition.size)
        samples = odl.DiscretizedSpace(
            partition, odl.rn(partition.shape, "float32", weighting=weight)
        )
        return ray_transform_onto(self.space, self.geometry, samples, 1)

    @property
    def data(self) -> Element:
        """The attenuation, in the operator's range."""
        return self.operator.range.element(self._merged[0])

    @property
    def weights(self) -> Array:
        """The weight of each sample of ``data``: its photon count or 1, and 0 if it is unusable."""
        return self._merged[1]

    def _in_view(self) -> Array:
        x, y = self.space.meshgrid[:2]
        return np.broadcast_to(np.hypot(x, y) <= self._setup.radius, self.space.shape)

    @property
    def support(self) -> Array | None:
        """The cells of ``space`` inside the field of view; None if the object is wider."""
        return None if self._setup.cut else self._in_view()

    def image(self, x: Element) -> Array:
        """Return an element of ``space`` as files hold it: the field of view, with row 0 on top."""
        values = to_numpy(x) * self._in_view()
        return to_image(
            values[tuple(slice(a, n - b) for (a, b), n in zip(self._setup.margins(), values.shape))]
        )
