"""A solve's whole state in one ``.npz`` file, without pickle. docs/volumes.md gives the format."""

import hashlib
import json
import math
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from odl_nid._base.files import whole_file
from odl_nid.solvers.descent import Descent
from odl_nid.solvers.objective import DIRECT
from odl_nid.solvers.result import Step

VERSION = 1
_DAMAGE = ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile
_SCALARS = ("travelled", "scale", "size", "inexact_adjoint")


def fingerprint(descent: Descent, solver: str) -> dict[str, Any]:
    """Describe a solve that has just begun, so that another one is never resumed in its place."""
    digest = hashlib.sha256(descent.point.x.tobytes())
    for limit in np.broadcast_arrays(*descent.box.limits or ()):
        digest.update(limit.tobytes())
    return {
        "solver": solver,
        "start": digest.hexdigest(),
        "value": descent.point.value,
        "gradient_norm": descent.norm,
    }


def save(path: Path, descent: Descent, identity: dict[str, Any]) -> None:
    state = {
        "version": VERSION,
        "identity": identity,
        "open_epsilon": descent.objective.epsilon,
        "history": descent.history,
        "value": descent.point.value,
        "tau": descent.rule.tau,
        "background": descent.rule.background,
        "curvatures": [curvature for _, _, curvature in descent.rule.pairs],
        **{name: getattr(descent, name) for name in _SCALARS},
    }
    arrays: dict[str, Any] = {
        f"image{k}": each for k, each in enumerate(descent.point.images.values())
    }
    for k, (step, change, _) in enumerate(descent.rule.pairs):
        arrays[f"step{k}"], arrays[f"change{k}"] = step, change
    with whole_file(path) as draft, open(draft, "wb") as stream:
        np.savez(stream, state=np.array(json.dumps(state)), **arrays)


def open_epsilon(path: Path) -> float | None:
    """Return the ε that a stored solve gave a `TotalVariation` without one, if a fixed one."""
    with suppress(OSError, *_DAMAGE), open(path, "rb") as stream, np.load(stream) as file:
        return json.loads(str(file["state"])).get("open_epsilon", 0.01)
    return None


def restore(path: Path, descent: Descent, identity: dict[str, Any]) -> None:
    try:
        with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as file:
            arrays = dict(file)
        state = json.loads(str(arrays["state"]))
        version = state["version"]
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is not a readable checkpoint; remove it or name another"
        ) from error
    if version != VERSION:
        raise ValueError(f"{path} has format version {version}, which needs a newer odl_nid")
    foreign = ValueError(
        f"{path} belongs to another solve: the objective, the start, the bounds or the solver "
        "differ; remove it or name another file"
    )
    if not all(_agree(state["identity"].get(name), value) for name, value in identity.items()):
        raise foreign
    objective = descent.objective
    descent.history = [Step(*entry) for entry in state["history"]]
    objective.go_to(len(descent.history))
    keys = dict.fromkeys([DIRECT, *(key for key, _ in objective.terms)])
    images = {key: arrays[f"image{k}"] for k, key in enumerate(keys) if f"image{k}" in arrays}
    descent.settle(objective.evaluate(images))
    if not _agree(state["value"], descent.point.value):
        raise foreign
    descent.rule.tau, descent.rule.background = state["tau"], state["background"]
    for k, curvature in enumerate(state["curvatures"]):
        descent.rule.pairs.append((arrays[f"step{k}"], arrays[f"change{k}"], curvature))
    for name in _SCALARS:
        setattr(descent, name, state[name])


def _agree(stored: Any, current: Any) -> bool:
    """Compare, allowing for sums that another processor rounds differently."""
    if isinstance(stored, float) and isinstance(current, float):
        return math.isclose(stored, current, rel_tol=1e-7)
    return bool(stored == current)
