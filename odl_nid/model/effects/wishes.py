"""Which effects a user wants fitted, tried or left alone."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from odl_nid.model.effects.angles import Angles
from odl_nid.model.effects.base import Effect
from odl_nid.model.effects.exterior import Exterior
from odl_nid.model.effects.fan import Distance, Slant
from odl_nid.model.effects.flux import Flux
from odl_nid.model.effects.fringes import Fringes
from odl_nid.model.effects.gain import Gain
from odl_nid.model.effects.lens import Lens
from odl_nid.model.effects.motion import Motion
from odl_nid.model.effects.psf import PsfError
from odl_nid.model.effects.response import Response
from odl_nid.model.effects.rings import Rings
from odl_nid.model.effects.shifts import Shifts

#: In the order in which they are undone: the detector acts last, and the stage first.
EFFECTS: dict[str, Effect] = {
    each.name: each
    for each in (
        Rings(),
        Gain(),
        Flux(),
        Exterior(),
        Response(),
        Fringes(),
        Lens(),
        Shifts(),
        Motion(),
        Angles(),
        Distance(),
        Slant(),
        PsfError(),
    )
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

    def apart_from(self, kind: type) -> "Wishes":
        """Return the wishes with one effect neither forced nor tried."""
        return Wishes(*(tuple(e for e in each if not isinstance(e, kind)) for each in self))

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.forced + self.tried]

    @property
    def forced_names(self) -> list[str]:
        return [each.name for each in self.forced]

    def digest(self) -> str:
        """Return a hash of what the forced effects were given, which their names do not show."""
        given = [
            (
                each.name,
                {
                    name: np.asarray(v).tolist()
                    for name, v in sorted(vars(each).items())
                    if name != "error"
                },
            )
            for each in self.forced
        ]
        return hashlib.sha256(
            json.dumps(given, default=lambda e: type(e).__name__).encode()
        ).hexdigest()[:16]

    def flags(self) -> dict[str, Any]:
        """Return the command line's options for these wishes, where they are not the default."""
        physics = [
            [value for value in (each.delta_beta, each.energy, each.distance) if value]
            for each in self.forced
            if isinstance(each, Fringes)
        ]
        return {"effects": str(self) != "auto" and str(self), "paganin": physics and physics[0]}

    def __str__(self) -> str:
        banned = [name for name in EFFECTS if name not in self.names]
        rest = ["auto", *(f"no-{name}" for name in banned)] if self.tried else []
        return ",".join([*(each.name for each in self.forced), *rest]) or "none"


def in_order(effects: Sequence[Effect]) -> list[Effect]:
    """Sort effects as they are undone. A user's own come after the detector's."""
    names = list(EFFECTS)
    return sorted(effects, key=lambda each: names.index(each.name) if each.name in names else 0.5)
