"""PSNR of the automatic reconstruction, beside TV tuned against the truth."""

import argparse

import numpy as np
from cases import CASES, analytic_case, best_tv

import odl_nid as nid
from odl_nid.metrics import psnr, ssim

LEVELS = [0, 0.1, 0.2, 0.3, 0.4, 1]


def shepp_logan(seeds):
    for label, analytic, levels in (
        ("paper", False, None),
        ("paper, levels", False, LEVELS),
        ("analytic", True, None),
    ):
        scores = []
        for seed in seeds:
            operator, data, truth = nid.phantoms.paper_problem(seed, analytic=analytic)
            x = nid.reconstruct(operator, data, levels=levels).x
            scores.append(f"{psnr(x, truth):.2f} dB, SSIM {ssim(x, truth):.3f}")
        print(f"{label}: {'; '.join(scores)}", flush=True)


def random_cases(seeds):
    gains = np.zeros((len(CASES), len(seeds)))
    for k, case in enumerate(CASES):
        for j, seed in enumerate(seeds):
            problem = analytic_case(k, seed)
            gains[k, j] = psnr(nid.reconstruct(*problem[:2]).x, problem.truth) - best_tv(problem)
        print(f"{case}: {gains[k].round(2)} dB above the best TV", flush=True)
    print(f"mean {gains.mean():.2f} dB, least {gains.min():.2f} dB")


def ablation(seeds):
    """Add one part at a time. The recipe's internals are used to hold the grid fixed."""
    from dataclasses import replace

    from odl_nid._base.progress import Progress
    from odl_nid.model.problem import Problem
    from odl_nid.recipes.planning import make_plan
    from odl_nid.recipes.request import Request

    for analytic in (False, True):
        operator, data, truth = nid.phantoms.paper_problem(seeds[0], analytic=analytic)
        problem = Problem.read(operator, data, None, None)
        for method in ("tv", "anid", "guided"):
            plan = make_plan(problem, Request(method), Progress(), True, may_refine=False)
            finer = plan.family.begin(replace(plan, fine=True))
            results = [nid.reconstruct(operator, data, choices=p.choices()) for p in (plan, finer)]
            coarse, fine = (psnr(each.x, truth) for each in results)
            print(f"analytic={analytic}, {method}: {coarse:.2f} dB, on the fine grid {fine:.2f}")
    print(
        "analytic=True, levels: "
        f"{psnr(nid.reconstruct(operator, data, levels=LEVELS).x, truth):.2f} dB"
    )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (shepp_logan, random_cases, ablation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    args = parser.parse_args()
    for part in args.parts:
        parts[part](args.seeds)
