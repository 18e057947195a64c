"""Telling whether large arrays are still the same."""

import hashlib

import numpy as np

from odl_nid._base.jit import kernel
from odl_nid._base.validate import Array

_RUN = 4096


@kernel
def _sums(words: Array, out: Array) -> None:
    for run in range(len(out)):
        part, total = words[run * _RUN : (run + 1) * _RUN], np.uint64(0)
        for k in range(len(part)):
            total += np.uint64(part[k]) * np.uint64(np.uint32(2 * k + 1))
        out[run] = total


def checksum(*arrays: Array) -> str:
    """Hash float32 arrays at the pace of the memory. It finds accidents, and is no seal."""
    total = hashlib.sha256()
    for each in arrays:
        words = np.require(each, np.float32, ["C", "W"]).reshape(-1).view(np.uint32)
        _sums(words, sums := np.empty(-(-len(words) // _RUN), np.uint64))
        total.update(sums.data)
    return total.hexdigest()
