"""The report as one PNG figure."""

import math
from collections.abc import Sequence
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from odl_nid.plots import _draw_report
from odl_nid.reports.contents import Change, Middle

_ACROSS, _ROW_HEIGHT = 4, 3.4  # pictures, and inches


def figure_with_changes(
    width: float, height: float, changes: Sequence[Change]
) -> tuple[Figure, Any]:
    """Return a figure with a picture of each change at its foot, and the free part above those."""
    rows = math.ceil(len(changes) / _ACROSS)
    figure = Figure(figsize=(width, height + rows * _ROW_HEIGHT), layout="constrained")
    if not changes:
        return figure, figure
    top, foot = np.ravel(
        figure.subfigures(2, height_ratios=[height, rows * _ROW_HEIGHT], squeeze=False)
    )
    for place, change in enumerate(changes, 1):
        ax = foot.add_subplot(rows, _ACROSS, place)
        limit = float(np.percentile(np.abs(change.image), 99.8)) or float(
            np.abs(change.image).max()
        )
        shown = ax.imshow(change.image, cmap="RdBu_r", vmin=-(limit or 1), vmax=limit or 1)
        ax.set(xticks=[], yticks=[])
        ax.set_title(
            f"{change.name}: {'what it changed' if limit else 'no change'}", parse_math=False
        )
        foot.colorbar(shown, shrink=0.8)
    return figure, top


def write_figure(path: Path, middle: Middle, method: str, warnings: list[str]) -> None:
    figure, top = figure_with_changes(14, 9, middle.changes)
    _draw_report(top, middle.image, middle.fbp, middle.residual, middle.norms, method, middle.error)
    lines = "\n".join(fill(each, 130) for each in warnings)
    figure.suptitle(lines, color="firebrick", fontsize=11, parse_math=False)
    figure.savefig(path, format="png")
