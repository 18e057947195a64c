"""A scanner's effects in a volume: fitted once where rows share them, and else slab by slab."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from odl_nid._base.progress import Progress
from odl_nid.model.effects.base import Effect
from odl_nid.model.effects.undoing import taken_out, undone, with_moved_rays
from odl_nid.model.effects.wishes import Wishes, as_values, from_values, in_order
from odl_nid.model.measurement import Measurement
from odl_nid.model.problem import LinearProblem
from odl_nid.operators.ray.beam import offsets_of
from odl_nid.recipes.choosing.effects import frame_of, pixel_effects, shared_effects
from odl_nid.recipes.kinds import kind_of
from odl_nid.scans.scan import Scan


def problem_of(scan: Scan) -> LinearProblem:
    operator, data, weights, support = scan._posed(None, None)
    return kind_of(LinearProblem.read(operator, data, weights, None, support, copy=False)).faster()


@dataclass(frozen=True)
class Instrument:
    """``effects`` are fitted, and hold for the whole scan."""

    effects: tuple[Effect, ...] = ()
    #: What each slab is to fit for its own pixels.
    pixels: Wishes = Wishes()
    #: Runs of version 3 interpolate shifted views instead, and their slabs must agree.
    moves_rays: bool = True

    @staticmethod
    def fitted(scan: Scan, rows: range, wishes: Wishes, progress: Progress) -> "Instrument":
        """Fit the effects on the slices ``rows``."""
        if not (any(wishes.only(True)) or any(wishes.only(False))):
            return Instrument()
        part = scan.part(rows)
        if not part.weights.any():
            return Instrument(pixels=wishes.only(per_pixel=True))
        problem = problem_of(part)
        effects, pixels = shared_effects(problem, wishes, progress)
        is_whole = len(rows) == scan.setup.slices and kind_of(problem).spans() == (1, 1)
        if is_whole:
            return Instrument(tuple(in_order(effects)))
        shared = [each for each in effects if each.per != "pixel"]
        return Instrument(tuple(in_order(shared)), pixels=pixels)

    def as_values(self) -> dict[str, Any]:
        return {
            "fitted": [as_values(each) for each in self.effects],
            "forced": [each.name for each in self.pixels.forced],
            "tried": [each.name for each in self.pixels.tried],
            "moves_rays": self.moves_rays,
        }

    @staticmethod
    def from_values(values: dict[str, Any] | None, wishes: Wishes) -> "Instrument":
        if values is None:
            return Instrument()
        by_name = {each.name: each for each in (*wishes.forced, *wishes.tried)}
        forced, tried = (tuple(by_name[name] for name in values[k]) for k in ("forced", "tried"))
        effects = tuple(from_values(each, wishes) for each in values["fitted"])
        return Instrument(effects, Wishes(forced, tried), values.get("moves_rays", False))

    def corrected(
        self, scan: Scan, rows: range, part: Scan, progress: Progress
    ) -> tuple[Measurement, Sequence[Effect]]:
        """Return the measurement of ``part``, which is the slices ``rows`` of ``scan``, without
        the effects. The effects that were fitted to its own pixels come with it.
        """
        reach = max((each._rows_reached() for each in self.effects), default=0)
        wide = range(max(rows.start - reach, 0), min(rows.stop + reach, scan.setup.slices))
        problem = problem_of(part if wide == rows else scan.part(wide))
        known = [self._for_rows(each, wide) for each in self.effects]
        own = pixel_effects(problem, known, self.pixels, progress)
        if known or own:
            correct = taken_out if self.moves_rays else undone
            problem = correct(problem, [*known, *own], frame_of(problem))
        if wide != rows:
            inner = slice(rows.start - wide.start, rows.stop - wide.start)
            data, weights = (
                each.reshape(problem.samples.shape)[..., inner].ravel()
                for each in (problem.data, problem.weights)
            )
            narrow = replace(problem_of(part), data=data, weights=weights)
            problem = with_moved_rays(narrow, offsets_of(problem.operator.geometry))
        return Measurement(problem), own

    @staticmethod
    def _for_rows(effect: Effect, rows: range) -> Effect:
        if effect.per != "pixel":
            return effect
        return effect._with(effect._fitted[..., rows.start : rows.stop])
