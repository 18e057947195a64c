"""The types of a pipeline's parts, and the check of values that a user may have edited."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any, Literal, Required, TypedDict

import msgspec

from odl_nid.methods.base import Finite


class StoredGeometry(TypedDict, total=False):
    """The keywords of ``load_scan`` that a pipeline may hold."""

    center: Finite | None
    center_row: Finite | None
    tilt: Finite | None
    pixel_size: Finite | None
    source_distance: Finite | None
    detector_distance: Finite | None
    laminography: Finite | None
    pitch: Finite | None
    thickness: Finite | None
    direction: Literal["normal", "reversed"] | None
    beam: str | None
    values: str | None
    axes: str | None
    length_unit: str | None
    dataset: str | None
    views: str | None
    columns: str | None
    angles: str | list[Finite] | None
    vectors: list[list[Finite]] | None
    skip: list[int] | None
    bin: int | None
    size: int | None
    photon_weights: bool | None


class StoredStep(TypedDict, total=False):
    name: Required[str]
    note: str
    shape: list[int]
    parameters: list[Finite] | None
    error: Finite | None


class StoredPipeline(TypedDict, total=False):
    geometry: StoredGeometry
    steps: Required[list[StoredStep]]
    plan: dict[str, Any] | None
    fitted_to: str | None


GEOMETRY = list(StoredGeometry.__annotations__)


def checked(what: str, values: Any, kind: Any) -> Any:
    """Return the values as that type, or say where they are not."""
    try:
        plain = msgspec.to_builtins(values, enc_hook=lambda each: each.tolist())
        return msgspec.convert(plain, kind)
    except (msgspec.ValidationError, AttributeError, TypeError) as error:
        raise ValueError(f"{what} cannot be used: {error}".replace("`$.", "`")) from None


def refuse_unknown(what: str, given: Iterable[Any], known: Sequence[str]) -> None:
    for name in given:
        if name not in known:
            close = get_close_matches(str(name), known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"it takes {', '.join(known)}"
            raise ValueError(f"{what} holds {name!r}, which is not known; {hint}")
