"""The arguments, the figure and an operator that the short examples share."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import odl

import odl_nid as nid


def arguments(name: str, size: int = 128) -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    parser.add_argument("--size", type=int, default=size, help="cells per side")
    parser.add_argument("--out", type=Path, default=f"{name}.png", help="the figure")
    return parser.parse_args()


class Frames(odl.Operator):
    """Takes a film, whose first axis is time, to its frames. ``back`` is the adjoint."""

    def __init__(self, film, back: bool = False) -> None:
        spaces = film, film.byaxis_in[1:] ** film.shape[0]
        super().__init__(*(spaces[::-1] if back else spaces), linear=True)
        self.film, self.back = film, back

    def _call(self, x):
        if self.back:
            return np.stack([frame.data for frame in x]) / self.film.cell_sides[0].item()
        return list(x.data.copy())

    @property
    def adjoint(self):
        return Frames(self.film, not self.back)


def compare(truth, images: dict, path: Path, chart: tuple | None = None, spare: int = 0) -> None:
    """Print each image's PSNR, and save the images beside the truth.

    A ``chart`` is two axis labels and named curves (x, y), which are drawn on logarithmic axes.
    ``spare`` panels are left empty.
    """
    panels = 1 + len(images) + bool(chart) + spare
    figure, axes = plt.subplots(1, panels, figsize=(3 * panels, 3.3), layout="constrained")
    grey = {"vmin": 0, "vmax": max(0.6 * truth.data.max(), np.percentile(truth.data, 90))}
    nid.plots.plot_image(truth, axes[0], **grey).set_title("truth")
    for ax, (name, x) in zip(axes[1:], images.items()):
        print(title := f"{name}: {nid.metrics.psnr(x, truth):.1f} dB")
        nid.plots.plot_image(x, ax, **grey).set_title(title)
    if chart:
        for name, curve in chart[2].items():
            axes[-1].loglog(*curve, label=name)
        axes[-1].set(xlabel=chart[0], ylabel=chart[1])
        axes[-1].legend()
    figure.savefig(path)
