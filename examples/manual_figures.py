"""Make the manual's figures. The scan's walk-through needs tooth.h5 in ODL_NID_DATA."""

import argparse
import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import odl
from scipy.optimize import minimize_scalar

import odl_nid as nid
from odl_nid.cli.main import main

sys.path.insert(0, str(Path(__file__).with_name("benchmarks")))
from cases import analytic_case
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
        "head, 45 views": textured_case("base", 45, 50),
    }
    figure, axes = plt.subplots(2, 4, figsize=(12, 6.4), layout="constrained")
    for row, (name, (operator, data, truth)) in zip(axes, problems.items()):
        grey = {"vmin": 0.25, "vmax": 0.7} if "head" in name else {"vmin": 0, "vmax": 1}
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


def tooth(folder: Path) -> None:
    scan = str(Path(os.environ["ODL_NID_DATA"], "tooth.h5"))
    main(["preview", scan, "-o", str(folder / "preview.png"), "--overwrite"])


if __name__ == "__main__":
    parts = {each.__name__: each for each in (comparison, bank, tooth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs")
    args = parser.parse_args()
    for part in args.parts:
        parts[part](args.out)
