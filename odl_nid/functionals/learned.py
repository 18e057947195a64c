"""A-NID whose series of functionals was learned."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from odl.functionals import Functional
from scipy.interpolate import make_interp_spline

from odl_nid._base.files import PathLike
from odl_nid._base.layout import Space, grid_of
from odl_nid._base.validate import Array, one_of, positive
from odl_nid.functionals.bank import FilterBank
from odl_nid.functionals.base import ArrayFunctional, Evaluation
from odl_nid.functionals.scheduled import ScheduledFunctional
from odl_nid.functionals.series import (
    KINDS,
    Series,
    Steps,
    read_series,
    shipped_series,
    upgraded,
    write_series,
)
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


class _ValuePull(ArrayFunctional):
    """∫ b(f) dx, where b′ is ``pulls`` at ``knots``, linear between and constant beyond."""

    def __init__(self, space: Space, knots: Array, pulls: Array) -> None:
        super().__init__(space)
        step = knots[1] - knots[0]
        self._pull = make_interp_spline(
            [knots[0] - step, *knots, knots[-1] + step], [pulls[0], *pulls, pulls[-1]], k=1
        )

    def _evaluate(self, x: Array) -> Evaluation:
        value = self._layout.integral(self._pull.antiderivative()(x))
        return Evaluation(value, self._pull(x).astype(x.dtype))


def _step(space: Space, series: Steps, scale: float, n: int) -> Functional:
    bank = _bank(space, series, scale, n)
    if series.pulls is None or series.span is None or not series.pulls[n : n + 1].any():
        return bank
    knots = np.linspace(series.span[0], series.span[1], series.pulls.shape[1])
    return bank + _ValuePull(space, knots, scale * series.pulls[n])


def steady_bank(space: Space, series: Steps, scale: float) -> FilterBank:
    """Return the last step's filters with Perona and Malik's penalty, as a term to minimise.

    A step's own penalties may fall, which suits one step but no solver.
    """
    at_threshold = np.array([1, 0.5, 0.25], np.float32)
    gains = [np.maximum(each @ at_threshold, 0)[..., None] * [1, 0, 0] for each in series.gains]
    return _bank(space, series._replace(gains=gains), scale, len(series.holds))


class LearnedSchedule(ScheduledFunctional):
    """The series of ``method="learned"``: ``at(n)`` is the `FilterBank` of step n.

    Each bank is scaled for a gradient step of length 1. The last one holds from then on. In the
    ``schedule`` of an adapted reconstruction, a step also has a term that pulls on the values.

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
        A series of your own, from `save` or from ``examples/train_schedule.py``.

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
        self._hold(space, read_series(path) if path else shipped_series(kind), scale)

    def _hold(self, space: Space, series: Steps, scale: float) -> None:
        if (ndim := grid_of(space).ndim) < series.ndim:
            raise ValueError(f"this series needs a {series.ndim}-D grid, got {ndim}-D")
        self._series = series
        super().__init__(space, partial(_step, space, series, positive("scale", scale)))

    @classmethod
    def _of(cls, space: Space, series: Steps, scale: float) -> "LearnedSchedule":
        schedule = cls.__new__(cls)
        schedule._hold(space, series, scale)
        return schedule

    def save(self, path: PathLike) -> None:
        """Write the series to an ``.npz`` file. It replaces only another series."""
        if (target := Path(path).expanduser()).exists():
            try:
                read_series(target)
            except (ValueError, OSError):
                raise FileExistsError(f"{target} is not a series, and is not replaced") from None
        write_series(target, upgraded(self._series))

    @property
    def steps(self) -> int:
        """The number of different banks."""
        return len(self._series.holds)

    def _moving(self, n: int) -> bool | None:
        return n < self.steps - 1
