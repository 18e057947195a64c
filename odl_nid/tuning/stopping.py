"""The rule by which every automatic solve ends."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from odl_nid._base.layout import Element, Layout
from odl_nid._base.validate import Array
from odl_nid.solvers.result import Step


@dataclass
class AtRest:
    """A solver's ``stop``. It holds once the image moves little, beside its way from ``origin``.

    That way stands for the size of the errors that are being removed.
    """

    layout: Layout
    #: The image at the last look, which is the start at first.
    last: Array
    origin: Array
    #: The share of the way that the image may move by between two looks.
    share: float
    #: The iterations between two looks, and those before the first that counts.
    every: int
    least: int = 0
    #: The cells to watch.
    cells: Any = ...
    advance: Callable[[], None] = lambda: None
    count: int = 0

    def __call__(self, iterate: Element, _: Step) -> bool:
        self.advance()
        self.count += 1
        if self.count % self.every:
            return False
        x = self.layout.flat(iterate)
        moved, way = (
            np.sum(np.square(x[self.cells] - each[self.cells]), dtype=float)
            for each in (self.last, self.origin)
        )
        self.last = x
        return bool(self.count >= self.least and moved <= self.share**2 * way)
