"""What reports are made from, and the evidence in words."""

import os
import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from odl_nid._base.validate import Array


class Change(NamedTuple):
    """What one step of a pipeline adds to the FBP."""

    name: str
    text: str
    image: Array


class Middle(NamedTuple):
    """The middle slice, its plain FBP, its row's residual, and its solver's gradient norms."""

    image: Array
    fbp: Array
    residual: Array
    norms: Array
    changes: list[Change]
    #: Each cell's expected error, from a method that knows it.
    error: Array | None


def evidence_lines(evidence: Mapping[str, Any], unit: str | None) -> list[tuple[str, str]]:
    """Return a record's evidence as names and values."""

    def length(value: float | None) -> str:
        return "none of the sizes tried" if value is None else f"{value:.3g} {unit or 'pixels'}"

    lines = [
        ("smallest pore that keeps half its contrast", length(evidence["smallest_pore"])),
        ("smallest pore that stands out from the noise", length(evidence["stands_out"])),
        *(
            (f"smallest pore with {float(share):.0%} of the views", length(size))
            for share, size in evidence["fewer_views"].items()
        ),
    ]
    if not evidence["recovered"]["pore"]:
        lines = [("smallest pore", "unknown: the image has no flat, solid part to plant pores in")]
    if "layer" in (shares := evidence["recovered"]):
        text = "resolved worse than width, since no view looks along the object's plane"
        for layer, wall in zip(shares["layer"].values(), shares["wall"].values()):
            text += (
                f"; the data hold {layer:.0%} of a thin layer's contrast, {wall:.0%} of a wall's"
            )
        lines.append(("depth", text))
    lines += [
        ("period down to which two halves agree", length(evidence["resolution"])),
        ("noise", f"{evidence['noise']:.3g}"),
        ("structure left out", f"{evidence['left_out']:.3g}"),
    ]
    for k, bar in enumerate(evidence["fractions"]):
        name = f"share of material {k}" if k else "porosity, with an allowance for unseen pores"
        lines.append((name, "{value:.2%} ({low:.2%} to {high:.2%})".format(**bar)))
    return lines


def _word(value: Any) -> str:
    if isinstance(value, slice):
        ends = ["" if each is None else str(each) for each in (value.start, value.stop, value.step)]
        return ":".join(ends if value.step else ends[:2])
    if isinstance(value, os.PathLike):
        return os.path.abspath(value)
    if isinstance(value, list | tuple | range | np.ndarray):
        return ",".join(map(_word, value))
    return "FILE" if value is None else str(value)


def command_for(scan: Any, options: Mapping[str, Any]) -> str:
    """Return the command with these options. FILE stands for what was given in memory."""
    words = ["odl-nid", "reconstruct", str(scan)]
    for name, value in options.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            words.append(f"--{flag}={_word(value)}")
    return shlex.join(words)
