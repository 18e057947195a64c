"""The report as one PNG figure."""

import math
from collections.abc import Sequence
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from odl_nid.plots import _convergence, plot_sinogram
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


def _draw(figure: Any, middle: Middle, method: str) -> None:
    image, fbp, residual, error = middle.image, middle.fbp, middle.residual, middle.error
    axes = figure.subplot_mosaic(
        [["image", "fbp", "residual"], ["profile", "profile", "steps"]], height_ratios=[3, 2]
    )
    low, high = np.percentile(image, [0.1, 99.9])
    row = int(np.argmax(np.abs(np.diff(image, axis=1)).sum(axis=1)))
    for name, title, values, colour in (
        ("fbp", "plain FBP", fbp, "darkgrey"),
        ("image", f"result ({method})", image, "tab:blue"),
    ):
        axes[name].imshow(values, cmap="gray", vmin=low, vmax=high)
        axes[name].axhline(row, color="tab:orange", linewidth=0.6)
        axes[name].set_title(title)
        axes["profile"].plot(values[row], color=colour, label=title)
    axes["profile"].set(title=f"profile along row {row}", xlabel="column", ylabel="attenuation")
    axes["profile"].legend()
    limit = float(np.percentile(np.abs(residual), 99.5)) or 1.0
    plot_sinogram(residual, axes["residual"], cmap="RdBu", vmin=-limit, vmax=limit).set_title(
        "residual: should look like noise"
    )
    figure.colorbar(axes["residual"].images[0])
    if error is None:
        title = "convergence: each jump is a new stage"
        _convergence(axes["steps"], middle.norms, {}).set_title(title)
    else:
        figure.colorbar(axes["steps"].imshow(error, cmap="magma", vmin=0))
        axes["steps"].set_title("expected error")


def write_figure(path: Path, middle: Middle, method: str, warnings: list[str]) -> None:
    figure, top = figure_with_changes(14, 9, middle.changes)
    _draw(top, middle, method)
    lines = "\n".join(fill(each, 130) for each in warnings)
    figure.suptitle(lines, color="firebrick", fontsize=11, parse_math=False)
    figure.savefig(path, format="png")
