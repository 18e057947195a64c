"""A-NID whose series of functionals was learned."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from odl_nid._base.files import PathLike
from odl_nid._base.layout import Space, grid_of
from odl_nid._base.validate import Array, one_of, positive
from odl_nid.functionals.bank import FilterBank
from odl_nid.functionals.scheduled import ScheduledFunctional
from odl_nid.functionals.series import KINDS, Series, Steps, read_series, shipped_series, upgraded
from odl_nid.penalties.base import Penalty


@dataclass(frozen=True)
class _Powers(Penalty):
    """φ = a·q + b·q² + c·q³, with q = 1/(1 + s²). The first term is Perona and Malik's."""

    a: float
    b: float
    c: float

    def value(self, s2: Array) -> Array:
        q = 1 / (1 + s2)
        return self.a * np.log1p(s2) + s2 * q * (self.b + self.c * (1 + q) / 2)

    def diffusivity(self, s2: Array) -> Array:
        q = 1 / (1 + s2)
        return q * (self.a + q * (self.b + q * self.c))

    @property
    def flux_lipschitz(self) -> float:
        return abs(self.a) + abs(self.b) + abs(self.c)


def _bank(space: Space, series: Steps | Series, scale: float, n: int) -> FilterBank:
    series = upgraded(series)
    banks = series.banks(step := min(n, len(series.holds) - 1))
    filters, gains = map(np.concatenate, zip(*banks))
    if series.ndim == 3:  # A series has the slices first, and a space has them last.
        filters = np.moveaxis(filters, 1, -1)
    return FilterBank(
        space,
        filters / scale,
        [_Powers(*each) for each in gains.tolist()],
        scale**2 / 2,
        group=series.group,
        scale=[2**k for k, (_, groups) in enumerate(banks) for _ in groups],
        offset=int(series.offsets[step]),
    )


def steady_bank(space: Space, series: Steps, scale: float) -> FilterBank:
    """Return the last step's filters with Perona and Malik's penalty, as a term to minimise.

    A step's own penalties may fall, which suits one step but no solver.
    """
    at_threshold = np.array([1, 0.5, 0.25], np.float32)
    gains = [np.maximum(each @ at_threshold, 0)[..., None] * [1, 0, 0] for each in series.gains]
    return _bank(space, series._replace(gains=gains), scale, len(series.holds))


class LearnedSchedule(ScheduledFunctional):
    """The series of ``method="learned"``: ``at(n)`` is the `FilterBank` of step n.

    Each bank is scaled for a gradient step of length 1. The last one holds from then on.

    Parameters
    ----------
    space : odl.DiscretizedSpace
        An image or a volume.
    scale : float
        The size of the noise, in the image's unit.
    kind : {"picture", "slice", "volume"}, optional
        Trained for white noise, for the noise of a CT slice, or for that of a stack of slices.
        The default is ``picture`` in 2-D, and ``volume`` in 3-D.
    path : path, optional
        A series of your own, from ``examples/train_schedule.py``.

    Examples
    --------
    >>> schedule = nid.LearnedSchedule(odl.uniform_discr([0, 0], [1, 1], (32, 32)), scale=0.1)
    >>> schedule.steps, schedule.at(0).filters.shape[1:]
    (10, (5, 5))
    """

    def __init__(
        self, space: Space, scale: float, kind: str | None = None, *, path: PathLike | None = None
    ) -> None:
        ndim = grid_of(space).ndim
        kind = kind or ("volume" if ndim == 3 else "picture")
        one_of("kind", kind, KINDS)
        series = read_series(path) if path else shipped_series(kind)
        if ndim < series.ndim:
            raise ValueError(f"this series needs a {series.ndim}-D grid, got {ndim}-D")
        self._series = series
        super().__init__(space, partial(_bank, space, series, positive("scale", scale)))

    @property
    def steps(self) -> int:
        """The number of different banks."""
        return len(self._series.holds)

    def _moving(self, n: int) -> bool | None:
        return n < self.steps - 1
