"""A loaded scan, and the ODL objects that describe it."""

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import odl
from odl.applications import tomo

from odl_nid._base.layout import Element, Space, to_numpy
from odl_nid._base.notes import Note
from odl_nid._base.orientation import to_image
from odl_nid._base.threads import parallel
from odl_nid._base.transpose import transposed
from odl_nid._base.units import metres_in
from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect
from odl_nid.model.effects.fringes import Fringes
from odl_nid.model.effects.rings import Rings
from odl_nid.model.effects.undoing import undone
from odl_nid.model.effects.wishes import Wishes
from odl_nid.model.problem import LinearProblem
from odl_nid.model.reducer import averaged
from odl_nid.operators.ray.transform import ray_transform_onto
from odl_nid.recipes.choosing.effects import frame_of, rings_alone
from odl_nid.recipes.kinds import kind_of
from odl_nid.scans.corrections.detector import Detector, binned, filled, without_stripes
from odl_nid.scans.corrections.released import ReleasedDetector, column_offsets
from odl_nid.scans.corrections.repairs import drop_stuck, repair
from odl_nid.scans.geometry.setup import Setup
from odl_nid.scans.geometry.tilt import upright
from odl_nid.scans.geometry.turns import snapped, unwrapped

# Samples that are corrected at once, and that one pass over the files may hold.
_CHUNK, _PASS = 1 << 22, 1 << 27


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """A scan from `load_scan`. Its samples are read and corrected on first use.

    ``sinogram`` and ``angles`` keep the file's order of views. ODL needs rising, distinct angles,
    so ``geometry``, ``data`` and ``weights`` have the views sorted, and repeated ones averaged::

        image = scan.image(nid.reconstruct(scan).x)
    """

    #: The file or folder that was loaded, or "array".
    path: Path
    #: The angle of each view, in radians.
    angles: Array
    #: What was found and what was inferred, a line each.
    notes: tuple[Note, ...]
    _files: tuple[Path, ...] = field(kw_only=True)
    _detector: Detector | ReleasedDetector = field(kw_only=True)
    _air: Array = field(kw_only=True)
    _remove_stripes: bool = field(kw_only=True)
    _setup: Setup = field(kw_only=True)
    _repair: bool = field(kw_only=True, default=False)
    #: Whether stuck pixels are looked for before a changing flux is taken off, which hides them.
    _stuck_first: bool = field(kw_only=True, default=True)
    _released: Callable[[dict[str, Any], int], Iterator["Scan"]] | None = field(
        kw_only=True, default=None
    )
    #: The beam's energy in keV and the distance to the detector in metres, if the file has them.
    _optics: tuple[float | None, float | None] = field(kw_only=True, default=(None, None))

    #: The options that it was loaded with.
    _options: dict[str, Any] | None = field(kw_only=True, default=None)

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
            "repair": self._repair,
        }

    def as_released(self, settings: dict[str, Any], version: int = 1) -> Iterator["Scan"]:
        """Yield the scans that an earlier release's ``settings`` can stand for.

        :meta private:
        """
        return self._released(settings, version) if self._released else iter([self])

    def coarsened(self, factor: int) -> "Scan":
        """Return the scan binned by a further factor.

        :meta private:
        """
        old = self._setup
        bins: Any = {"bin": old.bin * factor, "row_bin": old.row_bin * factor}
        rows = old.rows[: len(old.rows) // bins["row_bin"] * bins["row_bin"]]
        return replace(self, _setup=replace(old, rows=rows, size=-(-old.size // factor), **bins))

    def flattened(self) -> "Scan":
        """Return a scan with the geometry of one level row.

        :meta private:
        """
        return replace(self, _setup=replace(self._setup, all_rows=1, rows=range(1), row_bin=1))

    def part(self, slices: range) -> "Scan":
        """Return the scan of some of its slices, which reads its own samples."""
        if len(slices) == self._setup.slices:
            return self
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
        setup, shape = (
            self._setup,
            (len(self.angles), self._setup.slices, self._setup.columns // self._setup.bin),
        )
        data, weights = np.empty(shape, np.float32), np.empty(shape, np.float32)
        per_slice = len(self.angles) * setup.columns * setup.row_bin
        # Few passes over the files, and a few rows at a time, so that binning never holds it all.
        chunk = _CHUNK // (1 if setup.tilt else 4)  # A tilt reads more rows than it keeps.
        step, held = max(chunk // per_slice, 1), max(_PASS, 2 * data.size) // per_slice
        held = max(held // step, 1) * step

        def correct(detector: Any, first: int) -> None:
            rows = setup.rows[first * setup.row_bin :][: step * setup.row_bin]
            read, pivot = partial(self._read, detector), (setup.center_row, setup.center)
            values, trust = upright(read, rows, (setup.all_rows, setup.columns), pivot, setup.tilt)
            part = np.s_[:, first : first + step]
            data[part], weights[part] = binned(values, trust, setup.row_bin, setup.bin)

        for start in range(0, setup.slices, held):
            rows = setup.rows[start * setup.row_bin :][: held * setup.row_bin]
            once = len(rows) <= step * setup.row_bin or setup.tilt
            detector = self._detector if once else self._detector.held(rows)
            parallel(
                partial(correct, detector), range(start, min(start + held, setup.slices), step)
            )
        return data, weights

    def _read(self, detector: Any, rows: range) -> tuple[Array, Array]:
        values, trust = detector.read(rows)
        is_released = isinstance(detector, ReleasedDetector)
        if self._repair and self._stuck_first and not is_released and np.ptp(self._air):
            drop_stuck(values, trust)
        if self._air.any():
            values -= (trust > 0) * self._air[:, None, None].astype(np.float32)
        if self._repair:
            rule = partial(column_offsets, axis=self.center) if is_released else None
            repair(values, trust, unwrapped(self.angles), rule)
        if self._remove_stripes:
            values = without_stripes(values, trust, self.angles)
        return values, trust

    def forget(self) -> None:
        """Free the samples. They are read again if they are needed."""
        for name in ("samples", "_merged", "_rings"):
            vars(self).pop(name, None)

    @property
    def sinogram(self) -> Array:
        """Attenuation as (views, columns), or (views, rows, columns). Dead samples are zero."""
        data, weights = self.samples
        if (rings := self._rings) is not None:
            rings = rings.reshape(len(rings), data.shape[2], -1).swapaxes(1, 2)
            data = data - (weights > 0) * rings[self._runs]
        return data[:, 0] if data.shape[1] == 1 else data

    @property
    def left_out(self) -> int:
        """The number of samples that are dead, not finite, outliers, or not above the dark
        field.
        """
        return int(np.count_nonzero(self.samples[1] == 0))

    @cached_property
    def _views(self) -> tuple[Array, Array, Array]:
        """Return the distinct angles, the views' sorted order, and where each angle starts."""
        angles = unwrapped(self.angles)
        order = np.argsort(angles, kind="stable")
        starts = np.flatnonzero(np.diff(angles[order], prepend=-math.inf) > 1e-6)
        return snapped(angles[order][starts]), order, starts

    @property
    def _runs(self) -> Array:
        """The distinct angle of each view."""
        _, order, starts = self._views
        return np.searchsorted(starts, np.argsort(order), "right") - 1

    @cached_property
    def _rings(self) -> Array | None:
        """What the pixels' faults add to the merged samples, for those who take the arrays."""
        if not self._wishes(Wishes((), (Rings(),))).tried or not self.weights.any():
            return None
        problem = kind_of(
            LinearProblem.read(*self._posed(None, None)[:3], None, self.support)
        ).faster()
        rings = rings_alone(problem)
        if not rings:
            return None
        corrected = undone(problem, rings, frame_of(problem))
        return (problem.data - corrected.data).reshape(self.weights.shape)

    @cached_property
    def _merged(self) -> tuple[Array, Array]:
        _, order, starts = self._views
        data, weights = self.samples
        if len(starts) < len(order):
            data, weights = averaged(data, weights, (), self._runs)
        elif np.any(np.diff(order) < 0):
            data, weights = data[order], weights[order]
        if self._repair and not weights.all():  # For those who give `data` to a back projection.
            data = filled(data, weights > 0)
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
        """The attenuation, in the operator's range, less any rings that a fit finds."""
        data, rings = self._merged[0], self._rings
        return self.operator.range.element(data if rings is None else data - rings)

    @property
    def weights(self) -> Array:
        """Each sample's weight: its expected count or 1, and 0 if it is unusable."""
        return self._merged[1]

    def _wishes(self, wishes: Wishes) -> Wishes:
        """Return the effects to fit, with any physics put into Paganin's filter."""
        if isinstance(self._detector, ReleasedDetector):
            return Wishes(wishes.forced)
        forced = tuple(map(self._with_physics, wishes.forced))
        wishes = wishes._replace(forced=forced)
        return wishes if self._repair else wishes.without(Rings)

    def _with_physics(self, effect: Effect) -> Effect:
        if not isinstance(effect, Fringes) or not effect.delta_beta:
            return effect
        setup = self._setup
        if (metres := metres_in(setup.unit)) is None:
            raise ValueError(
                "Paganin's filter needs a known unit; give --pixel-size and --length-unit"
            )
        energy, distance = self._optics
        if setup.distances:  # A cone acts like a parallel beam over a shorter way.
            distance = distance or setup.distances[1] * metres
        pixel = setup.bin * setup.pixel[0] * metres / setup.zoom**0.5
        return effect._from_physics(pixel, energy, distance)

    def _posed(self, weights: Any, support: Any) -> tuple[Any, Element, Any, Any]:
        """Return what `reconstruct` needs. A user's weights and support narrow the scan's own."""
        if weights is not None:
            weights = self.weights * to_numpy(weights)
        if support is not None and self.support is not None:
            support = self.support & (to_numpy(support) != 0)
        return (
            self.operator,
            self._merged[0],
            self.weights if weights is None else weights,
            self.support if support is None else support,
        )

    def _in_view(self) -> Array:
        x, y = self.space.meshgrid[:2]
        return x**2 <= self._setup.radius**2 - y**2

    @property
    def support(self) -> Array | None:
        """The cells of ``space`` inside the field of view; None if the object is wider."""
        return None if self._setup.cut else np.broadcast_to(self._in_view(), self.space.shape)

    def framed(self, values: Array) -> Array:
        """Like `image`, for any slices (x, y, z) of ``space``.

        :meta private:
        """
        inner = tuple(slice(a, n - b) for (a, b), n in zip(self._setup.margins(), values.shape[:2]))
        return to_image(values[inner] * self._in_view().reshape(*values.shape[:2], 1)[inner])

    def image(self, x: Element) -> Array:
        """Return an element of ``space`` as files hold it: the field of view, with row 0 on top."""
        values = np.broadcast_to(to_numpy(x), self.space.shape)
        if not self._setup.is_volume:
            return self.framed(values[..., None])[0]
        return self.framed(values[..., self._setup.margins()[2][0] :][..., : self._setup.slices])
