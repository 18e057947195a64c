"""The file that holds a learned series of filter banks."""

import zipfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from odl_nid._base.files import PathLike, whole_file
from odl_nid._base.validate import Array

KINDS = ("picture", "slice", "volume")
_VERSION = 1


class Series(NamedTuple):
    """Each step's numbers, in units of the noise. Scale k acts on means of 2^k cells a side."""

    #: (steps, scales, filters, *taps). Runs of ``group`` filters share one magnitude.
    filters: Array
    #: (steps, scales, groups): a group's flux is this times its responses over 1 + s².
    gains: Array
    #: How much of the last step is repeated, and how firmly the data step holds on to the result.
    momenta: Array
    holds: Array
    #: The start is the data step from zero, with the hold start[0]·frequency^start[1].
    start: Array

    @property
    def group(self) -> int:
        return self.filters.shape[2] // self.gains.shape[2]


def write_series(path: PathLike, series: Series) -> None:
    arrays = {name: np.asarray(each, np.float32) for name, each in series._asdict().items()}
    with whole_file(path) as draft, open(draft, "wb") as stream:
        np.savez_compressed(stream, allow_pickle=False, version=_VERSION, **arrays)


def read_series(path: PathLike) -> Series:
    try:
        with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as file:
            if (version := int(file["version"])) == _VERSION:
                return Series(*(file[name] for name in Series._fields))
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"{path} is not a series from train_schedule.py") from None
    raise ValueError(f"{path} has format version {version}, which needs a newer odl_nid")


@cache
def shipped_series(kind: str) -> Series:
    return read_series(Path(__file__).with_name(f"{kind}.npz"))
