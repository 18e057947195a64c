"""The file that holds a learned series of filter banks."""

import base64
import io
import zipfile
import zlib
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from odl_nid._base.files import PathLike, whole_file
from odl_nid._base.validate import Array

KINDS = ("picture", "slice", "volume")
_VERSION, _ADAPTED_VERSION = 2, 3
_SHARED = ("momenta", "holds", "start", "offsets")
_ADAPTED = ("spectrum", "pulls", "span")


class Steps(NamedTuple):
    """Each step's numbers, in units of the noise. Scale k acts on means of 2^k cells a side."""

    #: For each scale, (steps, filters, *taps). Runs of ``group`` filters share one magnitude s.
    filters: Sequence[Array]
    #: For each scale, (steps, groups, 3): a group's flux is its responses times the sum of these
    #: times the first three powers of 1/(1 + s²).
    gains: Sequence[Array]
    #: How much of the last step is repeated, and how firmly the data step holds on to the result.
    momenta: Array
    holds: Array
    #: The start is the data step from zero, with the hold start[0]·frequency^start[1].
    start: Array
    #: By how many cells each step's blocks begin before the image.
    offsets: Array
    #: What adapting to a scan adds. The logarithm of a factor on the data's trust, at even steps
    #: of the frequency's root from 0 to half a cycle per cell.
    spectrum: Array | None = None
    #: (steps, knots): a pull on each cell, by its value. The knots lie evenly over ``span``, which
    #: is in the image's own unit.
    pulls: Array | None = None
    span: Array | None = None

    def spectrum_shares(self, frequencies: Array) -> Array:
        """Return how much each number of ``spectrum`` counts at each frequency, on a last axis."""
        count = 0 if self.spectrum is None else len(self.spectrum)
        places = np.sqrt(np.minimum(2 * frequencies, 1)) * (count - 1)
        return np.maximum(1 - np.abs(places[..., None] - np.arange(count)), 0)

    def trust_factor(self, frequencies: Array) -> Any:
        if self.spectrum is None:
            return 1.0
        knots = np.linspace(0, 1, len(self.spectrum))
        return np.exp(np.interp(np.sqrt(2 * frequencies), knots, self.spectrum))

    @property
    def group(self) -> int:
        return self.filters[0].shape[1] // self.gains[0].shape[1]

    def banks(self, step: int) -> list[tuple[Array, Array]]:
        """Return one step's filters and gains, for each scale."""
        return [(filters[step], gains[step]) for filters, gains in zip(self.filters, self.gains)]

    @property
    def ndim(self) -> int:
        return self.filters[0].ndim - 2


class Series(NamedTuple):
    """Version 1, which pickles hold as well: one array for all scales, and only the first power."""

    filters: Array
    gains: Array
    momenta: Array
    holds: Array
    start: Array


def upgraded(series: Steps | Series) -> Steps:
    if isinstance(series, Steps):
        return series
    filters, gains = (each.swapaxes(0, 1) for each in series[:2])
    powers = gains[..., None] * np.array([1, 0, 0], gains.dtype)
    return Steps(list(filters), list(powers), *series[2:], np.zeros(len(series.holds), int))


def _write(stream: IO[bytes], series: Steps) -> None:
    is_adapted = series.pulls is not None
    arrays = {name: getattr(series, name) for name in (*_SHARED, *_ADAPTED * is_adapted)}
    for scale, (filters, gains) in enumerate(zip(series.filters, series.gains)):
        arrays |= {f"filters{scale}": filters, f"gains{scale}": gains}
    version = _ADAPTED_VERSION if is_adapted else _VERSION
    np.savez_compressed(
        stream, allow_pickle=False, version=version, scales=len(series.filters), **arrays
    )


def _read(stream: IO[bytes], name: object) -> Steps:
    try:
        with np.load(stream, allow_pickle=False) as file:
            if (version := int(file["version"])) == 1:
                return upgraded(Series(*(file[each] for each in Series._fields)))
            if version in (_VERSION, _ADAPTED_VERSION):
                filters, gains = (
                    [file[f"{each}{scale}"] for scale in range(int(file["scales"]))]
                    for each in ("filters", "gains")
                )
                names = (*_SHARED, *_ADAPTED * (version == _ADAPTED_VERSION))
                return Steps(filters, gains, *(file[each] for each in names))
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise ValueError(
            f"{name} is not a series from train_schedule.py or from adapting"
        ) from None
    raise ValueError(f"{name} has format version {version}, which needs a newer odl_nid")


def write_series(path: PathLike, series: Steps) -> None:
    with whole_file(path) as draft, open(draft, "wb") as stream:
        _write(stream, series)


def read_series(path: PathLike) -> Steps:
    with open(path, "rb") as stream:
        return _read(stream, path)


def as_text(series: Steps) -> str:
    """Return the series' file in Base64, for a pipeline to hold."""
    _write(stream := io.BytesIO(), series)
    return base64.b64encode(stream.getvalue()).decode()


@lru_cache(4)
def from_text(text: str) -> Steps:
    try:
        content = base64.b64decode(text)
    except ValueError:
        content = b""
    return _read(io.BytesIO(content), "the plan's series")


@cache
def shipped_series(kind: str) -> Steps:
    return read_series(Path(__file__).with_name(f"{kind}.npz"))
