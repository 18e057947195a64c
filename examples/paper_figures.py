"""Draw the paper's figures into DIR, from the images that paper_table.py saved there.

If DIR holds no images yet, the table is run first.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import paper_table as table

import odl_nid as nid
from odl_nid import plots

SMALL_ELLIPSES = (-0.2, 0.2, -0.75, -0.45)


def classic_fluxes():
    figure, ax = plt.subplots(layout="constrained")
    plots.plot_flux(
        nid.ExponentialPeronaMalik(1.0), ax, s_max=4, normalise=True, label="Perona-Malik"
    )
    plots.plot_flux(nid.AcarVogel(0.1), ax, s_max=4, normalise=True, mark=False, label="Acar-Vogel")
    ax.legend()
    return figure


def fluxes(space, zeta, title):
    figure, axes = plt.subplots(3, 2, figsize=(12, 9), layout="constrained")
    for k, (construction, (left, right)) in enumerate(zip(table.WEIGHTS, axes), 1):
        edges = nid.NID.from_levels(space, table.LEVELS, 1.0, construction=construction)
        options = {"s_max": 1.2 / space.cell_sides[0], "zeta": zeta, "normalise": True}
        plots.plot_flux(edges, left, **options).set_title(f"NID {k}: {construction}")
        plots.plot_flux_derivative(edges, right, **options).set_yscale("symlog", linthresh=1e-2)
    axes[0, 0].legend()
    figure.suptitle(title)
    return figure


def schedules():
    figure, ax = plt.subplots(layout="constrained")
    plots.plot_schedule(table.OMEGA, ax, label="ω")
    plots.plot_schedule(table.ZETA, ax, label="ζ", linestyle="--").legend()
    return figure


def problem_figure(operator, data, truth):
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    plots.plot_image(truth, axes[0]).set_title("phantom")
    plots.plot_sinogram(operator(truth), axes[1]).set_title("exact sinogram")
    plots.plot_sinogram(data, axes[2]).set_title("noisy sinogram")
    return figure


def reconstructions(images):
    figure, axes = plt.subplots(3, 6, figsize=(16, 8), layout="constrained")
    for (name, x), (whole, detail) in zip(images.items(), axes.reshape(-1, 2)):
        plots.plot_image(x, whole, vmin=0, vmax=1).set_title(name)
        plots.plot_image(x, detail, vmin=0.1, vmax=0.4, zoom=SMALL_ELLIPSES)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    files = {name: args.out / f"{name}.npy" for name in table.PAPER}
    if not all(path.exists() for path in files.values()):
        table.main(["--seed", str(args.seed), "--out", str(args.out)])
    problem = nid.phantoms.paper_problem(args.seed, size=len(np.load(files["fbp"])))
    space = problem.truth.space
    images = {name: space.element(np.load(path)[::-1].T.copy()) for name, path in files.items()}
    figures = {
        "flux_classic": classic_fluxes(),
        "flux_nid": fluxes(space, 1.0, "NID"),
        "flux_anid_first": fluxes(space, table.ZETA(1), "A-NID's NID part at iteration 1"),
        "flux_anid_1000": fluxes(space, table.ZETA(1000), "A-NID's NID part at iteration 1000"),
        "schedules": schedules(),
        "problem": problem_figure(*problem),
        "reconstructions": reconstructions({"truth": problem.truth, **images}),
    }
    for name, figure in figures.items():
        figure.savefig(args.out / f"{name}.png")
        print(args.out / f"{name}.png")


if __name__ == "__main__":
    main()
