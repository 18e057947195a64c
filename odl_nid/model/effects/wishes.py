"""Which effects a user wants fitted, tried or left alone, and fitted ones as plain values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from odl_nid.model.effects.base import Effect
from odl_nid.model.effects.exterior import Exterior
from odl_nid.model.effects.flux import Flux
from odl_nid.model.effects.fringes import Fringes
from odl_nid.model.effects.psf import PsfError
from odl_nid.model.effects.response import Response
from odl_nid.model.effects.rings import Rings
from odl_nid.model.effects.shifts import Shifts

#: In the order in which they are undone: the detector acts last, and the stage first.
EFFECTS: dict[str, Effect] = {
    each.name: each
    for each in (Rings(), Flux(), Exterior(), Response(), Fringes(), Shifts(), PsfError())
}


class Wishes(NamedTuple):
    forced: tuple[Effect, ...] = ()
    tried: tuple[Effect, ...] = ()

    @staticmethod
    def read(given: Any, tries_all: bool) -> "Wishes":
        """Read ``effects``. Unless it ``tries_all`` by default, only a PSF is doubted."""
        if given is None:
            return Wishes((), tuple(EFFECTS.values()) if tries_all else (EFFECTS["psf"],))
        items = given.split(",") if isinstance(given, str) else given
        items = [items] if isinstance(items, Effect) else list(items)
        words = [each.strip() for each in items if isinstance(each, str)]
        allowed = ["auto", "none", *EFFECTS, *(f"no-{name}" for name in EFFECTS)]
        for each in items:
            if not isinstance(each, Effect) and not (
                isinstance(each, str) and each.strip() in allowed
            ):
                raise ValueError(
                    f"effects takes Effect instances, auto, none, and {', '.join(EFFECTS)}, each "
                    f"of which may have no- before it; got {each!r}"
                )
        forced = [each for each in items if isinstance(each, Effect)]
        forced += [EFFECTS[word] for word in words if word in EFFECTS]
        banned = [word.removeprefix("no-") for word in words if word.startswith("no-")]
        if both := [each.name for each in forced if each.name in banned]:
            raise ValueError(f"effects both forces and forbids {both[0]}")
        is_open = "none" not in words and ("auto" in words or bool(banned))
        taken = [*banned, *(each.name for each in forced)]
        tried = [each for name, each in EFFECTS.items() if is_open and name not in taken]
        return Wishes(tuple(forced), tuple(tried))

    def without(self, *kinds: type) -> "Wishes":
        """Return the wishes with some effects no longer tried."""
        return self._replace(
            tried=tuple(each for each in self.tried if not isinstance(each, kinds))
        )

    def only(self, per_pixel: bool) -> "Wishes":
        """Return the wishes about single pixels, or else all the others about projections."""
        forced, tried = (
            tuple(
                e for e in each if (e.per == "pixel") == per_pixel and not isinstance(e, PsfError)
            )
            for each in self
        )
        return Wishes(forced, tried)

    def flags(self) -> dict[str, Any]:
        """Return the command line's options for these wishes, where they are not the default."""
        physics = [
            [value for value in (each.delta_beta, each.energy, each.distance) if value]
            for each in self.forced
            if isinstance(each, Fringes)
        ]
        return {"effects": str(self) != "auto" and str(self), "paganin": physics and physics[0]}

    def __str__(self) -> str:
        banned = [
            name for name in EFFECTS if name not in [e.name for e in self.forced + self.tried]
        ]
        rest = ["auto", *(f"no-{name}" for name in banned)] if self.tried else []
        return ",".join([*(each.name for each in self.forced), *rest]) or "none"


def in_order(effects: Sequence[Effect]) -> list[Effect]:
    """Sort effects as they are undone. A user's own come after the detector's."""
    names = list(EFFECTS)
    return sorted(effects, key=lambda each: names.index(each.name) if each.name in names else 0.5)


def as_values(effect: Effect) -> dict[str, Any]:
    values = effect._fitted
    return {"name": effect.name, "shape": list(values.shape), "parameters": values.ravel().tolist()}


def from_values(values: dict[str, Any], wishes: Wishes) -> Effect:
    """Undo `as_values`. A user's own effect must be among the ``wishes`` again."""
    kinds = EFFECTS | {each.name: each for each in wishes.forced}
    return kinds[values["name"]]._with(np.reshape(values["parameters"], values["shape"]))
