"""What a file says, before any inference or correction."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from odl_nid._base.memory import require_memory
from odl_nid._base.notes import Note
from odl_nid._base.validate import Array

AXES = ("views", "rows", "columns")
MOST_PER_AXIS = 1 << 17
MOST_SAMPLES = 1 << 38
_SAMPLE_ROWS = 5
_BLOCK = 1 << 24  # Samples that are read at once.


class ScanError(ValueError):
    """A file cannot be used as it is. The message names the cause."""


class HeaderOnly(ScanError):
    """A scanner's header was read, but its projections cannot be. ``notes`` has the geometry."""

    notes: tuple[str, ...] = ()


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message."""
    try:
        yield
    except (ScanError, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        if re.search(
            r"plugin|required filter|can't open directory|codec|not supported", str(error)
        ):
            raise ScanError(
                f"{path} uses a compression or feature that is not supported: {error}"
            ) from error
        if re.search(r"\block|already open", str(error)):
            raise ScanError(f"{path} is in use by another program: {error}") from error
        raise ScanError(f"{path} is a damaged or truncated {kind} file: {error}") from error


def check_header(name: object, shape: tuple[int, ...], dtype: Any) -> None:
    """Refuse an array that is not real numbers, is empty, or claims an absurd size."""
    if np.dtype(dtype).kind not in "biuf":
        raise ScanError(f"{name} holds {np.dtype(dtype)} values, not real numbers")
    if 0 in shape:
        raise ScanError(f"{name} is empty: its shape is {shape}")
    if max(shape, default=0) > MOST_PER_AXIS or math.prod(shape) > MOST_SAMPLES:
        raise ScanError(
            f"{name} claims the shape {shape}, beyond the limit of {MOST_PER_AXIS} per axis and "
            f"{MOST_SAMPLES:.2g} samples; if that is right, split the file, since --rows, --views "
            "and --bin apply only within the limit"
        )


@dataclass(frozen=True)
class Stored:
    """An array in a file. ``open()`` yields something that a tuple of slices reads from."""

    name: str
    shape: tuple[int, ...]
    dtype: Any
    open: Callable[[], AbstractContextManager[Any]]
    units: str = ""
    #: The sides of its pixels across and down, in mm.
    pixel_size: tuple[float, float] | None = None

    def read(self) -> Array:
        check_header(self.name, self.shape, self.dtype)
        require_memory(24 * math.prod(self.shape), f"reading {self.name}", "use a smaller file")
        with self.open() as array:
            return np.asarray(array[tuple(slice(0, n) for n in self.shape)])


@dataclass(frozen=True)
class _Unpacked:
    stored: Stored
    scale: float
    offset: float

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        with self.stored.open() as array:
            return np.asarray(array[key], np.float32) * self.scale + self.offset


def unpacked(stored: Stored, attributes: Mapping[str, Any]) -> Stored:
    """Apply the scale and offset of packed values, as NetCDF and NeXus name them."""
    scale = attributes.get("scale_factor", attributes.get("scaling_factor"))
    if scale is None and "add_offset" not in attributes or not stored.shape:
        return stored
    factor = float(1 if scale is None else scale)
    # NeXus adds its offset before it scales.
    offset = float(attributes.get("add_offset", 0)) + factor * float(attributes.get("offset", 0))
    opener = partial(nullcontext, _Unpacked(stored, factor, offset))
    return replace(stored, dtype=np.dtype(np.float32), open=opener)


@dataclass(frozen=True)
class _Block:
    values: Array
    rows: range

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        views, rows, columns = key
        held = [self.rows.index(row) for row in range(rows.start, rows.stop, rows.step)]
        if held == [*range(held[0], held[-1] + 1)]:
            return self.values[views, held[0] : held[-1] + 1, columns]
        return self.values[views, held, columns]


@dataclass(frozen=True)
class Frames:
    """A stored array seen as (views, rows, columns), and read lazily.

    ``axes`` names each stored axis, with "" for one of length 1. ``picks`` selects views.
    """

    stored: Stored
    axes: tuple[str, ...]
    picks: Array | None = None
    #: The axes that are stored back to front.
    flips: tuple[str, ...] = ()
    #: The rows and columns that are used, after any flips, if not all.
    window: tuple[range, range] | None = None

    def __post_init__(self) -> None:
        check_header(self.stored.name, self.stored.shape, self.stored.dtype)

    @property
    def _whole(self) -> tuple[int, int, int]:
        views, rows, columns = (
            dict(zip(self.axes, self.stored.shape)).get(axis, 1) for axis in AXES
        )
        return views if self.picks is None else len(self.picks), rows, columns

    @property
    def shape(self) -> tuple[int, int, int]:
        if self.window is None:
            return self._whole
        return self._whole[0], len(self.window[0]), len(self.window[1])

    def within(self, rows: range | None, columns: range | None) -> "Frames":
        """Return the frames of some neighbouring rows and columns."""
        old = self.window or (range(self.shape[1]), range(self.shape[2]))
        new = [
            each[part.start : part.stop] if part else each
            for each, part in zip(old, (rows, columns))
        ]
        return replace(self, window=(new[0], new[1]))

    def pick(self, views: Any) -> "Frames":
        known = np.arange(self.shape[0]) if self.picks is None else self.picks
        return replace(self, picks=known[views])

    def held(self, rows: range) -> "Frames":
        """Return frames that read these rows from memory, and no others."""
        dtype = self.stored.dtype if np.dtype(self.stored.dtype).itemsize < 4 else np.float32
        block = _Block(self.read(rows, dtype, 1), rows)
        return Frames(
            Stored(self.stored.name, self.shape, dtype, partial(nullcontext, block)), AXES
        )

    def read(self, rows: range, dtype: Any = np.float32, copies: int = 12) -> Array:
        """Return some rows of every view, if there is room for so many ``copies`` of them."""
        if self.window:
            first, kept = self.window[0].start, self.window[1]
            rows = range(first + rows.start, first + rows.stop, rows.step)
            values = replace(self, window=None).read(rows, dtype, copies)
            return np.ascontiguousarray(values[..., kept.start : kept.stop])
        views, _, columns = self.shape
        require_memory(
            copies * np.dtype(dtype).itemsize * views * len(rows) * columns,
            f"reading {len(rows)} rows of {self.stored.name}",
            "take fewer with --rows or --views",
        )
        picks = np.arange(views) if self.picks is None else self.picks
        if "rows" in self.flips:
            rows = range(self.shape[1] - 1 - rows[-1], self.shape[1] - rows[0], rows.step)
        out = np.empty((views, len(rows), columns), dtype)
        order = [self.axes.index(axis) for axis in AXES if axis in self.axes]
        order += [k for k, axis in enumerate(self.axes) if not axis]
        ends = np.diff(picks) != 1
        ends[(step := max(_BLOCK // out[0].size, 1)) - 1 :: step] = True
        with self.stored.open() as array, np.errstate(over="ignore"):
            for run in np.split(np.arange(views), np.flatnonzero(ends) + 1):
                cuts = {
                    "views": slice(int(picks[run[0]]), int(picks[run[-1]]) + 1),
                    "rows": slice(rows.start, rows[-1] + 1, rows.step),
                }
                key = tuple(
                    cuts.get(axis, slice(0, n)) for axis, n in zip(self.axes, self.stored.shape)
                )
                out[run[0] : run[-1] + 1] = np.transpose(array[key], order).reshape(
                    -1, *out.shape[1:]
                )
        return np.flip(out, tuple(map(AXES.index, self.flips))).copy() if self.flips else out


@dataclass
class Raw:
    """A scan as its file has it. None stands for what the file does not say."""

    format: str
    frames: Frames
    files: list[Path]
    flats: Frames | None = None
    darks: Frames | None = None
    angles: Array | None = None
    angle_unit: str | None = None
    #: Which of the file's frames are projections, for angle lists that cover all frames.
    is_projection: Array | None = None
    values: str | None = None
    pixel_size: tuple[float, float] | None = None
    length_unit: str | None = None
    distances: tuple[float, float] | None = None
    center: float | None = None
    #: The width of the image in columns, where a convention sets it.
    field_columns: int | None = None
    notes: list[Note] = field(default_factory=list)
    #: Where a header puts the axis and the central ray. The axis moves only if it does not fit.
    likely_center: float | None = None
    center_row: float | None = None
    tilt: float | None = None
    dark_level: float = 0.0
    flat_level: float | None = None
    #: Whether it is a tilt series, which is aligned about its middle and shows a flat section.
    is_tilt_series: bool = False
    #: Whether the format has half a turn as its default.
    has_default_angles: bool = False
    #: Other orders in which the views may have been taken, by what sorts them so.
    orders: dict[str, Array] = field(default_factory=dict)
    #: The beam's energy in keV, and the distance from the sample to the detector in metres.
    energy: float | None = None
    propagation: float | None = None
    #: Whether the pixel size and that distance are those at the sample, as for a parallel beam.
    is_demagnified: bool = False
    #: Each file's place in its numbered series, if that has gaps.
    numbered: Array | None = None
    #: Other readings that the file leaves open, by what each means. The fit takes the best.
    rivals: dict[str, "Raw"] = field(default_factory=dict)
    #: Each view's place among the ``taken`` ones, if some are missing or left out.
    kept: Array | None = None
    taken: int | None = None
    #: The views as the file has them, if some are left out.
    all_frames: Frames | None = None
    #: The degrees by which the axis leans toward the beam, and a helix's travel in one turn, up to
    #: their signs.
    laminography: float = 0.0
    pitch: float = 0.0
    _samples: dict[int, tuple[Frames, Frames]] = field(default_factory=dict, repr=False)

    @property
    def sample_rows(self) -> range:
        """Inferences rest on the whole scan, so that a part of it gets the same ones."""
        step = max(self.frames.shape[1] // _SAMPLE_ROWS, 1)
        return range(step // 2, self.frames.shape[1], step)

    def sample(self) -> Frames:
        """Return frames that hold `sample_rows`, which are read only once."""
        if id(self.frames) not in self._samples:
            self._samples[id(self.frames)] = self.frames, self.frames.held(self.sample_rows)
        return self._samples[id(self.frames)][1]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_samples": {}}

    @property
    def first_column(self) -> int:
        """The file's index of the first column that is kept."""
        return self.frames.window[1].start if self.frames.window else 0

    @property
    def places(self) -> Array:
        """Each view's place among all that were taken."""
        return np.arange(self.frames.shape[0]) if self.kept is None else self.kept

    def without(self, views: Array) -> "Raw":
        """Return the scan without some of its views."""
        kept = np.setdiff1d(np.arange(self.frames.shape[0]), views)
        return replace(
            self,
            frames=self.frames.pick(kept),
            kept=self.places[kept],
            taken=self.taken or self.frames.shape[0],
            all_frames=self.frames,
            orders={},
            rivals={},
        )

    def _changed(self, change: Callable[[Frames], Frames], **others: Any) -> "Raw":
        names = "frames", "flats", "darks", "all_frames"
        changed: Any = {name: getattr(self, name) and change(getattr(self, name)) for name in names}
        return replace(self, **changed, **others, rivals={})

    def cropped(self, columns: range) -> "Raw":
        """Return the scan of some neighbouring columns."""
        axes = self.center, self.likely_center
        center, likely = (None if each is None else each - columns.start for each in axes)
        return self._changed(
            lambda frames: frames.within(None, columns),
            center=center,
            likely_center=likely if likely is not None and 0 <= likely < len(columns) else None,
            field_columns=None,
        )

    def one_row(self, row: int) -> "Raw":
        return self._changed(
            lambda frames: frames.within(range(row, row + 1), None), center_row=None
        )

    def transposed(self) -> "Raw":
        """Return the scan with its rows as columns."""
        swap = {"rows": "columns", "columns": "rows"}

        def turn(frames: Frames) -> Frames:
            axes, flips = (
                tuple(swap.get(a, a) for a in each) for each in (frames.axes, frames.flips)
            )
            window = frames.window and frames.window[::-1]
            return replace(frames, axes=axes, flips=flips, window=window)

        pixel = self.pixel_size and self.pixel_size[::-1]
        middle = (self.frames.shape[1] - 1) / 2 if self.is_tilt_series else None
        return self._changed(turn, pixel_size=pixel, likely_center=middle, center_row=None)
