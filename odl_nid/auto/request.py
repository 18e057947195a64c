"""What the user asked for, checked."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from odl_nid._base.files import FORMAT_VERSION, PathLike
from odl_nid._base.validate import distinct_levels, one_of, positive, whole
from odl_nid._stored.choices import upgraded
from odl_nid.auto.pipeline import Pipeline
from odl_nid.auto.schema import checked, refuse_unknown
from odl_nid.functionals.series import from_text
from odl_nid.methods import METHODS
from odl_nid.methods.base import Method, Plan, Settings, Size
from odl_nid.methods.own import Own
from odl_nid.model.effects.hardening import BeamHardening
from odl_nid.model.effects.response import Response
from odl_nid.model.effects.wishes import EFFECTS, Wishes
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.stored import as_values, as_wish

_MOST_MATERIALS = 8
Choices = Mapping[str, Any] | PathLike


@dataclass
class Request:
    """See `reconstruct`."""

    method: Any = "auto"
    strength: float = 1.0
    levels: Sequence[float] | None = None
    materials: int | None = None
    beam_hardening: Any = None
    choices: Any = None
    noise: Any = "auto"
    effects: Wishes = Wishes()
    pipeline: Pipeline | None = None
    #: The standard deviation, if that was given as the noise.
    noise_level: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method):
            one_of("method", self.method, ("auto", *METHODS))
        wish, level = as_wish(self.noise)
        if level:
            self.noise, self.noise_level = wish, level
        positive("strength", self.strength)
        if self.levels is not None:
            if self.materials is not None:
                raise ValueError("give either levels or materials, not both")
            self.levels = tuple(distinct_levels(self.levels).tolist())
        if self.materials is not None and whole("materials", self.materials, 2) > _MOST_MATERIALS:
            raise ValueError(
                f"at most {_MOST_MATERIALS} materials can be estimated; give their levels"
            )
        hardening = self.beam_hardening
        if not isinstance(hardening, BeamHardening) and hardening not in (None, "auto"):
            raise ValueError(f"beam_hardening must be 'auto' or a BeamHardening, got {hardening!r}")
        if self.pipeline is not None:
            self._take_up(self.pipeline)
        if self.choices is not None:
            self._take_choices(_choices_in(self.choices))

    def _take_choices(self, choices: dict[str, Any]) -> None:
        """If their method was edited, its numbers are chosen anew."""
        self._refuse_conflicts(plan := plan_of(choices, self.named_method))
        self.choices, method = choices, plan.method
        has_numbers = plan.parameters or plan.tv_weight or not method.weighs_samples
        if set(plan.parameters) != set(method.names) or not has_numbers:
            self.method, self.choices = method.name if method.name in METHODS else method, None
            self.levels, self.materials = plan.levels, None
            self.beam_hardening = plan.beam_hardening and BeamHardening(*plan.beam_hardening)

    def _take_up(self, pipeline: Pipeline) -> None:
        pipeline._effects(self.effects.forced)
        if (
            any(each.name in EFFECTS for each in self.effects.forced)
            or str(self.effects) == "none"
            or "no-" in str(self.effects)
        ):
            raise ValueError(
                "a pipeline lists its own effects, so edit its steps instead; only an effect of "
                "your own is given beside it"
            )
        if pipeline.plan is not None:
            if self.choices is not None:
                raise ValueError("the pipeline has a plan, so leave out the choices")
            self.choices = pipeline.plan

    @property
    def named_method(self) -> Method | None:
        """Return the method that was asked for, or None for the default."""
        return self.method if isinstance(self.method, Method) else METHODS.get(self.method)

    @property
    def wishes(self) -> Wishes:
        """Return the effects to fit. A correction of the hardening stands in for the response."""
        return self.effects.without(Response) if self.beam_hardening else self.effects

    @property
    def given_hardening(self) -> tuple[float, float, float] | None:
        given = self.beam_hardening
        return (
            (given.air, given.linear, given.quadratic) if isinstance(given, BeamHardening) else None
        )

    @property
    def earlier_plan(self) -> Plan | None:
        return self.choices and plan_of(self.choices, self.named_method).stronger(self.strength)

    def settings(self) -> dict[str, Any]:
        """Return the request as plain values."""
        method = self.method if isinstance(self.method, str) else self.method.description
        hardening = self.beam_hardening
        values = {name: value for name, value in vars(self).items() if name != "noise_level"}
        return values | {
            "method": method,
            "noise": str(self.noise_level or self.noise),
            "effects": str(self.effects),
            "given_effects": self.effects.digest(),
            "pipeline": self.pipeline and self.pipeline._digest(),
            "beam_hardening": asdict(hardening) if self.given_hardening else hardening,
        }

    def flags(self, choices: Any) -> dict[str, Any]:
        """Return the command line's options that differ from their defaults."""
        settings = self.settings()
        return {
            **{name: settings[name] != "auto" and settings[name] for name in ("method", "noise")},
            **{name: settings[name] for name in ("levels", "materials")},
            **self.effects.flags(),
            "strength": self.strength != 1 and self.strength,
            "beam_hardening": self.given_hardening or self.beam_hardening,
            "choices": "FILE"
            if isinstance(choices, Mapping)
            else choices and Path(choices).expanduser(),
        }

    def _refuse_conflicts(self, plan: Plan) -> None:
        """The same options may be given again, so that one command serves a whole series."""
        agrees = {
            "method": self.method == "adapted" or self.named_method in (None, plan.method),
            "noise": self.noise == "auto"
            or _noise_name(self.noise) == _noise_name(plan.noise_model),
            "levels": self.levels in (None, plan.levels),
            "materials": self.materials in (None, len(plan.levels or ())),
            "beam_hardening": self.given_hardening in (None, plan.beam_hardening)
            and (self.beam_hardening is None or plan.beam_hardening is not None),
        }
        if names := [name for name, same in agrees.items() if not same]:
            raise ValueError(
                f"the choices were made with other {' and '.join(names)}; leave out one "
                "or the other"
            )


