"""Plots of penalties, schedules and images. Each function takes an ``ax`` and returns it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from odl_nid._base.layout import Element, to_numpy
from odl_nid._base.orientation import to_image
from odl_nid._base.validate import Array

__all__ = [
    "plot_flux",
    "plot_flux_derivative",
    "plot_history",
    "plot_image",
    "plot_schedule",
    "plot_series",
    "plot_sinogram",
]


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


def _flux(source: Any, s_max: float | None, zeta: float) -> tuple[Array, Array, Array]:
    """Return magnitudes, and the flux and its slope there, of a penalty or of an NID's sum."""
    terms = list(zip(getattr(source, "penalties", [source]), getattr(source, "weights", [1.0])))

    def flux(s: Array) -> Array:
        return np.asarray(sum(weight * zeta * penalty.flux(zeta * s) for penalty, weight in terms))

    if s_max is None:  # Far enough to show the diffusivity fall to a twentieth.
        s = np.geomspace(1e-8, 1e8, 801)
        diffusivity = flux(s) / s
        s_max = min(2 * s[np.flatnonzero(diffusivity >= diffusivity.max() / 20)[-1]], 1e8)
    s = np.linspace(0, s_max, 2001)
    values = flux(s)
    return s, values, np.gradient(values, s)


def _curve(
    ax: Axes,
    s: Array,
    values: Array,
    slope: Array,
    normalise: bool,
    mark: bool,
    style: dict[str, Any],
) -> Axes:
    (line,) = ax.plot(s, values / (np.abs(values).max() or 1) if normalise else values, **style)
    if mark:
        band: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "linewidth": 0}
        rounding = 1e-9 * np.abs(slope).max()
        ax.fill_between(
            s,
            0,
            1,
            where=slope < -rounding,
            color="tab:red",
            alpha=0.15,
            label="backward: sharpens",
            **band,
        )
        ax.fill_between(
            s,
            0,
            1,
            where=slope > rounding,
            color=line.get_color(),
            alpha=0.06,
            label="forward: smooths",
            **band,
        )
    ax.set(xlabel="gradient magnitude s", xlim=(0, s[-1]))
    return ax


def plot_flux(
    source: Any,
    ax: Axes | None = None,
    *,
    s_max: float | None = None,
    zeta: float = 1.0,
    normalise: bool = False,
    mark: bool = True,
    **style: Any,
) -> Axes:
    """Plot the flux ψ of a `Penalty`, or the summed flux of an `NID`, up to ``s_max``.

    ``zeta`` scales the argument as A-NID does, ``normalise`` scales the peak to 1, and ``mark``
    shades the ranges of forward and backward diffusion. ``style`` goes to ``ax.plot``.
    """
    ax = _axes(ax)
    ax.set_ylabel("flux ψ(s)")
    return _curve(ax, *_flux(source, s_max, zeta), normalise, mark, style)


def plot_flux_derivative(
    source: Any,
    ax: Axes | None = None,
    *,
    s_max: float | None = None,
    zeta: float = 1.0,
    normalise: bool = False,
    mark: bool = True,
    **style: Any,
) -> Axes:
    """Plot ψ′, which is negative where edges sharpen. The arguments are those of `plot_flux`."""
    ax = _axes(ax)
    s, _, slope = _flux(source, s_max, zeta)
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.set_ylabel("ψ′(s)")
    return _curve(ax, s, slope, slope, normalise, mark, style)


def plot_schedule(
    schedule: Callable[[int], float],
    ax: Axes | None = None,
    *,
    iterations: int = 1000,
    **style: Any,
) -> Axes:
    """Plot a schedule over the iterations."""
    ax = _axes(ax)
    ax.plot([schedule(n) for n in range(iterations + 1)], **style)
    ax.set_xlabel("iteration n")
    return ax


def plot_series(schedule: Any, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot the mean flux of each step of a `LearnedSchedule`, at its finest scale."""
    ax, series = _axes(ax), schedule._series
    s = np.linspace(0, 6, 200)
    powers = (1 + s[:, None] ** 2) ** -np.arange(1.0, 4)
    for n, (filters, gains) in enumerate(zip(series.filters[0], series.gains[0])):
        sizes = np.sqrt(np.sum(filters.reshape(len(gains), -1) ** 2, axis=1))
        ax.plot(s, s * (powers @ (sizes @ gains)) / len(gains), label=f"step {n}", **style)
    ax.set(xlabel="response over its threshold", ylabel="flux, in units of the noise")
    ax.legend()
    return ax


def plot_history(result: Any, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot a result's gradient norm over the iterations."""
    return _convergence(_axes(ax), [step.gradient_norm for step in result.history], style)


def _convergence(ax: Axes, norms: Any, style: dict[str, Any]) -> Axes:
    ax.semilogy(np.arange(len(norms)) + 1, norms, **style)
    ax.set(xlabel="iteration n", ylabel="gradient norm")
    return ax


def plot_image(
    x: Element, ax: Axes | None = None, *, zoom: Sequence[float] | None = None, **style: Any
) -> Axes:
    """Show a 2-D element with x to the right and y up.

    ``zoom`` is (left, right, bottom, top) in the space's units. ``style`` goes to ``ax.imshow``.
    """
    ax = _axes(ax)
    if to_numpy(x).ndim != 2:
        raise ValueError(f"plot_image shows 2-D images, got the shape {to_numpy(x).shape}")
    if hasattr(getattr(x, "space", None), "min_pt"):
        (left, bottom), (right, top) = x.space.min_pt, x.space.max_pt
        style.setdefault("extent", (left, right, bottom, top))
    ax.imshow(to_image(x), **{"cmap": "gray", "origin": "upper", **style})
    ax.set(xticks=[], yticks=[])
    if zoom is not None:
        ax.set(xlim=zoom[:2], ylim=zoom[2:])
    return ax


def plot_sinogram(data: Element, ax: Axes | None = None, **style: Any) -> Axes:
    """Show a sinogram with one view per row."""
    ax = _axes(ax)
    ax.imshow(
        to_numpy(data), **{"cmap": "gray", "aspect": "auto", "interpolation": "nearest", **style}
    )
    ax.set(xlabel="bin", ylabel="view")
    return ax
