"""The file that holds the network's weights, for slices and for volumes."""

import zipfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np

from odl_nid._base.files import PathLike, whole_file
from odl_nid._base.validate import Array

#: The weights by name, under "slices" and under "volumes".
Weights = Mapping[str, Mapping[str, Array]]

_FORMAT, _VERSION = "odl_nid network", 1


def write_weights(path: PathLike, weights: Weights) -> None:
    """Store the weights in half precision."""
    arrays = {
        f"{kind}/{name}": values.astype(np.float16)
        for kind, named in weights.items()
        for name, values in named.items()
    }
    with whole_file(Path(path)) as draft, open(draft, "wb") as stream:
        np.savez_compressed(stream, allow_pickle=False, format=_FORMAT, version=_VERSION, **arrays)


def read_weights(path: PathLike) -> Weights:
    """Undo `write_weights`."""
    weights: dict[str, dict[str, Array]] = {}
    try:
        with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as file:
            is_ours, version = file["format"] == _FORMAT, int(file["version"])
            for kind, name in (key.split("/") for key in file if "/" in key):
                weights.setdefault(kind, {})[name] = file[f"{kind}/{name}"].astype(np.float32)
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        is_ours = False
    if not is_ours:
        raise ValueError(f"{path} holds no weights from train_network.py")
    if version != _VERSION:
        raise ValueError(f"{path} has format version {version}, which needs a newer odl_nid")
    return weights


@cache
def shipped_weights() -> Weights:
    return read_weights(Path(__file__).with_name("network.npz"))