def _noise_name(noise: Any) -> str:
    if isinstance(noise, NoiseModel):
        return as_values(noise)["name"]
    return str(noise.get("name")) if isinstance(noise, Mapping) else noise or "gaussian"


def _choices_in(given: Any) -> dict[str, Any]:
    """Return the choices themselves, from them, from a run record or from its file."""
    name = "choices"
    if isinstance(given, str | Path) or hasattr(given, "__fspath__"):
        name, path = str(given), Path(given).expanduser()
        try:
            given = json.loads(path.read_bytes())
        except (ValueError, RecursionError):
            raise ValueError(f"{name} is not a run record, which is named OUTPUT.json") from None
    elif not isinstance(given, Mapping):
        raise TypeError(
            f"choices must be a result's choices, a run record or its path; got {given!r}"
        )
    if isinstance(given, Mapping) and "status" in given:
        if given.get("version", FORMAT_VERSION) != FORMAT_VERSION:
            raise ValueError(
                f"{name} has format version {given['version']}, which needs a newer odl_nid"
            )
        given = given.get("choices")
    if not isinstance(given, Mapping) or "method" not in given:
        raise ValueError(f"{name} holds no choices; use the record of a run that got that far")
    return dict(given)


def plan_of(choices: Mapping[str, Any], own: Method | None = None) -> Plan:
    """Undo `Plan.choices`, for values that a user may have edited."""
    methods = METHODS | ({own.name: own} if own else {})
    if choices["method"] == "own" and "own" not in methods:
        raise ValueError(
            "the choices were made for a penalty or functional; give it as method again"
        )
    one_of("the choices' method", choices["method"], list(methods))
    method = methods[choices["method"]]
    choices = upgraded(choices, method.names)
    names = [*Own.names, *(name for each in METHODS.values() for name in each.names)]
    refuse_unknown("the plan", choices, ["method", *(e.name for e in fields(Settings)), *names])
    settings = checked("the plan", choices, Settings)
    sizes = {name: choices[name] for name in names if name in choices}
    for name, size in sizes.items():
        checked(f"the plan's {name}", size, Size)
    if settings.levels:
        distinct_levels(settings.levels)
    if settings.series:
        from_text(settings.series.get("file", ""))
    return Plan(method, sizes, **vars(settings))
