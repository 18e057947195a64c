"""
Comparing penalties
===================

Every method gets the same operator, grid, stencil, bounds and search. Each is tuned twice: from the
data alone, and against the truth. The table is written beside the figure, as CSV and as LaTeX.
"""

import csv

import matplotlib.pyplot as plt
import numpy as np
import odl
from _common import arguments

import odl_nid as nid

args = arguments("compare_penalties", size=96)
scan, measured, truth = nid.phantoms.paper_problem(size=args.size, analytic=True)
space, side = truth.space, 2 / args.size
problems = {"CT": (scan, measured)}
for name, operator, deviation in (
    ("blur", nid.Blur(space, np.ones((3, 3)), boundary="reflect"), 0.01),
    ("noise", odl.IdentityOperator(space), 0.05),
):
    noise = odl.phantom.white_noise(operator.range, stddev=deviation, seed=0)
    problems[name] = operator, operator(truth) + noise

# Each penalty is made from the gradient magnitude t at which its flux bends. Add yours here.
penalties = {
    "TV": lambda t: nid.AcarVogel(t**2),
    "Huber": nid.Huber,
    "Perona-Malik": nid.PeronaMalik,
    "Root": lambda t: nid.Penalty.from_value(lambda s2: (1 + s2 / t**2) ** 0.25),
}


def builder(penalty_at):
    """The weight is the flux at the bend, so that one start suits all penalties."""

    def build(flux, bend):
        penalty = penalty_at(bend)
        return nid.NID(space, penalty, flux / float(penalty.flux([bend])[0]), stencil="symmetric")

    return build


figure, axes = plt.subplots(
    len(problems), len(penalties) + 1, figsize=(10, 6.6), layout="constrained"
)
rows, grey = [], {"vmin": 0, "vmax": 0.5}
for panels, (problem, (A, g)) in zip(axes, problems.items()):
    weight = nid.choose_weight(A, g, nid.TotalVariation(space), rule="sure", bounds=(0, None))
    start = {"flux": weight, "bend": 0.02 / side}
    nid.plots.plot_image(truth, panels[0], **grey).set_title(f"{problem}: the truth")
    for ax, (name, penalty_at) in zip(panels[1:], penalties.items()):
        options = {"bounds": (0, None), "max_solves": 24, "max_iter": 2 * args.size}
        tuned = nid.tune(A, g, builder(penalty_at), start, **options)
        best = nid.tune(A, g, builder(penalty_at), tuned.parameters, truth=truth, **options)
        scores = [nid.metrics.psnr(each.x, truth) for each in (tuned, best)]
        similarity = nid.metrics.ssim(tuned.x, truth)
        rows.append([problem, name, f"{scores[0]:.2f}", f"{similarity:.3f}", f"{scores[1]:.2f}"])
        nid.plots.plot_image(tuned.x, ax, **grey).set_title(f"{name}, {scores[0]:.1f} dB")

header = ["problem", "penalty", "PSNR", "SSIM", "PSNR, tuned on the truth"]
for row in (header, *rows):
    print(f"{row[0]:9}{row[1]:14}{row[2]:>7}{row[3]:>7}{row[4]:>26}")
with open(args.out.with_suffix(".csv"), "w", newline="") as stream:
    csv.writer(stream).writerows([header, *rows])
head, *lines = (" & ".join(row) + r" \\" for row in (header, *rows))
table = [r"\begin{tabular}{llrrr}", r"\hline", head, r"\hline", *lines, r"\hline", r"\end{tabular}"]
args.out.with_suffix(".tex").write_text("\n".join(table) + "\n")
print(f"on average: {np.mean([float(row[2]) for row in rows]):.1f} dB")
figure.savefig(args.out, dpi=150)
