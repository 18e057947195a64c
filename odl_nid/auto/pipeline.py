"""What is done to a scan, as plain values that users read, store and edit."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from odl_nid._base.files import PathLike, plain_text, whole_file
from odl_nid.auto.schema import (
    GEOMETRY,
    StoredPipeline,
    StoredStep,
    checked,
    refuse_unknown,
)
from odl_nid.model.effects.base import SHARED_AXES, Effect, fitted
from odl_nid.model.effects.psf import PsfError
from odl_nid.model.effects.shifts import InterpolatedShifts
from odl_nid.model.effects.wishes import EFFECTS

VERSION = 1
_FORMAT, _RECORD = "odl_nid pipeline", "odl_nid run record"
#: The steps that a scan's readings go through first, in this order.
READING_STEPS = {
    "darks": "the dark field is taken off",
    "flats": "readings are divided by the flat field",
    "air": "what the air reads is set to zero attenuation",
    "outliers": "outliers and stuck pixels get no weight",
    "stripes": "stripes are filtered out",
}


def as_step(effect: Effect) -> dict[str, Any]:
    if effect.parameters is None:
        return {"name": effect.name, "parameters": None}
    return {
        "name": effect.name,
        "note": effect.describe(),
        "error": effect.error,
        "shape": list(effect.parameters.shape),
        "parameters": effect.parameters.ravel().tolist(),
    }


def summary(effect: Effect) -> str:
    """Return an effect's size with its error bar."""
    if effect.parameters is None:
        return "is measured in each row as that is read"
    return effect.describe() + (
        f", to within {max(effect.error, 0.01):.0%}" if effect.error else ""
    )


def _effect_of(step: Mapping[str, Any], kind: Effect) -> Effect:
    name, given = kind.name, step.get("parameters")
    if given is None:
        if kind.per != "pixel":
            raise ValueError(
                f"the pipeline's step {name!r} has no parameters; give them, or delete it"
            )
        return kind.with_parameters(None)
    try:
        effect = kind.with_parameters(
            np.array(given, float).reshape(step["shape"]), step.get("error")
        )
        effect.describe()
    except (LookupError, TypeError, ValueError):
        raise ValueError(
            f"the pipeline's step {name!r} has {len(given)} parameters, which do not fill its "
            f"shape {step.get('shape')}, or that is not the effect's"
        ) from None
    return effect


def check_shape(effect: Effect, shape: tuple[int, int, int]) -> None:
    """Refuse parameters that were fitted to other (views, columns, rows) than these."""
    if effect.parameters is None or effect.per == "scan":
        return
    own = fitted(effect).shape[1:]
    wanted = tuple(1 if axis in SHARED_AXES[effect.per] else n for axis, n in enumerate(shape))
    if own != wanted:
        remedy = "leave it out" if effect.per == "view" else "set its parameters to null"
        raise ValueError(
            f"the effect {effect.name} was fitted to {own} views, columns and rows, but this scan "
            f"needs {wanted}; use the same views, rows, columns and binning, or {remedy}"
        )


