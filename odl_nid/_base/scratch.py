"""Working memory that each thread keeps between calls.

The allocator hands arrays of a few megabytes back to the system. Touching them anew, page by page,
can take as long as the kernel that uses them.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from odl_nid._base.validate import Array

_MOST_KEPT = 1 << 27  # Bytes per thread. Larger arrays serve work that dwarfs their cost.
_kept = threading.local()


@contextmanager
def scratch_zeros(shape: tuple[int, ...], dtype: Any) -> Iterator[Array]:
    """Lend an array of zeros that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = vars(_kept).pop("room", None)
    if room is None or len(room) < size + 64:
        room = np.empty(size + 64, np.uint8)
    part = room[-room.ctypes.data % 64 :][:size]
    part[:] = 0
    yield part.view(dtype).reshape(shape)
    # Not reached after an interruption, when other threads may still be writing to the array.
    if len(room) <= _MOST_KEPT:
        _kept.room = room
