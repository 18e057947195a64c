"""The pictures and plots of the page, as addresses that hold their own data."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from odl_nid._base.validate import Array
from odl_nid.model.effects.base import Effect

_WIDEST = 1400  # pixels


def _address(stream: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()


def picture(values: Array, low: float, high: float) -> str:
    grey = np.clip((values.astype(float) - low) / (high - low or 1), 0, 1)
    image = Image.fromarray(np.round(255 * grey).astype(np.uint8))
    image.reduce(-(-max(values.shape) // _WIDEST)).save(stream := io.BytesIO(), "png")
    return _address(stream)


def _new(width: float = 5.0, height: float = 3.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots()


def _drawn(figure: Figure) -> str:
    figure.savefig(stream := io.BytesIO(), format="png", dpi=110)
    return _address(stream)


def coloured(values: Array, is_signed: bool) -> str:
    figure, ax = _new(5.0, 4.2)
    limit = float(np.percentile(np.abs(values), 99.8)) or float(np.abs(values).max()) or 1.0
    style = {"cmap": "RdBu_r", "vmin": -limit} if is_signed else {"cmap": "magma", "vmin": 0}
    figure.colorbar(ax.imshow(values, vmax=limit, **style))
    ax.set(xticks=[], yticks=[])
    return _drawn(figure)


def curves(lines: Mapping[str, Mapping[float, float]], across: str, up: str, mark: float) -> str:
    figure, ax = _new()
    for name, points in lines.items():
        ax.plot(list(points), list(points.values()), ".-", label=name)
    ax.axhline(mark, color="grey", linewidth=0.8)
    ax.set_xlabel(across, parse_math=False)
    ax.set(ylabel=up, ylim=(-0.05, 1.1))
    if len(lines) > 1:
        ax.legend()
    return _drawn(figure)


def effect_plot(effect: Effect) -> str | None:
    """Draw what was fitted, unless that is only a few numbers."""
    values, (figure, ax) = np.asarray(effect.parameters), _new()
    if effect.name == "response":
        ax.plot(values[0], values[1] - values[0])
        ax.set(xlabel="measured attenuation", ylabel="correction")
    elif values.ndim == 4 and max(values.shape[1:3]) > 1:
        lines = values[..., values.shape[3] // 2].reshape(len(values), -1)
        for k in np.flatnonzero(lines.any(axis=1)):
            ax.plot(lines[k], linewidth=0.7, label=f"pattern {k + 1}")
        ax.set(xlabel="view, by rising angle" if effect.per == "view" else "column", ylabel="size")
    else:
        return None
    if len(ax.lines) > 1:
        ax.legend()
    return _drawn(figure)