@dataclass
class Pipeline:
    """Everything that a reconstruction does, as plain values.

    Print it, store it, delete or edit a step, and give it to `reconstruct` as ``pipeline=``.

    Examples
    --------
    >>> A, g, truth = nid.phantoms.paper_problem(size=32)
    >>> nid.reconstruct(A, g, method="tv").pipeline.save("pipeline.json")
    >>> pipeline = nid.Pipeline.load("pipeline.json")
    >>> pipeline.plan["tv_weight"] *= 2
    >>> nid.reconstruct(A, g, pipeline=pipeline).choices["method"]
    'tv'
    """

    #: Keywords of `load_scan`, as they were given or found. ``center`` counts the file's columns.
    geometry: dict[str, Any] = field(default_factory=dict)
    #: The corrections in their order. Each has a ``name``, and most have ``parameters``.
    steps: list[dict[str, Any]] = field(default_factory=list)
    #: The noise model and the regulariser, as in a result's ``choices``. None leaves them open.
    plan: dict[str, Any] | None = None
    #: A hash of the scan that it was fitted to.
    fitted_to: str | None = None

    def __str__(self) -> str:
        self._check()
        lines = [f"geometry: {_in_words(self.geometry)}"] if self.geometry else []
        for number, step in enumerate(self.steps, 1):
            name, text = step["name"], step.get("note", "")
            if name in READING_STEPS:
                text = READING_STEPS[name]
            elif name in EFFECTS:
                text = summary(_effect_of(step, EFFECTS[name]))
            lines.append(f"step {number}, {name}: {text}")
        return "\n".join([*lines, f"plan: {_in_words(self.plan) if self.plan else 'left open'}"])

    def save(self, path: PathLike) -> None:
        """Write a JSON file. It replaces only another pipeline."""
        target = Path(path).expanduser()
        if target.exists() and not _is_pipeline(target):
            raise FileExistsError(f"{target} is not a pipeline, and is not replaced")
        with whole_file(target) as draft:
            draft.write_text(self._as_text(), encoding="utf-8")

    @classmethod
    def load(cls, path: PathLike) -> "Pipeline":
        """Read a pipeline's file, or the pipeline in a run record."""
        content = _read_json(Path(path).expanduser())
        if isinstance(content, dict) and content.get("format") == _RECORD:
            if "pipeline" not in content:
                raise ValueError(f"the record {path} holds no pipeline; give it as choices instead")
            content = content["pipeline"]
        try:
            return cls._from_values(content)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    @classmethod
    def _from_values(cls, content: Any) -> "Pipeline":
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise ValueError(f'this is no pipeline, which has "format": "{_FORMAT}"')
        if content.get("version") != VERSION:
            raise ValueError(
                f"the format version is {content.get('version')!r}, but odl_nid reads {VERSION}"
            )
        parts = {name: each for name, each in content.items() if name not in ("format", "version")}
        refuse_unknown("the pipeline", parts, list(vars(cls())))
        checked("the pipeline", parts, StoredPipeline)
        pipeline = cls(**parts)
        pipeline._check()
        return pipeline

    def _as_values(self) -> dict[str, Any]:
        values = {"format": _FORMAT, "version": VERSION, **vars(self)}
        return dict(json.loads(json.dumps(values, default=lambda each: each.tolist())))

    def _digest(self) -> str:
        return hashlib.sha256(self._as_text().encode()).hexdigest()[:16]

    def _as_text(self) -> str:
        """Return JSON with each list of numbers on one line."""
        text = json.dumps(self._as_values(), indent=2, ensure_ascii=False)
        return (
            re.sub(r"\[\n([-+.\deE,\s]+)\]", lambda found: f"[{' '.join(found[1].split())}]", text)
            + "\n"
        )

    def _check(self) -> None:
        """Refuse what an edit can have spoilt."""
        checked("the pipeline", vars(self), StoredPipeline)
        refuse_unknown("the pipeline's geometry", self.geometry, GEOMETRY)
        for step in self.steps:
            keys = ["name", "note"] if step["name"] in READING_STEPS else StoredStep.__annotations__
            refuse_unknown(f"the pipeline's step {step['name']!r}", step, list(keys))
        names = [step["name"] for step in self.steps]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"the pipeline has the step {twice[0]!r} twice")
        first = [name for name in READING_STEPS if name in names]
        if names[: len(first)] != first:
            raise ValueError(
                f"the pipeline's steps must begin with {', '.join(first)}, in this order"
            )

    def _effects(self, own: Sequence[Effect] = ()) -> list[Effect]:
        """Return the steps that are effects. A user's ``own`` must be given again."""
        self._check()
        kinds = {name: each for name, each in EFFECTS.items() if not isinstance(each, PsfError)}
        kinds |= {each.name: each for each in (InterpolatedShifts(), *own)}
        steps = [step for step in self.steps if step["name"] not in READING_STEPS]
        try:
            refuse_unknown(
                "the pipeline", [step["name"] for step in steps], [*READING_STEPS, *kinds]
            )
        except ValueError as error:
            raise ValueError(f"{error} (give an effect of your own again, as effects=)") from None
        return [_effect_of(step, kinds[step["name"]]) for step in steps]


def as_pipeline(given: Any) -> Pipeline:
    """Read ``pipeline=``: one itself, its file, or a record's entry."""
    if isinstance(given, Pipeline):
        return given
    if isinstance(given, dict):
        return Pipeline._from_values(given)
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        return Pipeline.load(given)
    raise TypeError(f"pipeline must be a Pipeline or the path of one, got {given!r}")


def _number(text: str) -> float:
    """Some programs write every number with a point."""
    return int(text[:-2]) if text.endswith(".0") and text != "-0.0" else float(text)


def _read_json(path: Path) -> Any:
    try:
        return json.loads(plain_text(path), parse_float=_number)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path} is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}; "
            "look for a missing or surplus comma or bracket just before that"
        ) from None
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be a pipeline") from None


def _is_pipeline(path: Path) -> bool:
    try:
        return bool(_read_json(path)["format"] == _FORMAT)
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _in_words(values: Mapping[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, Mapping):
            return str(value.get("name"))
        if isinstance(value, list | tuple):
            return ",".join(map(shown, value)) if len(value) <= 8 else f"({len(value)} values)"
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    return " ".join(f"{name}={shown(value)}" for name, value in values.items() if value)
