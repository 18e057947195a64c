"""Make the manual's figures. The tooth needs ODL_NID_DATA, and the other scans are simulated."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import odl
from PIL import Image
from scipy.optimize import minimize_scalar

import odl_nid as nid
from odl_nid.cli.main import main

sys.path.insert(0, str(Path(__file__).with_name("benchmarks")))
from cases import analytic_case
from evidence import Porous
from textured import textured_case


def tuned_tv(operator, data, truth):
    fit = 0.5 * odl.functionals.L2NormSquared(operator.range).translated(data) * operator
    guess, images = nid.reconstruct(operator, data, method="tv"), {}

    def loss(octaves):
        tv = nid.TotalVariation(truth.space, guess.choices["tv_weight"] * 2**octaves, 0.03)
        images[octaves] = nid.LBFGSSolver(fit + tv, (0, None)).solve(guess.x, 200).x
        return -nid.metrics.psnr(images[octaves], truth)

    return images[minimize_scalar(loss, bounds=(-3, 3), options={"xatol": 0.15}).x]


def comparison(folder: Path) -> None:
    problems = {
        "shapes, 20 views": analytic_case(9, 1),
        "bricks, 60 views": textured_case("brick", 60, 50),
    }
    figure, axes = plt.subplots(2, 4, figsize=(12, 6.4), layout="constrained")
    for row, (name, (operator, data, truth)) in zip(axes, problems.items()):
        grey = {"vmin": 0.2, "vmax": 0.8} if "bricks" in name else {"vmin": 0, "vmax": 1}
        nid.plots.plot_image(truth, row[0], **grey).set_title(name)
        images = {
            "FBP": nid.fbp(operator, data),
            "TV, tuned on the truth": tuned_tv(operator, data, truth),
            "odl_nid, untuned": nid.reconstruct(operator, data).x,
        }
        for ax, (title, x) in zip(row[1:], images.items()):
            nid.plots.plot_image(x, ax, **grey).set_title(
                f"{title}: {nid.metrics.psnr(x, truth):.1f} dB", size=11
            )
    for ax in axes.flat:
        ax.set_axis_off()
    figure.savefig(folder / "comparison.png", dpi=90)


def tooth(folder: Path) -> None:
    path, images = Path(os.environ["ODL_NID_DATA"], "tooth.h5"), {}
    whole = nid.load_scan(path, rows=slice(0, 1), bin=3)
    few = nid.load_scan(path, rows=slice(0, 1), bin=3, views=slice(None, None, 4))
    plain = {"method": "fbp", "effects": "none"}
    for name, scan, options in (("FBP", few, plain), ("odl_nid", few, {}), ("FBP", whole, plain)):
        image = scan.image(nid.reconstruct(scan, **options).x)
        images[f"{name}, {len(scan.angles)} views"] = image.squeeze()[55:170, 52:167]
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.8), layout="constrained")
    top = 1.1 * np.percentile(image, 99.5)
    for ax, (title, image) in zip(axes, images.items()):
        ax.imshow(image, cmap="gray", vmin=-0.1 * top, vmax=top)
        ax.set_title(title)
        ax.set_axis_off()
    figure.savefig(folder / "tooth.png", dpi=90)


def bank(folder: Path) -> None:
    filters = nid.FilterBank.trained(odl.rn((8, 8)), 1.0).filters
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 3.2), width_ratios=[2, 1], layout="constrained"
    )
    tiles = [np.pad(each / np.abs(each).max(), 1, constant_values=np.nan) for each in filters]
    left.imshow(np.block([tiles[k : k + 8] for k in range(0, len(tiles), 8)]), cmap="gray")
    left.set_title("the filters, each scaled to its largest tap")
    left.set_axis_off()
    responses = np.linspace(-8, 8, 200)
    right.plot(responses, nid.PeronaMalik(1.0).flux(responses))
    right.set(title="their common flux", xlabel="a filter's response")
    figure.savefig(folder / "bank.png", dpi=90)


def preview(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        np.save(scan := f"{scratch}/camera.npy", textured_case("camera", 180, 42).data.data)
        options = "--angles=0:180", "--no-repair", "--overwrite"
        main(["preview", scan, "-o", str(folder / "preview.png"), *options])
    Image.open(folder / "preview.png").convert("L").resize((900, 640)).save(folder / "preview.png")


def evidence(folder: Path) -> None:
    found = nid.assess(result := Porous(4, flat=True).solved())
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.7), layout="constrained")
    nid.plots.plot_image(result.x, axes[0]).set_title("the image")
    figure.colorbar(axes[1].imshow(nid.to_image(found.noise_map), cmap="magma"))
    axes[1].set_title("noise_map")
    for ax in axes[:2]:
        ax.set_axis_off()
    for kind, shares in found.recovered.items():
        axes[2].semilogx(list(shares), list(shares.values()), "o-", label=kind, base=2)
    axes[2].axvline(found.smallest_pore, color="grey", linestyle=":", label="smallest_pore")
    axes[2].set(title="recovered", xlabel="size in cells", ylabel="share of the contrast")
    axes[2].legend()
    figure.savefig(folder / "evidence.png", dpi=85)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (tooth, comparison, bank, preview, evidence)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs")
    args = parser.parse_args()
    for part in args.parts:
        parts[part](args.out)
