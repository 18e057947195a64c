"""A-NID whose series of functionals was learned."""

from functools import partial

import numpy as np

from odl_nid._base.files import PathLike
from odl_nid._base.layout import Space, grid_of
from odl_nid._base.validate import one_of, positive
from odl_nid.functionals.bank import FilterBank
from odl_nid.functionals.scheduled import ScheduledFunctional
from odl_nid.functionals.series import KINDS, Series, read_series, shipped_series
from odl_nid.penalties.classic import PeronaMalik


def _bank(space: Space, series: Series, scale: float, n: int) -> FilterBank:
    step = min(n, len(series.filters) - 1)
    filters, gains = np.concatenate(series.filters[step]), series.gains[step]
    if filters.ndim == 4:  # A series has the slices first, and a space has them last.
        filters = np.moveaxis(filters, 1, -1)
    scales = (2 ** np.arange(len(gains))).repeat(gains.shape[1]).tolist()
    weights = (gains.ravel().astype(float) * scale**2 / 2).tolist()
    return FilterBank(
        space, filters / scale, PeronaMalik(1.0), weights, group=series.group, scale=scales
    )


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
    (6, (5, 5))
    """

    def __init__(
        self, space: Space, scale: float, kind: str | None = None, *, path: PathLike | None = None
    ) -> None:
        ndim = grid_of(space).ndim
        kind = kind or ("volume" if ndim == 3 else "picture")
        one_of("kind", kind, KINDS)
        series = read_series(path) if path else shipped_series(kind)
        if ndim < series.filters.ndim - 3:
            raise ValueError(f"this series needs a {series.filters.ndim - 3}-D grid, got {ndim}-D")
        self._series = series
        super().__init__(space, partial(_bank, space, series, positive("scale", scale)))

    @property
    def steps(self) -> int:
        """The number of different banks."""
        return len(self._series.filters)

    def _moving(self, n: int) -> bool | None:
        return n < self.steps - 1
