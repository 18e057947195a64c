"""A loaded scan, and the ODL objects that describe it."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import odl
from odl.applications import tomo

from odl_nid._base.layout import Element, Space, to_numpy
from odl_nid._base.notes import Note, warned
from odl_nid._base.orientation import to_image
from odl_nid._base.threads import parallel
from odl_nid._base.transpose import transposed
from odl_nid._base.units import metres_in
from odl_nid._base.validate import Array
from odl_nid.auto.corrections import corrected, findings_for
from odl_nid.auto.pipeline import Pipeline, as_step
from odl_nid.io.raw import ScanError
from odl_nid.model.binning import averaged
from odl_nid.model.effects.base import Effect
from odl_nid.model.effects.flux import Flux
from odl_nid.model.effects.fringes import Fringes
from odl_nid.model.effects.gain import Gain
from odl_nid.model.effects.rings import Rings
from odl_nid.model.effects.wishes import Wishes
from odl_nid.model.problem import Problem
from odl_nid.operators.ray.transform import ray_transform_onto
from odl_nid.scans.corrections.detector import Detector, binned, filled, without_stripes
from odl_nid.scans.corrections.repairs import repair
from odl_nid.scans.described import column_name, plain_options
from odl_nid.scans.following import angles_for, refuse_other_reading
from odl_nid.scans.geometry.setup import Setup
from odl_nid.scans.geometry.tilt import upright
from odl_nid.scans.geometry.turns import snapped, unwrapped

# Samples that are corrected at once, and that one pass over the files may hold.
_CHUNK, _PASS = 1 << 22, 1 << 27

_LEAST_MOVE = 0.02  # columns


def hash_of(angles: Array) -> str:
    return hashlib.sha256(angles.tobytes()).hexdigest()[:16]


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
    _detector: Detector = field(kw_only=True)
    _air: Array = field(kw_only=True)
    _remove_stripes: bool = field(kw_only=True)
    _setup: Setup = field(kw_only=True)
    _repair: bool = field(kw_only=True, default=False)
    #: Whether each view seems to have been stored on its own scale.
    _stretched: bool = field(kw_only=True, default=False)
    #: The beam's energy in keV and the distance to the detector in metres, if the file has them.
    _optics: tuple[float | None, float | None] = field(kw_only=True, default=(None, None))

    #: The options that it was loaded with.
    _options: dict[str, Any] | None = field(kw_only=True, default=None)
    #: What loading found out, by the names of the options that would state it.
    _found: dict[str, Any] | None = field(kw_only=True, default=None)
    #: The number of views in the file, and a hash of some of its readings.
    _source: tuple[int, str] | None = field(kw_only=True, default=None)

    def __repr__(self) -> str:
        return f"<Scan {self.path}: {len(self.angles)} views, {self._setup.slices} rows>"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the samples: whoever receives the scan reads its own."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def _sizes(self) -> Setup:
        """The dimensions of the scanner and the grid."""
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
            "angles_hash": hash_of(self.angles),
            "values": self._detector.values,
            "photon_weights": self._detector.photon_weights,
            "remove_stripes": self._remove_stripes,
            "repair": self._repair,
        }

    def _coarsened(self, factor: int) -> "Scan":
        """Return the scan binned by a further factor."""
        old = self._setup
        bins: Any = {"bin": old.bin * factor, "row_bin": old.row_bin * factor}
        rows = old.rows[: len(old.rows) // bins["row_bin"] * bins["row_bin"]]
        return replace(self, _setup=replace(old, rows=rows, size=-(-old.size // factor), **bins))

    def _flattened(self) -> "Scan":
        """Return a scan with the geometry of one level row."""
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
        if self._air.any():
            values -= (trust > 0) * self._air[:, None, None].astype(np.float32)
        if self._repair:
            repair(values, trust, self._places_on_path)
        if self._remove_stripes:
            values = without_stripes(values, trust, self.angles)
        return values, trust

    @property
    def _places_on_path(self) -> Array:
        """Angles by which neighbouring views are found."""
        return unwrapped(self.angles)

    def forget(self) -> None:
        """Free the samples. They are read again if they are needed."""
        for name in ("samples", "_merged", "_offsets"):
            vars(self).pop(name, None)

    @property
    def sinogram(self) -> Array:
        """Attenuation as (views, columns), or (views, rows, columns). Dead samples are zero."""
        data, weights = self.samples
        if (offsets := self._offsets) is not None:
            offsets = offsets.reshape(len(offsets), data.shape[2], -1).swapaxes(1, 2)
            data = data - (weights > 0) * offsets[self._runs]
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
    def _offsets(self) -> Array | None:
        """What the flux and the pixels' faults add to the merged samples.

        Programs that take the arrays have always got them without these.
        """
        if not self.weights.any():
            return None
        problem = self._problem()
        effects = findings_for(problem, self._wishes(Wishes((), (Rings(), Flux())))).effects
        if not effects:
            return None
        return (problem.data - corrected(problem, effects)[0].data).reshape(self.weights.shape)

    @cached_property
    def _merged(self) -> tuple[Array, Array]:
        _, order, starts = self._views
        data, weights = self.samples
        if len(starts) < len(order):
            data, weights = averaged(data, weights, (), self._runs)
        elif np.any(np.diff(order) < 0):
            data, weights = data[order], weights[order]
        if (
            self._repair and not weights.min() > 0
        ):  # For those who give `data` to a back projection.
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
        return odl.uniform_discr(*self._sizes.grid(), dtype="float32")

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
        """The attenuation, in the operator's range, less any flux and rings that a fit finds."""
        data, offsets = self._merged[0], self._offsets
        return self.operator.range.element(data if offsets is None else data - offsets)

    @property
    def weights(self) -> Array:
        """Each sample's weight: its expected count or 1, and 0 if it is unusable."""
        return self._merged[1]

    def _wishes(self, wishes: Wishes) -> Wishes:
        """Return the effects to fit, with any physics put into Paganin's filter."""
        forced = tuple(map(self._with_physics, wishes.forced))
        wishes = (wishes if self._stretched else wishes.without(Gain))._replace(forced=forced)
        if self._setup.slab:  # The judge's images lie within a circle, so it cannot weigh the rest.
            wishes = wishes._replace(tried=tuple(e for e in wishes.tried if e.per == "pixel"))
        return wishes if self._repair else wishes.without(Rings)

    def _with_physics(self, effect: Effect) -> Effect:
        if (
            not isinstance(effect, Fringes)
            or not effect.delta_beta
            or effect.parameters is not None
        ):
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
        return effect.from_physics(pixel, energy, distance)

    @property
    def _file_views(self) -> Array:
        """The file's index of each of the operator's views, or the mean of those that it merges."""
        runs = self._runs
        return np.bincount(runs, self._detector.places) / np.bincount(runs)

    @property
    def _shape(self) -> tuple[int, int, int]:
        """The operator's views, columns and rows."""
        return len(self._views[0]), self._setup.columns // self._setup.bin, self._setup.slices

    def _problem(self, weights: Any = None, support: Any = None, bounds: Any = None) -> Problem:
        """Return the problem of the samples as they are read, narrowed by a user's arguments."""
        weights = self.weights if weights is None else self.weights * to_numpy(weights)
        if support is None:
            support = self.support
        elif self.support is not None:
            support = self.support & (to_numpy(support) != 0)
        problem = Problem.read(self.operator, self._merged[0], weights, bounds, support, False)
        return replace(problem, views=self._file_views).faster()

    @property
    def _first_column(self) -> int:
        window = self._detector.frames.window
        return window[1].start if window else 0

    @property
    def _middle_column(self) -> float:
        """The middle of the file's detector, counted from the first column that is kept."""
        return (self._detector.frames._whole[2] - 1) / 2 - self._first_column

    def _with(self, **setup: Any) -> "Scan":
        """Return the scan with another axis. Samples that it does not change are not read again."""
        if (changed := replace(self._setup, **setup)) == self._setup:
            return self
        other = replace(self, _setup=changed)
        if not (changed.tilt or self._setup.tilt):
            vars(other).update({k: v for k, v in vars(self).items() if k in ("samples", "_merged")})
        return other

    def _recentred(self, pixels: float) -> "Scan":
        """Return the scan with its axis so many binned pixels further, if the axis was fitted."""
        columns = pixels * self._setup.bin
        if "center" not in (self._found or {}) or abs(columns) < _LEAST_MOVE:
            return self
        return self._with(center=round(self.center + columns, 2))

    def _axis_notes(self, pixels: float) -> tuple[Note, ...]:
        """Return a note if `_recentred` has moved the axis to where it is."""
        if (self._found or {}).get("center", self.center) == self.center:
            return ()
        text = f"{column_name(self.center, self._first_column)}, once the effects are taken out"
        return (Note("rotation axis", text, "center"),)

    def _on_grid(self, space: Space) -> "Scan":
        """Return the scan with the grid that it had before its axis moved."""
        if space == self.space:
            return self
        vars(other := replace(self))["space"] = space
        return other

    def _pipeline(self, effects: Sequence[Effect], plan: dict[str, Any]) -> Pipeline:
        """Return the pipeline that reads this scan as it is, and takes ``effects`` out."""
        setup, detector = self._setup, self._detector
        geometry = plain_options((self._options or {}) | (self._found or {}))
        geometry |= {"center": setup.center + self._first_column, "tilt": setup.tilt}
        reading = {
            "darks": bool(detector.darks),
            "flats": bool(detector.flats or detector.flat_level),
            "air": self._air.any() or not detector.is_calibrated,
            "outliers": self._repair,
            "stripes": self._remove_stripes,
        }
        steps = [{"name": name} for name, is_done in reading.items() if is_done]
        steps += [as_step(each) for each in effects]
        return Pipeline(geometry, steps, plan, self._source and self._source[1])

    def _following(self, pipeline: Pipeline) -> tuple["Scan", tuple[Note, ...]]:
        """Return the scan with a pipeline's geometry and its ways of reading, and any warning."""
        wanted = {name: value for name, value in pipeline.geometry.items() if value is not None}
        own = self._pipeline([], {}).geometry
        in_force = {"values": self._detector.values, "bin": 1, "size": self._setup.size} | own
        refuse_other_reading(wanted, in_force)
        count = self._source[0] if self._source else len(self.angles)
        names, detector = [step["name"] for step in pipeline.steps], self._detector
        has = {"darks": detector.darks, "flats": detector.flats or detector.flat_level}
        if lacking := [name for name in has if name in names and not has[name]]:
            raise ScanError(
                f"the pipeline was planned with {lacking[0]}, but this scan has none; give them "
                f"with --{lacking[0]}, or plan again"
            )
        scan = replace(
            self,
            angles=angles_for(wanted, own, self.angles, count, detector.places),
            _detector=detector
            if "flats" in names
            else replace(detector, flats=None, flat_level=None),
            _air=self._air * ("air" in names),
            _repair="outliers" in names,
            _remove_stripes="stripes" in names,
            _found=(self._found or {})
            | {k: wanted[k] for k in ("direction", "angles") if k in wanted},
        )
        scan = scan._with_geometry(wanted)
        is_needed = (
            self._air.any() and "air" not in names or detector.flats and "flats" not in names
        )
        if not (is_needed and self._is_new_to(pipeline)):
            return scan, ()
        text = "this scan has flats or an offset in its air, which the pipeline leaves in"
        return scan, (warned("pipeline", text, "pipeline"),)

    def _is_new_to(self, pipeline: Pipeline) -> bool:
        """Tell whether a pipeline is known to have been fitted to another scan."""
        return bool(pipeline.fitted_to and self._source and pipeline.fitted_to != self._source[1])

    def _stored_wishes(self, pipeline: Pipeline, own: Sequence[Effect]) -> Wishes:
        """Return a pipeline's effects as forced, but those of another scan's views as tried."""
        effects = pipeline._effects(own)
        renewed = [e for e in effects if e.per == "view" and self._is_new_to(pipeline)]
        kept = tuple(each for each in effects if each not in renewed)
        return Wishes(kept, tuple(each.with_parameters(None) for each in renewed))

    def _with_geometry(self, wanted: dict[str, Any]) -> "Scan":
        """Return the scan with the axis that a pipeline's geometry gives."""
        if any(wanted.get(name) for name in ("laminography", "pitch")):
            raise ValueError("the pipeline has a laminography or a pitch, so load the scan with it")
        center = float(wanted.get("center", self.center + self._first_column))
        if not 0 <= center - self._first_column <= self._setup.columns - 1:
            raise ValueError(f"the pipeline's center, column {center:g}, lies outside the detector")
        tilt = float(wanted.get("tilt", self._setup.tilt))
        return self._with(center=center - self._first_column, tilt=tilt)

    def _in_view(self) -> Array:
        x, y = self.space.meshgrid[:2]
        return x**2 <= (np.inf if self._setup.slab else self._sizes.radius) ** 2 - y**2

    @property
    def support(self) -> Array | None:
        """The cells of ``space`` inside the field of view; None if the object is wider."""
        return None if self._sizes.cut else np.broadcast_to(self._in_view(), self.space.shape)

    def _framed(self, values: Array) -> Array:
        """Like `image`, for any slices (x, y, z) of ``space``."""
        inner = tuple(slice(a, n - b) for (a, b), n in zip(self._sizes.margins(), values.shape[:2]))
        image, in_view = to_image(values[inner]), self._in_view().reshape(*values.shape[:2], 1)
        image = image.copy() if np.may_share_memory(image, values) else image
        image *= to_image(in_view[inner])
        return image

    def image(self, x: Element) -> Array:
        """Return an element of ``space`` as files hold it: the field of view, with row 0 on top."""
        values = np.broadcast_to(to_numpy(x), self.space.shape)
        if not self._sizes.is_volume:
            return self._framed(values[..., None])[0]
        return self._framed(values[..., self._sizes.margins()[2][0] :][..., : self._sizes.slices])
