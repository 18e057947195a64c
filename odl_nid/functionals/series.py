"""The file that holds a learned series of filter banks."""

import zipfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from odl_nid._base.files import PathLike, whole_file
from odl_nid._base.validate import Array

KINDS = ("picture", "slice", "volume")
_VERSION = 2
_SHARED = ("momenta", "holds", "start", "offsets")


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


def write_series(path: PathLike, series: Steps) -> None:
    arrays = {name: getattr(series, name) for name in _SHARED}
    for scale, (filters, gains) in enumerate(zip(series.filters, series.gains)):
        arrays |= {f"filters{scale}": filters, f"gains{scale}": gains}
    with whole_file(path) as draft, open(draft, "wb") as stream:
        np.savez_compressed(
            stream, allow_pickle=False, version=_VERSION, scales=len(series.filters), **arrays
        )


def read_series(path: PathLike) -> Steps:
    try:
        with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as file:
            if (version := int(file["version"])) == 1:
                return upgraded(Series(*(file[name] for name in Series._fields)))
            if version == _VERSION:
                filters, gains = (
                    [file[f"{name}{scale}"] for scale in range(int(file["scales"]))]
                    for name in ("filters", "gains")
                )
                return Steps(filters, gains, *(file[name] for name in _SHARED))
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"{path} is not a series from train_schedule.py") from None
    raise ValueError(f"{path} has format version {version}, which needs a newer odl_nid")


@cache
def shipped_series(kind: str) -> Steps:
    return read_series(Path(__file__).with_name(f"{kind}.npz"))
