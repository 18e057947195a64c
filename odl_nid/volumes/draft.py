"""The output while it is being filled, so that no slice is written twice."""

import math
import os
from pathlib import Path

import numpy as np

from odl_nid._base.files import Contents, whole_file, writing
from odl_nid._base.validate import Array
from odl_nid.io.writers import LAYOUTS, Stack


class Draft:
    """A file of float32 slices. It has the output's own format, if that can be filled piecemeal."""

    def __init__(self, path: Path, ending: str, like: Stack) -> None:
        self.path, self.ending, self.plane = path, ending, like.shape[-2:]
        with whole_file(empty := path.with_name(".layout.part")) as draft:
            self.offset = LAYOUTS.get(ending, LAYOUTS[".npy"])(draft, like)
        if path.exists() and path.stat().st_size == empty.stat().st_size:
            empty.unlink()
        else:
            os.replace(empty, path)

    def _place(self, index: int) -> int:
        return self.offset + 4 * index * math.prod(self.plane)

    def write(self, first: int, slices: Array) -> None:
        with writing(self.path), open(self.path, "r+b") as stream:
            stream.seek(self._place(first))
            stream.write(np.ascontiguousarray(slices, np.float32).data)
            stream.flush()
            os.fsync(stream.fileno())

    def read(self, first: int, stop: int) -> Array:
        count = (stop - first) * math.prod(self.plane)
        values = np.fromfile(self.path, np.float32, count, offset=self._place(first))
        return values.reshape(-1, *self.plane)

    def becomes(self, output: Path, replaces: Contents) -> bool:
        """Give the full file the output's name too, if its format and the file system allow."""
        if self.ending not in LAYOUTS:
            return False
        try:
            os.link(self.path, link := self.path.with_name(".link.part"))
        except OSError:
            return False
        with whole_file(output, replaces) as draft:
            os.replace(link, draft)
        return True
