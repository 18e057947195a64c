"""The file that holds a trained filter bank."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from odl_nid._base.files import PathLike, whole_file
from odl_nid._base.validate import Array

_FORMAT, _VERSION = "odl_nid filter bank", 1


def write_bank(path: PathLike, filters: Array, weights: Array) -> None:
    """Store filters and weights for the penalty log(1 + s²), in units of the noise."""
    content = {"weights": np.round(weights, 6).tolist(), "filters": np.round(filters, 5).tolist()}
    with whole_file(Path(path)) as draft:
        draft.write_text(json.dumps({"format": _FORMAT, "version": _VERSION, **content}) + "\n")


def read_bank(path: PathLike) -> tuple[Array, Array]:
    """Undo `write_bank`."""
    try:
        content = json.loads(Path(path).read_bytes())
        if (version := content["version"]) == _VERSION:
            return np.array(content["filters"], float), np.array(content["weights"], float)
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not a filter bank from train_filter_bank.py") from None
    raise ValueError(f"{path} has format version {version}, which needs a newer odl_nid")


@cache
def shipped_bank() -> tuple[Array, Array]:
    return read_bank(Path(__file__).with_name("bank.json"))
