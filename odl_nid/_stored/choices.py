"""The choices of earlier releases, as today's."""

from collections.abc import Collection, Mapping
from typing import Any

# Earlier releases listed these for every method.
_ALWAYS_LISTED = "edge_weight", "edge_jump", "reach", "rounds"
# What NID was before it had a second term and a choice of the floor.
_FIRST_NID = {"strong_weight": 0.0, "strong_jump": 1.0, "tv_left": 0.25}


def upgraded(choices: Mapping[str, Any], parameters: Collection[str]) -> dict[str, Any]:
    """Return choices in today's form. ``parameters`` are the names that their method has."""
    found, has_noise_model = dict(choices), bool(choices.get("noise_model"))
    if choices.get("rounds") == 0 or not has_noise_model:
        for name in _ALWAYS_LISTED:
            if name not in parameters or choices.get(name) == 0 == choices.get("edge_jump"):
                found.pop(name, None)
        found = (_FIRST_NID if "strong_weight" in parameters else {}) | found
    if not has_noise_model:  # A picture's grain was scaled to a noise of 1.
        found["noise_model"] = {"name": "grain" if choices.get("noise") == 1 else "gaussian"}
    return found
