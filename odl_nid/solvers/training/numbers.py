"""A series as numbers that are all worth changing at about the same pace."""

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.functionals.series import Steps

# Three ways in which a flux may change, as polynomials in 1/(1 + s²) that are far from alike.
_SHAPES = np.array([[1.0, 0, 0], [2, -3, 0], [3, -12, 10]], np.float32)
#: A step's pull is this share of the noise for each unit of its number.
_PULL = 0.3


class Numbers:
    """Changes to the series ``start``, which are all zero at first.

    Each group of filters has directions, a sharpness that sets its threshold, a strength, and the
    shape of its flux. All groups of a scale also share one change of sharpness and of strength.
    """

    def __init__(self, start: Steps) -> None:
        self.start, self.sizes = start, []
        self.values = {name: np.zeros(len(start.holds)) for name in ("momenta", "holds")}
        self.values["start"] = np.zeros(2)
        for k, (filters, gains) in enumerate(zip(start.filters, start.gains)):
            flat = filters.reshape(*filters.shape[:2], -1)
            self.values[f"waves{k}"] = np.zeros_like(flat)
            self.values[f"groups{k}"] = np.zeros((*gains.shape[:2], 5), np.float32)
            self.values[f"shared{k}"] = np.zeros(2, np.float32)
            squares = np.sum(flat**2, axis=2).reshape(*gains.shape[:2], -1).mean(axis=2)
            strengths = np.abs(gains @ [[1, 1, 1], [1, 0.5, 0.2], [1, 0.25, 0.04]]).max(axis=2)
            sizes = np.sqrt(squares).repeat(start.group, 1)[..., None], strengths[..., None]
            self.sizes.append([each.astype(np.float32) for each in sizes])
        if start.spectrum is not None and start.pulls is not None:
            self.values["spectrum"] = np.zeros_like(start.spectrum)
            self.values["pulls"] = np.zeros(start.pulls[:-1].size, np.float32)

    def _factors(self, k: int) -> tuple[Array, Array]:
        """Return what a scale's filters and its gains are multiplied by."""
        logs = self.values[f"groups{k}"][..., :2] + self.values[f"shared{k}"]
        sharpness, strength = logs[..., :1], logs[..., 1:]
        return np.exp(sharpness).repeat(self.start.group, 1), np.exp(strength - 2 * sharpness)

    def series(self) -> Steps:
        start, values, filters, gains = self.start, self.values, [], []
        for k, (size, strength) in enumerate(self.sizes):
            waves, (sharper, stronger) = values[f"waves{k}"], self._factors(k)
            change = size * (waves - waves.mean(axis=2, keepdims=True))
            flat = sharper * (start.filters[k].reshape(waves.shape) + change)
            filters.append(flat.reshape(start.filters[k].shape))
            shape = values[f"groups{k}"][..., 2:] @ _SHAPES
            gains.append(stronger * (start.gains[k] + strength * shape))
        series = start._replace(
            filters=filters,
            gains=gains,
            momenta=start.momenta + values["momenta"],
            holds=start.holds * np.exp(values["holds"]),
            start=start.start * np.exp(values["start"]),
        )
        if start.spectrum is None or start.pulls is None:
            return series
        # The last step has no pull, since no data step would undo what it does to a flat region.
        pulls = start.pulls.copy()
        pulls[:-1] += _PULL * values["pulls"].reshape(pulls[:-1].shape)
        return series._replace(spectrum=start.spectrum + values["spectrum"], pulls=pulls)

    def slopes(self, series: Steps, by: Steps) -> dict[str, Array]:
        """Return a loss's derivatives for the numbers, from those ``by`` the series' own."""
        slopes = {"momenta": by.momenta, "holds": by.holds, "start": by.start}
        for k, (size, strength) in enumerate(self.sizes):
            shape, (sharper, stronger) = self.values[f"waves{k}"].shape, self._factors(k)
            waves = by.filters[k].reshape(shape) * sharper * size
            slopes[f"waves{k}"] = waves - waves.mean(axis=2, keepdims=True)
            groups = slopes[f"groups{k}"] = np.empty_like(self.values[f"groups{k}"])
            along = (by.filters[k] * series.filters[k]).reshape(*groups.shape[:2], -1).sum(axis=2)
            groups[..., 1] = np.sum(by.gains[k] * series.gains[k], axis=2)
            groups[..., 0] = along - 2 * groups[..., 1]
            groups[..., 2:] = (by.gains[k] * stronger * strength) @ _SHAPES.T
            slopes[f"shared{k}"] = groups[..., :2].sum(axis=(0, 1))
        if by.spectrum is not None and by.pulls is not None:
            slopes |= {"spectrum": by.spectrum, "pulls": _PULL * by.pulls[:-1].ravel()}
        return slopes
