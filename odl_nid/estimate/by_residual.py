"""A scan's effects along any trajectory, from what a coarse least-squares image leaves over.

The judge's closed forms hold only for rays in planes across the axis.
"""

import math

import numpy as np

from odl_nid._base.validate import Array
from odl_nid.estimate.coarse import ITERATIONS, Coarse, Extent, Fit, spans_for
from odl_nid.estimate.effects import Findings, declined_notes, pixel_gain
from odl_nid.estimate.judge import EFFECT_FITS, LEAST_VISIBLE, SHOWN
from odl_nid.estimate.sample import Sample
from odl_nid.model.binning import summed
from odl_nid.model.effects.base import Effect
from odl_nid.model.effects.flux import Flux
from odl_nid.model.effects.gain import Gain
from odl_nid.model.effects.response import Response
from odl_nid.model.effects.rings import Rings
from odl_nid.model.effects.shifts import Shifts
from odl_nid.model.effects.wishes import Wishes, in_order
from odl_nid.operators.ray.vectors import VectorGeometry

_TRIED = Rings, Gain, Flux, Shifts, Response
_ON_CIRCLES = "angles", "distance", "slant", "exterior"
_COLUMNS = 32
_ROUNDS, _ITERATIONS = 4, 8
_EXPLAINS = 0.4  # of the residual's energy. A coarse grid's own errors give an effect less.


class _Residual:
    """The least-squares fit of a sample, as effects are taken out of that."""

    def __init__(
        self, sample: Sample, frames: Array, extent: Extent, places: list[Array], zoom: float
    ) -> None:
        _, columns, rows = sample.data.shape
        first, self.spans = spans_for(columns, rows, _COLUMNS)
        self.sample = sample.binned(math.ceil(columns / first[0]), math.ceil(rows / first[1]))
        self.places = [
            summed(each[None], (n,))[0] / n for each, n in zip(places, self.sample.frame.spans)
        ]
        self.frames, self.extent, self.zoom = frames, extent, zoom
        frame, (across, along) = self.sample.frame, self.spans
        self.frame = frame._replace(
            columns=summed(frame.columns, (across,)) / across,
            spans=(across * frame.spans[0], along * frame.spans[1]),
        )
        self.x: Array | None = None
        self.amounts: dict[Effect, Array] = {}
        self._solve(ITERATIONS)

    def effects(self) -> list[Effect]:
        data, frame = self.sample.filled, self.sample.frame
        return in_order([e.from_amounts(a, data, frame) for e, a in self.amounts.items()])

    def _solve(self, iterations: int) -> None:
        data, weights, _ = self.sample.corrected(self.effects()).aligned()
        coarse = Coarse(data, weights, self.places, self.spans, self.zoom)
        self.fit = Fit(coarse, self.frames, self.extent)
        self.x, self.left = self.fit.solve(coarse.data, self.x, iterations)

    def shown(self, effect: Effect) -> tuple[Array, float]:
        """Return the amounts of an effect's patterns, and their share of the residual."""
        data, weights = self.fit.coarse.data, self.fit.coarse.weights
        if not (
            whole := [each * weights for each in effect.patterns(data - self.left, self.frame)]
        ):
            return np.zeros(0), -math.inf
        # What differs from view to view is mostly outside the range already.
        patterns = np.array(whole if effect.per == "view" else list(map(self.fit.outside, whole)))
        own = "v" * (effect.per == "view")
        weighed = self.fit.coarse.weighed(patterns)
        normal = np.einsum(f"pvcr,qvcr->{own}pq", weighed, patterns, dtype=float)
        pulls = np.einsum(f"pvcr,vcr->{own}p", weighed, self.left, dtype=float)
        amounts = np.einsum("...pq,...q->...p", np.linalg.pinv(normal, 1e-4), pulls)
        is_visible = np.linalg.norm(weights * patterns) > LEAST_VISIBLE * np.linalg.norm(whole)
        energy = self.fit.coarse.energy(self.left)
        share = is_visible * np.sum(amounts * pulls) / (energy or math.inf)
        return amounts.T.reshape(len(patterns), -1, 1, 1), float(share)

    def take(self, effect: Effect, amounts: Array) -> None:
        """Fit one more effect, in turns with the image and the others."""
        self.amounts[effect] = amounts
        for _ in range(_ROUNDS):
            for each in self.amounts:
                self._solve(_ITERATIONS)
                self.amounts[each] = self.amounts[each] + self.shown(each)[0]
        self._solve(_ITERATIONS)


def effects_by_residual(
    sample: Sample, wishes: Wishes, geometry: VectorGeometry, extent: Extent
) -> Findings:
    """Take the effect that explains most of the residual, for as long as one explains much."""
    if refused := [name for name in wishes.forced_names if name in _ON_CIRCLES]:
        raise ValueError(f"the effect {refused[0]} needs a scan on a circle, with an upright axis")
    found = [each for each in wishes.forced if each.parameters is not None]
    tried = [each for each in wishes.tried if isinstance(each, _TRIED)]
    wanted = [each for each in (*wishes.forced, *tried) if each.parameters is None]
    shared = [each for each in wanted if each.per != "pixel"]
    declined = {}
    if shared and sample.weights.any():
        rest, orbit = sample.corrected(in_order(found)), geometry.orbit
        places = list(geometry.det_partition.coord_vectors)
        residual = _Residual(
            rest.aligned(), orbit.frames(), extent, places, float(orbit.zooms.mean())
        )
        while shared:
            shown = {each: residual.shown(each) for each in shared}
            best = max(shared, key=lambda each: shown[each][1])
            if shown[best][1] < _EXPLAINS and best not in wishes.forced:
                shared = [each for each in shared if each in wishes.forced]
                continue
            shared.remove(best)
            if shown[best][0].size:
                residual.take(best, shown[best][0])
            elif guess := best.guess(*rest):
                found.append(guess)
        left = residual.fit.coarse.unexplained(residual.left)
        for each in residual.effects():
            if left <= EFFECT_FITS or each.name in wishes.forced_names:
                found.append(each)
            else:
                declined[each.name] = f"leaves {left:.1%} unexplained"
    of_pixels = [each for each in wanted if each.per == "pixel"]
    found += [e for e in of_pixels if e in wishes.forced or pixel_gain(e, sample, found) >= SHOWN]
    return Findings(in_order(found), notes=declined_notes(declined))
