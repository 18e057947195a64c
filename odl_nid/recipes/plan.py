"""What a reconstruction consists of, once everything is chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from odl_nid.recipes.families.base import Family
from odl_nid.recipes.settings import Settings, Unit

# Programs may read these from the choices of any method.
_ALWAYS_LISTED = {"edge_weight": 0.0, "edge_jump": 0.0, "reach": 3.0, "rounds": 0}


@dataclass(frozen=True)
class Plan(Settings):
    """Every choice. docs/choosing.md explains each; a result lists them as ``choices``."""

    family: Family
    beam_hardening: tuple[float, float, float] | None = None
    misfit: float = 0.0
    #: Where that misfit lies, if it is too large. It is no choice.
    place: str | None = None
    refit: bool = False
    #: As plain values. Choices from before there were noise models hold none.
    noise_model: Mapping[str, Any] | None = None
    #: The series that was adapted to a scan: its ``file`` as text, and the ``note`` on its gain.
    series: Mapping[str, Any] | None = None

    def choices(self) -> dict[str, Any]:
        """Return the plan as plain values."""
        choices: dict[str, Any] = {"method": self.family.name}
        for each in fields(self):
            value = getattr(self, each.name)
            choices |= {**_ALWAYS_LISTED, **value} if each.name == "knobs" else {each.name: value}
        del choices["family"], choices["place"]
        if self.series is None:
            del choices["series"]
        return choices | {"rounds": round(choices["rounds"])}

    def stronger(self, factor: float) -> "Plan":
        units = self.family.units
        weights = {name: value for name, value in self.knobs.items() if units[name] is Unit.WEIGHT}
        weights |= {"tv_weight": self.tv_weight, "levels_weight": self.levels_weight}
        return self.changed(**{name: factor * value for name, value in weights.items()})

    def begin(self, family: Family, **changes: float) -> "Plan":
        """Return a plan that suits TV as one of ``family``, in its usual proportions."""
        return replace(self, family=family, knobs=family.starts(self)).changed(**changes)
