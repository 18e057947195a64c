"""The arguments and the figure that the short examples share."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import odl_nid as nid


def arguments(name: str, size: int = 128) -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    parser.add_argument("--size", type=int, default=size, help="cells per side")
    parser.add_argument("--out", type=Path, default=f"{name}.png", help="the figure")
    return parser.parse_args()


def compare(truth, images: dict, path: Path) -> None:
    """Print each image's PSNR, and save the images beside the truth."""
    figure, axes = plt.subplots(
        1, len(images) + 1, figsize=(3 * len(images) + 3, 3.3), layout="constrained"
    )
    grey = {"vmin": 0, "vmax": 0.6 * truth.data.max()}
    nid.plots.plot_image(truth, axes[0], **grey).set_title("truth")
    for ax, (name, x) in zip(axes[1:], images.items()):
        print(title := f"{name}: {nid.metrics.psnr(x, truth):.1f} dB")
        nid.plots.plot_image(x, ax, **grey).set_title(title)
    figure.savefig(path)
